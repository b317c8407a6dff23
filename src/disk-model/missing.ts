import { InstallerError } from "../core/errors.ts";

/**
 * Something that a step names does not exist. This may be a mere consequence of an earlier step's
 * failure.
 */
export class NotFoundError extends InstallerError {}

/** Returns the result of `find`, or undefined if it throws a `NotFoundError`. */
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
