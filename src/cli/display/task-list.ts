import {
  DefaultRenderer,
  Listr,
  ListrDefaultRendererLogLevels,
  type ListrDefaultRendererOptions,
  ListrLogger,
  type ListrTaskWrapper,
  ProcessOutput,
} from "listr2";
import {
  capitalised,
  type Phase,
  type Progress,
  type RunEvent,
  type StepInfo,
  titleOf,
} from "../../core/events.ts";
import { printable, progressText } from "./plain-lines.ts";

const OUTPUT_LINES_SHOWN = 4;
const BAR_WIDTH = 20;
/** The columns that listr2 puts before a task's title, and before its output. */
const TITLE_INDENT = 2;
const OUTPUT_INDENT = 4;

/** listr2 refuses its default renderer unless stdout is a terminal, but the list is drawn on stderr. */
class StderrRenderer extends DefaultRenderer {
  static override nonTTY = true;
}

type ListrTask = ListrTaskWrapper<unknown, typeof StderrRenderer, typeof StderrRenderer>;

interface Row {
  title: string;
  seconds: number;
  state: "waiting" | "running" | "done" | "failed";
  task?: ListrTask;
  /** Resolved by `close`. The row's listr2 task ends then. */
  readonly closed: Promise<void>;
  close(): void;
}

/**
 * The live display at a terminal, with a row for each phase. Below the running one are
 * the progress bar of the whole run and the last lines of output.
 */
export class TaskList {
  readonly #rows = new Map<Phase, Row>();
  readonly #finished: Promise<unknown>;
  #currentRow: Row | undefined;
  #outputLines: string[] = [];
  #progress: Progress = { percent: 0, secondsLeft: 0 };

  constructor(steps: readonly StepInfo[], color: boolean) {
    for (const { phase } of steps.filter(({ index }) => index === 1)) {
      this.#rows.set(phase, waitingRow(phase));
    }
    const tasks = [...this.#rows.values()].map((row) => ({
      title: row.title,
      task: (_: unknown, task: ListrTask) => this.#runTask(row, task),
    }));
    this.#finished = new Listr<unknown, typeof StderrRenderer, typeof StderrRenderer>(tasks, {
      renderer: StderrRenderer,
      exitOnError: false,
      registerSignalListeners: false,
      rendererOptions: rendererOptions(color),
    }).run();
  }

  update(event: RunEvent): void {
    if (event.type === "step-start") {
      this.#startStep(event.step);
    } else if (event.type === "step-end") {
      this.#endStep(event.step, event.ok, event.seconds);
    } else if (event.type === "progress") {
      this.#progress = event;
    } else if (event.type === "notice") {
      this.#outputLines.push(event.message);
    } else if (event.type === "output" && event.from === "recipe") {
      this.#outputLines.push(event.line);
    } else {
      return;
    }
    this.#outputLines = this.#outputLines.slice(-OUTPUT_LINES_SHOWN);
    this.#draw();
  }

  async close(): Promise<void> {
    for (const row of this.#rows.values()) {
      row.close();
    }
    await this.#finished;
  }

  #startStep(step: StepInfo): void {
    const row = this.#rows.get(step.phase);
    for (const earlier of this.#rows.values()) {
      if (earlier === row) {
        break;
      }
      earlier.close();
    }
    if (row) {
      row.title = titleOf(step);
      row.state = "running";
    }
    this.#currentRow = row;
    this.#outputLines = [];
  }

  #endStep({ phase, index, count }: StepInfo, ok: boolean, seconds: number): void {
    const row = this.#currentRow;
    if (!row) {
      return;
    }
    row.seconds += seconds;
    if (!ok) {
      row.state = "failed";
    } else if (index >= count) {
      const summary = count > 1 ? `${capitalised(phase)}: ${count} steps` : row.title;
      row.state = "done";
      row.title = `${summary} (${row.seconds.toFixed(1)} s)`;
    }
  }

  /** listr2 shows a task as running until its promise settles, and as failed if it rejects. */
  async #runTask(row: Row, task: ListrTask): Promise<void> {
    row.task = task;
    this.#draw();
    await row.closed;
    task.title = fitToWidth(row.title, TITLE_INDENT);
    if (row.state === "waiting") {
      task.skip(`${row.title}: not reached`);
    } else if (row.state !== "done") {
      throw new Error(row.title);
    }
  }

  #draw(): void {
    const { task, title = "" } = this.#currentRow ?? {};
    if (!task) {
      return;
    }
    const { percent } = this.#progress;
    const bar = "█".repeat(Math.floor((percent / 100) * BAR_WIDTH)).padEnd(BAR_WIDTH, "░");
    const lines = [`${bar} ${Math.floor(percent)}%  ${progressText(this.#progress)}`, ...this.#outputLines];
    task.title = fitToWidth(title, TITLE_INDENT);
    task.output = lines.map((line) => fitToWidth(line, OUTPUT_INDENT)).join("\n");
  }
}

function waitingRow(phase: Phase): Row {
  let close = (): void => {};
  const closed = new Promise<void>((resolve) => {
    close = resolve;
  });
  return { title: capitalised(phase), seconds: 0, state: "waiting", closed, close };
}

function rendererOptions(color: boolean): ListrDefaultRendererOptions {
  const processOutput = new ProcessOutput(process.stderr, process.stderr, {
    dump: ["stdout"],
    leaveEmptyLine: false,
  });
  const options: ListrDefaultRendererOptions = {
    logger: new ListrLogger({ useIcons: true, toStderr: [], processOutput }),
    formatOutput: "truncate",
    showErrorMessage: false,
  };
  if (!color) {
    const unstyled = (text?: string): string => text ?? "";
    options.color = Object.fromEntries(
      Object.values(ListrDefaultRendererLogLevels).map((level) => [level, unstyled]),
    );
  }
  return options;
}

function fitToWidth(text: string, indent: number): string {
  const width = (process.stderr.columns || 80) - indent - 2;
  const plain = printable(text).replaceAll("\t", " ");
  return plain.length > width ? `${plain.slice(0, width - 1)}…` : plain;
}
