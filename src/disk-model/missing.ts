import { InstallerError } from "../core/errors.ts";

/** Something that a step names is not there. After a step that failed, this may be only an echo. */
export class NotFoundError extends InstallerError {}

/** What `find` gives, or undefined if that is missing. */
export function unlessNotFound<T>(find: () => T): T | undefined {
  try {
    return find();
  } catch (error) {
    if (error instanceof NotFoundError) {
      return undefined;
    }
    throw error;
  }
}
