import type { RunEvent } from "../../core/events.ts";
import { formatBytes } from "../../core/sizes.ts";
import { install } from "../../engine/install.ts";
import type { Invocation } from "../command.ts";
import { plainLine, progressText } from "../display/plain-lines.ts";
import type { TaskList } from "../display/task-list.ts";
import { loadRecipe } from "../recipe-file.ts";

/** Without a task list, a long unpacking gets a line this often. */
const REMINDER_MS = 10_000;

export async function installCommand(path: string, invocation: Invocation): Promise<void> {
  const { output, settings, signal, asAlbius } = invocation;
  const { keepMounted, events, log } = settings;
  const recipe = await loadRecipe(path, invocation);
  // Front ends show albius in a terminal widget, whose lines are what users send in.
  const draws = process.stderr.isTTY && process.env.TERM !== "dumb" && output.verbosity === 0 && !asAlbius;
  const drawing = draws ? await import("../display/task-list.ts") : undefined;
  let list: TaskList | undefined;
  const heldBack: RunEvent[] = [];
  const summary = { warnings: recipe.warnings.length, bytes: 0, seconds: 0 };
  let lastLine = 0;

  const listener = (event: RunEvent): void => {
    if (event.type === "planned" && drawing && !event.asks) {
      list = new drawing.TaskList(event.steps, output.color);
      output.screen = (shown) => (shown.type === "warning" ? heldBack.push(shown) : list?.hear(shown));
    }
    output.listener(event);
    if (event.type === "warning") summary.warnings++;
    if (event.type === "step-start") lastLine = performance.now();
    if (event.type === "step-end" && event.step.phase === "unpack") summary.seconds = event.seconds;
    if (event.type !== "progress" || event.bytes === undefined) return;
    summary.bytes = event.bytes;
    if (list || performance.now() - lastLine < REMINDER_MS) return;
    lastLine = performance.now();
    output.listener({ type: "notice", message: progressText(event) });
  };
  const openFiles = [log, /^\d+$/.test(events ?? "") ? undefined : events].filter(
    (file) => file !== undefined,
  );
  try {
    await install(recipe, { listener, signal, keepMounted, openFiles, network: settings });
  } finally {
    await list?.close();
    output.screen = undefined;
    for (const line of heldBack.flatMap((event) => plainLine(event) ?? []))
      output.show(line.text, line.style);
  }

  const { warnings, bytes, seconds } = summary;
  const parts = [
    `${recipe.installation ? "Installed" : "Prepared the disks"} in ${process.uptime().toFixed(1)} s`,
    bytes > 0 && `unpacked ${formatBytes(bytes)} at ${formatBytes(Math.round(bytes / seconds))}/s`,
    warnings > 0 && `${warnings} warning${warnings === 1 ? "" : "s"}`,
    keepMounted && recipe.installation && "the system is still mounted on /mnt/a",
  ];
  output.result(parts.filter(Boolean).join("; "));
}
