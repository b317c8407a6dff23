import { type Progress, type RunEvent, titleOf } from "../../core/events.ts";
import { formatBytes } from "../../core/sizes.ts";

export interface Line {
  readonly text: string;
  /** How many -v it takes to see it. */
  readonly verbosity: number;
  readonly style?: "dim" | "red" | "yellow";
}

export function plainLine(event: RunEvent): Line | undefined {
  switch (event.type) {
    case "step-start":
      return { text: titleOf(event.step), verbosity: 0 };
    case "step-end":
      return { text: `  took ${event.seconds.toFixed(2)} s`, verbosity: 1, style: "dim" };
    case "warning":
      return { text: `installer: warning: ${event.message}`, verbosity: 0, style: "yellow" };
    case "notice":
      return { text: `  ${event.message}`, verbosity: 0 };
    case "command":
      return { text: `  $ ${event.argv.map(quoted).join(" ")}`, verbosity: 1, style: "dim" };
    case "output":
      return { text: `  ${event.line}`, verbosity: event.from === "recipe" ? 0 : 2, style: "dim" };
    default:
      return undefined;
  }
}

/** As in `120 MiB of 271 MiB, 54 MiB/s, 0:12 left`. */
export function progressText({ bytes, totalBytes = 0, bytesPerSecond, secondsLeft }: Progress): string {
  const minutes = `${Math.floor(secondsLeft / 60)}:${String(secondsLeft % 60).padStart(2, "0")}`;
  return [
    bytes !== undefined && `${formatBytes(bytes)} of ${formatBytes(totalBytes)}`,
    bytesPerSecond && `${formatBytes(bytesPerSecond)}/s`,
    `${minutes} left`,
  ]
    .filter(Boolean)
    .join(", ");
}

/** Text from a recipe, an image or a server can neither break a line nor steer the terminal. */
export function printable(text: string): string {
  return text.replace(/\r$/, "").replace(/[^\P{Cc}\t]/gu, (character) => {
    const escaped = JSON.stringify(character).slice(1, -1);
    return escaped === character ? "?" : escaped;
  });
}

function quoted(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
