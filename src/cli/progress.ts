import type { Listener, StepInfo } from "../core/events.ts";
import type { Output } from "./output.ts";

/** Plain lines, Albius's `Setup [i/n]: operation` among them. */
export function plainProgress(output: Output): Listener {
  return (event) => {
    switch (event.type) {
      case "step-start":
        return output.progress(titleOf(event.step));
      case "step-end":
        return output.verbosity > 0
          ? output.progress(`  took ${event.seconds.toFixed(2)} s`, "dim")
          : undefined;
      case "warning":
        return output.warning(event.message);
      case "notice":
        return output.progress(`  ${event.message}`);
      case "command":
        return output.verbosity > 0
          ? output.progress(`  $ ${event.argv.map(quoted).join(" ")}`, "dim")
          : undefined;
      case "output":
        return event.from === "recipe" || output.verbosity > 1
          ? output.progress(`  ${event.line}`, "dim")
          : undefined;
    }
  };
}

function titleOf({ phase, name, index, count }: StepInfo): string {
  const capitalised = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);
  const isCounted = phase === "setup" || phase === "initramfs" || phase === "post-installation";
  return isCounted ? `${capitalised(phase)} [${index}/${count}]: ${name}` : capitalised(name);
}

function quoted(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
