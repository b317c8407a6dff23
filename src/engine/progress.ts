import type { Listener, Progress, RunEvent, ScheduledStep, StepInfo } from "../core/events.ts";

const INTERVAL_MS = 100;
const RATE_WINDOW_MS = 5000;
/** The schedule counts as this many seconds of evidence that the machine is as fast as it assumes. */
const PRIOR_SECONDS = 2;

/** Passes a run's events on, and adds `progress` events from its schedule. */
export class ProgressMeter {
  readonly #listener: Listener;
  #steps: readonly ScheduledStep[] = [];
  #current = 0;
  #percent = 0;
  #samples: { at: number; bytes: number }[] = [];
  /** For the steps that have ended, apart from unpacking, whose pace is the network's. */
  readonly #pace = { expected: PRIOR_SECONDS, actual: PRIOR_SECONDS };

  constructor(listener: Listener) {
    this.#listener = listener;
  }

  begin(steps: readonly ScheduledStep[], asks: boolean): void {
    this.#steps = steps;
    this.#listener({ type: "planned", steps, asks });
    this.#report(0);
  }

  readonly listener = (event: RunEvent): void => {
    this.#listener(event);
    if (event.type === "step-start") {
      this.#moveTo(event.step);
    }
    if (event.type !== "step-end" || !event.ok) {
      return;
    }
    if (event.step.phase !== "unpack") {
      this.#pace.expected += this.#steps[this.#current]?.seconds ?? 0;
      this.#pace.actual += event.seconds;
    }
    if (this.#current < this.#steps.length - 1) {
      this.#report(1);
    }
  };

  /** Says how far the unpacking is. */
  readonly advance = (bytes: number, totalBytes: number): void => {
    const now = performance.now();
    const last = this.#samples.at(-1);
    if (last && (bytes < last.bytes || (bytes < totalBytes && now - last.at < INTERVAL_MS))) {
      return;
    }
    this.#samples.push({ at: now, bytes });
    while (now - (this.#samples[1]?.at ?? now) > RATE_WINDOW_MS) {
      this.#samples.shift();
    }
    const [first = { at: now, bytes }] = this.#samples;
    const bytesPerSecond = now > first.at ? Math.round(((bytes - first.bytes) * 1000) / (now - first.at)) : 0;
    this.#report(
      totalBytes > 0 ? Math.min(1, bytes / totalBytes) : 0,
      { bytes, totalBytes, bytesPerSecond },
      bytesPerSecond > 0 ? (totalBytes - bytes) / bytesPerSecond : undefined,
    );
  };

  /** What follows a failure is no progress. */
  halt(): void {
    this.#steps = [];
  }

  finish(): void {
    this.#listener({ type: "progress", percent: 100, secondsLeft: 0 });
  }

  #moveTo({ phase, index }: StepInfo): void {
    this.#samples = [];
    this.#current = this.#steps.findIndex((step) => step.phase === phase && step.index === index);
  }

  #report(fraction: number, transfer: Partial<Progress> = {}, measuredSecondsLeft?: number): void {
    const step = this.#steps[this.#current];
    if (!step) {
      return;
    }
    const sum = (steps: readonly ScheduledStep[]): number =>
      steps.reduce((total, { seconds }) => total + seconds, 0);
    const [rest, later] = [step.seconds * (1 - fraction), sum(this.#steps.slice(this.#current + 1))];
    const percent = Math.floor(1000 * (1 - (rest + later) / sum(this.#steps))) / 10;
    this.#percent = Math.min(99.9, Math.max(this.#percent, percent));
    const slowness = this.#pace.actual / this.#pace.expected;
    const secondsLeft = Math.ceil((measuredSecondsLeft ?? rest * slowness) + later * slowness);
    this.#listener({ type: "progress", percent: this.#percent, ...transfer, secondsLeft });
  }
}
