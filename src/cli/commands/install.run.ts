import type { RunEvent } from "../../core/events.ts";
import { formatBytes } from "../../core/sizes.ts";
import { install } from "../../engine/apply/install.ts";
import type { Invocation } from "../command.ts";
import { descriptorOf } from "../display/destination.ts";
import { displaying } from "../display/run-display.ts";
import { loadRecipe } from "../recipe-file.ts";

export async function installCommand(path: string, invocation: Invocation): Promise<void> {
  const { output, settings, signal } = invocation;
  const { keepMounted, events, log } = settings;
  const recipe = await loadRecipe(path, invocation);
  const summary = { warnings: recipe.warnings.length, bytes: 0, seconds: 0 };
  const openFiles = [log, events]
    .filter((file) => file !== undefined)
    .filter((file) => descriptorOf(file) === undefined);
  await displaying(invocation, (show) => {
    const listener = (event: RunEvent): void => {
      show(event);
      if (event.type === "warning") {
        summary.warnings++;
      }
      if (event.type === "step-end" && event.step.phase === "unpack") {
        summary.seconds = event.seconds;
      }
      if (event.type === "progress") {
        summary.bytes = event.bytes ?? summary.bytes;
      }
    };
    return install(recipe, { listener, signal, keepMounted, openFiles, network: settings });
  });

  const { warnings, bytes, seconds } = summary;
  const parts = [
    `${recipe.installation ? "Installed" : "Prepared the disks"} in ${process.uptime().toFixed(1)} s`,
    bytes > 0 && `unpacked ${formatBytes(bytes)} at ${formatBytes(Math.round(bytes / seconds))}/s`,
    warnings > 0 && `${warnings} warning${warnings === 1 ? "" : "s"}`,
    keepMounted && recipe.installation && "the system is still mounted on /mnt/a",
  ];
  output.result(parts.filter(Boolean).join("; "));
}
