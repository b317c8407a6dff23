// greetd logs a user in by a whole table of its settings, and does not start if that user is missing.

export const GREETD_SETTINGS = "/etc/greetd/config.toml";

/** Where the table `initial_session` starts and ends. */
function sessionRange(lines: readonly string[]): [number, number] {
  const start = lines.findIndex((line) => /^\s*\[\s*initial_session\s*\]/.test(line));
  const next = lines.findIndex((line, index) => index > start && /^\s*\[/.test(line));
  return start < 0 ? [0, 0] : [start, next < 0 ? lines.length : next];
}

export function greetdAutologinUser(lines: readonly string[]): string | undefined {
  const table = lines.slice(...sessionRange(lines));
  return table.flatMap((line) => /^\s*user\s*=\s*["']([^"']+)/.exec(line)?.[1] ?? [])[0];
}

export function withoutGreetdAutologin(lines: readonly string[]): string[] {
  const [start, end] = sessionRange(lines);
  return [...lines.slice(0, start), ...lines.slice(end)];
}
