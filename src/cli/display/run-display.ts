import type { Listener, RunEvent } from "../../core/events.ts";
import type { Invocation } from "../command.ts";
import { plainLine, progressText } from "./plain-lines.ts";
import type { TaskList } from "./task-list.ts";

/** Without a task list, a long transfer gets a line this often. */
const PROGRESS_LINE_INTERVAL_MS = 10_000;

/** Shows the events of a run with steps: as a task list at a terminal, else as lines. */
export async function withProgressDisplay<T>(
  invocation: Invocation,
  run: (listener: Listener) => Promise<T>,
): Promise<T> {
  const { output } = invocation;
  const taskListModule = wantsTaskList(invocation) ? await import("./task-list.ts") : undefined;
  const addProgressLine = throttledProgressLines(output.listener);
  let taskList: TaskList | undefined;
  // Printed once the task list is closed, as redrawing it would erase them.
  const deferredWarnings: RunEvent[] = [];

  const showInTaskList: Listener = (event) => {
    if (event.type === "warning") {
      deferredWarnings.push(event);
    } else {
      taskList?.update(event);
    }
  };
  const listener: Listener = (event) => {
    // A task list would draw over the prompt of a step that asks the user something.
    if (event.type === "planned" && taskListModule && !event.asks) {
      taskList = new taskListModule.TaskList(event.steps, output.color);
      output.liveDisplay = showInTaskList;
    }
    output.listener(event);
    if (!taskList) {
      addProgressLine(event);
    }
  };

  try {
    return await run(listener);
  } finally {
    await taskList?.close();
    output.liveDisplay = undefined;
    for (const line of deferredWarnings.flatMap((event) => plainLine(event) ?? [])) {
      output.show(line.text, line.style);
    }
  }
}

function wantsTaskList({ output, program }: Invocation): boolean {
  // Front ends run albius in a terminal widget, and users copy its lines into bug reports.
  return (
    process.stderr.isTTY && process.env.TERM !== "dumb" && output.verbosity === 0 && program !== "albius"
  );
}

/** Returns a listener that turns a transfer's progress into an occasional notice. */
function throttledProgressLines(emit: Listener): Listener {
  let lastLineMs = 0;
  return (event) => {
    if (event.type === "step-start") {
      lastLineMs = performance.now();
    }
    const isTransfer = event.type === "progress" && event.bytes !== undefined;
    if (isTransfer && performance.now() - lastLineMs >= PROGRESS_LINE_INTERVAL_MS) {
      lastLineMs = performance.now();
      emit({ type: "notice", message: progressText(event) });
    }
  };
}
