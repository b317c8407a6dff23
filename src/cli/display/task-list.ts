import {
  DefaultRenderer,
  Listr,
  ListrDefaultRendererLogLevels,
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

const LINES_SHOWN = 4;
const BAR_WIDTH = 20;

/** listr2 would look at stdout for a terminal, and this draws on stderr. */
class StderrRenderer extends DefaultRenderer {
  static override nonTTY = true;
}

interface Row {
  title: string;
  seconds: number;
  state: "waiting" | "running" | "done" | "failed";
  task?: ListrTaskWrapper<unknown, typeof StderrRenderer, typeof StderrRenderer>;
  readonly over: Promise<void>;
  close(): void;
}

/** A row for each phase. Below the one that runs are its commands' last lines, and the bar of the whole run. */
export class TaskList {
  readonly #rows = new Map<Phase, Row>();
  readonly #drawn: Promise<unknown>;
  #current: Row | undefined;
  #lines: string[] = [];
  #progress: Progress = { percent: 0, secondsLeft: 0 };

  constructor(steps: readonly StepInfo[], color: boolean) {
    for (const { phase } of steps.filter(({ index }) => index === 1)) {
      let close = (): void => {};
      const over = new Promise<void>((resolve) => {
        close = resolve;
      });
      this.#rows.set(phase, { title: capitalised(phase), seconds: 0, state: "waiting", over, close });
    }
    const uncoloured = Object.values(ListrDefaultRendererLogLevels).map((level) => [
      level,
      (text?: string) => text ?? "",
    ]);
    const processOutput = new ProcessOutput(process.stderr, process.stderr, {
      dump: ["stdout"],
      leaveEmptyLine: false,
    });
    this.#drawn = new Listr<unknown, typeof StderrRenderer, typeof StderrRenderer>(
      [...this.#rows.values()].map((row) => ({
        title: row.title,
        task: (_, task) => this.#follow(row, task),
      })),
      {
        renderer: StderrRenderer,
        exitOnError: false,
        registerSignalListeners: false,
        rendererOptions: {
          logger: new ListrLogger({ useIcons: true, toStderr: [], processOutput }),
          formatOutput: "truncate",
          showErrorMessage: false,
          ...(!color && { color: Object.fromEntries(uncoloured) }),
        },
      },
    ).run();
  }

  hear(event: RunEvent): void {
    if (event.type === "step-start") {
      this.#start(event.step);
    } else if (event.type === "step-end") {
      this.#end(event.step, event.ok, event.seconds);
    } else if (event.type === "progress") {
      this.#progress = event;
    } else if (event.type === "notice") {
      this.#lines.push(event.message);
    } else if (event.type === "output" && event.from === "recipe") {
      this.#lines.push(event.line);
    } else {
      return;
    }
    this.#lines = this.#lines.slice(-LINES_SHOWN);
    this.#draw();
  }

  async close(): Promise<void> {
    for (const row of this.#rows.values()) {
      row.close();
    }
    await this.#drawn;
  }

  #start(step: StepInfo): void {
    const row = this.#rows.get(step.phase);
    for (const earlier of this.#rows.values()) {
      if (earlier === row) {
        break;
      }
      earlier.close();
    }
    this.#current = row && Object.assign(row, { title: titleOf(step), state: "running" });
    this.#lines = [];
  }

  #end({ phase, index, count }: StepInfo, ok: boolean, seconds: number): void {
    const row = this.#current;
    if (!row) {
      return;
    }
    row.seconds += seconds;
    if (!ok) {
      row.state = "failed";
    }
    if (!ok || index < count) {
      return;
    }
    row.state = "done";
    row.title = `${count > 1 ? `${capitalised(phase)}: ${count} steps` : row.title} (${row.seconds.toFixed(1)} s)`;
  }

  async #follow(row: Row, task: NonNullable<Row["task"]>): Promise<void> {
    row.task = task;
    this.#draw();
    await row.over;
    task.title = fit(row.title, 2);
    if (row.state === "waiting") {
      task.skip(`${row.title}: not reached`);
    } else if (row.state !== "done") {
      throw new Error(row.title);
    }
  }

  #draw(): void {
    const { task, title = "" } = this.#current ?? {};
    if (!task) {
      return;
    }
    const { percent } = this.#progress;
    const bar = "█".repeat(Math.floor((percent / 100) * BAR_WIDTH)).padEnd(BAR_WIDTH, "░");
    const lines = [`${bar} ${Math.floor(percent)}%  ${progressText(this.#progress)}`, ...this.#lines];
    task.title = fit(title, 2);
    task.output = lines.map((line) => fit(line, 4)).join("\n");
  }
}

function fit(text: string, indent: number): string {
  const width = (process.stderr.columns || 80) - indent - 2;
  const plain = printable(text).replaceAll("\t", " ");
  return plain.length > width ? `${plain.slice(0, width - 1)}…` : plain;
}
