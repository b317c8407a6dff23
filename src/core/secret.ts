import { closeSync, openSync, readSync } from "node:fs";
import { InstallerError, reasonOf } from "./errors.ts";

export type SecretSource = string | { readonly env: string } | { readonly file: string };

const MASK = "[secret]";
const LONGEST = 4096;

/** A password. It lives in private fields, so printing or serialising the object shows nothing. */
export class Secret {
  readonly #source: SecretSource;
  #value: string | undefined;
  #failure: unknown;

  constructor(source: SecretSource) {
    this.#source = source;
  }

  /** The environment variable that holds it, which child processes must not inherit. */
  get variable(): string | undefined {
    return typeof this.#source === "object" && "env" in this.#source ? this.#source.env : undefined;
  }

  /** False for a secret in a file or a variable until it has been revealed. */
  get knownToBeEmpty(): boolean {
    return (this.#value ?? this.#source) === "";
  }

  /** Reads it now, keeping any failure for `reveal`. */
  preload(): void {
    if (this.#value !== undefined || this.#failure) return;
    try {
      this.#value = load(this.#source);
    } catch (error) {
      this.#failure = error;
    }
  }

  reveal(): string {
    this.preload();
    if (this.#value === undefined) throw this.#failure;
    if (/[\0\r\n]/.test(this.#value)) {
      throw new InstallerError("recipe", "the secret has more than one line, so nobody could type it");
    }
    return this.#value;
  }

  toString(): string {
    return MASK;
  }

  toJSON(): string {
    return MASK;
  }
}

function load(source: SecretSource): string {
  if (typeof source === "string") return source;
  if ("env" in source) {
    const value = process.env[source.env];
    if (value !== undefined) return value;
    throw new InstallerError("recipe", `the environment variable ${source.env} is not set`, {
      hint: `sudo drops variables unless told: sudo --preserve-env=${source.env}`,
    });
  }
  try {
    // The line ending that editors and `echo` add can never be typed at a prompt.
    return new TextDecoder("utf-8", { fatal: true }).decode(readSmallFile(source.file)).replace(/\r?\n$/, "");
  } catch (cause) {
    throw new InstallerError("content", `cannot read the secret in ${source.file}: ${reasonOf(cause)}`, {
      cause,
    });
  }
}

/** It may be a pipe, or have no end. */
function readSmallFile(path: string): Buffer {
  const buffer = Buffer.alloc(LONGEST + 1);
  const fd = openSync(path, "r");
  try {
    for (let size = 0; size < buffer.length; ) {
      const more = readSync(fd, buffer, size, buffer.length - size, null);
      if (more === 0) return buffer.subarray(0, size);
      size += more;
    }
    throw new Error(`it is longer than ${LONGEST} bytes`);
  } finally {
    closeSync(fd);
  }
}

/** Masks known secrets in text that came from a tool or a recipe's command. */
export class Redactor {
  #values: string[] = [];

  add(value: string): void {
    if (value === "" || this.#values.includes(value)) return;
    // Longest first, so that a secret inside another leaves no rest of it.
    this.#values = [...this.#values, value].sort((a, b) => b.length - a.length);
  }

  mask(text: string): string {
    return this.#values.reduce((masked, value) => masked.replaceAll(value, MASK), text);
  }
}
