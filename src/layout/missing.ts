import { InstallerError } from "../core/errors.ts";

/** Something that a step names is not there. After a step that failed, this may be only an echo. */
export class Missing extends InstallerError {}
