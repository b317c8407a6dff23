export const CATEGORIES = [
  "step",
  "usage",
  "recipe",
  "content",
  "network",
  "registry",
  "timeout",
  "machine",
] as const;
export type Category = (typeof CATEGORIES)[number];

export interface Problem {
  readonly category: Category;
  readonly message: string;
  /** The next action, where there is one. */
  readonly hint?: string;
}

export class InstallerError extends Error implements Problem {
  override readonly name: string = "InstallerError";
  readonly category: Category;
  readonly hint?: string;

  constructor(category: Category, message: string, options: { hint?: string; cause?: unknown } = {}) {
    super(message, { cause: options.cause });
    this.category = category;
    this.hint = options.hint;
  }

  get problems(): readonly Problem[] {
    return [{ category: this.category, message: this.message, hint: this.hint }];
  }
}

/** Several problems that were found together. The first one gives the category. */
export class ProblemList extends InstallerError {
  readonly #problems: readonly Problem[];

  constructor(first: Problem, ...others: Problem[]) {
    super(first.category, first.message, { hint: first.hint });
    this.#problems = [first, ...others];
  }

  override get problems(): readonly Problem[] {
    return this.#problems;
  }
}

/** The end of an install that got as far as planning. */
export class InstallFailure extends ProblemList {
  readonly disksTouched: boolean;
  /** Only the release failed. */
  readonly isComplete: boolean;

  constructor(
    { disksTouched, isComplete }: { disksTouched: boolean; isComplete: boolean },
    first: Problem,
    ...others: Problem[]
  ) {
    super(first, ...others);
    this.disksTouched = disksTouched;
    this.isComplete = isComplete;
  }
}

export function throwIfAny([first, ...others]: readonly Problem[]): void {
  if (first) {
    throw new ProblemList(first, ...others);
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The errno name of a failed system call, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

/** Why a system call failed, without the code and path that Node wraps around the reason. */
export function reasonOf(error: unknown): string {
  return /^E[A-Z0-9]+: ([^,]+),/.exec(messageOf(error))?.[1] ?? messageOf(error);
}

export function asInstallerError(error: unknown): InstallerError {
  if (error instanceof InstallerError) {
    return error;
  }
  // A plugin may have its own copy of the class.
  const { name, category, hint }: Partial<InstallerError> = error instanceof Error ? error : {};
  const isOurs = name === "InstallerError" && category !== undefined && CATEGORIES.includes(category);
  return new InstallerError(isOurs ? category : "step", messageOf(error), {
    cause: error,
    hint: isOurs ? hint : undefined,
  });
}

/** The same error, saying where it happened. */
export function locateError(where: string, error: unknown): InstallerError {
  const { category, message, hint } = asInstallerError(error);
  return new InstallerError(category, `${where}: ${message}`, { hint, cause: error });
}

/** Runs `action`, and gives undefined where it fails with one of the errno `codes`. */
export function ignoring<T>(codes: readonly string[], action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (codes.includes(codeOf(error) ?? "")) {
      return undefined;
    }
    throw error;
  }
}

export function unreadable(path: string, cause: unknown): InstallerError {
  if (cause instanceof InstallerError) {
    return cause;
  }
  return new InstallerError("content", `cannot read ${path}: ${reasonOf(cause)}`, { cause });
}
