import type { Category } from "../core/errors.ts";

/** The exit code of each category of error, and its line in the man page. */
export const EXITS: Readonly<Record<Category, { readonly code: number; readonly when: string }>> = {
  step: { code: 1, when: "A step or a tool failed" },
  usage: { code: 2, when: "Bad flags or arguments" },
  recipe: { code: 3, when: "The recipe, the configuration or a plugin is invalid" },
  content: { code: 4, when: "A file or image is missing, corrupt, or fails its digest or signature" },
  network: { code: 5, when: "DNS, connection or TLS" },
  registry: { code: 6, when: "The server answered and refused" },
  timeout: { code: 7, when: "A deadline passed, or a signal cancelled the run" },
  machine: { code: 8, when: "Not root, no such disk, too small, busy, or a tool is missing" },
};
