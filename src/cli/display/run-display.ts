import type { Listener, RunEvent } from "../../core/events.ts";
import type { Invocation } from "../command.ts";
import { plainLine, progressText } from "./plain-lines.ts";
import type { TaskList } from "./task-list.ts";

/** Without a task list, a long transfer gets a line this often. */
const REMINDER_MS = 10_000;

/** Shows the events of a run with steps: as a task list at a terminal, else as lines. */
export async function displaying<T>(
  { output, program }: Invocation,
  run: (listener: Listener) => Promise<T>,
): Promise<T> {
  // Front ends show albius in a terminal widget, whose lines are what users send in.
  const draws =
    process.stderr.isTTY && process.env.TERM !== "dumb" && output.verbosity === 0 && program !== "albius";
  const drawing = draws ? await import("./task-list.ts") : undefined;
  let list: TaskList | undefined;
  const heldBack: RunEvent[] = [];
  let lastLine = 0;
  const listener = (event: RunEvent): void => {
    if (event.type === "planned" && drawing && !event.asks) {
      list = new drawing.TaskList(event.steps, output.color);
      output.screen = (shown) => (shown.type === "warning" ? heldBack.push(shown) : list?.hear(shown));
    }
    output.listener(event);
    if (event.type === "step-start") {
      lastLine = performance.now();
    }
    if (
      event.type !== "progress" ||
      event.bytes === undefined ||
      list ||
      performance.now() - lastLine < REMINDER_MS
    ) {
      return;
    }
    lastLine = performance.now();
    output.listener({ type: "notice", message: progressText(event) });
  };
  try {
    return await run(listener);
  } finally {
    await list?.close();
    output.screen = undefined;
    for (const line of heldBack.flatMap((event) => plainLine(event) ?? [])) {
      output.show(line.text, line.style);
    }
  }
}
