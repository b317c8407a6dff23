// Estimates how much of a run is done and how long the rest will take, from its schedule and its actual pace.

import type { Listener, Progress, RunEvent, ScheduledStep, StepInfo } from "../core/events.ts";

const MIN_REPORT_INTERVAL_MS = 100;
/** The transfer rate is averaged over about this long. */
const RATE_WINDOW_MS = 5000;
/** The pace starts as if this many seconds had gone exactly to schedule, so one short step cannot swing it. */
const PRIOR_SECONDS = 2;
/** Only `finish` reports 100. */
const MAX_UNFINISHED_PERCENT = 99.9;

interface Sample {
  readonly timeMs: number;
  readonly bytes: number;
}

/** Forwards a run's events to a listener, and adds `progress` events. */
export class ProgressMeter {
  readonly #listener: Listener;
  #steps: readonly ScheduledStep[] = [];
  #stepIndex = 0;
  #percent = 0;
  #samples: Sample[] = [];
  /** Totals over the finished steps. Unpacking is left out, since its speed may be that of the network. */
  readonly #pace = { expectedSeconds: PRIOR_SECONDS, actualSeconds: PRIOR_SECONDS };

  constructor(listener: Listener) {
    this.#listener = listener;
  }

  begin(steps: readonly ScheduledStep[], asksPassphrase: boolean): void {
    this.#steps = steps;
    this.#listener({ type: "planned", steps, asks: asksPassphrase });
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
      this.#pace.expectedSeconds += this.#steps[this.#stepIndex]?.seconds ?? 0;
      this.#pace.actualSeconds += event.seconds;
    }
    if (this.#stepIndex < this.#steps.length - 1) {
      this.#report(1);
    }
  };

  /** Reports how many bytes of the current step are done. It may be called often: the events are throttled. */
  readonly advance = (bytes: number, totalBytes: number): void => {
    const now = performance.now();
    const previous = this.#samples.at(-1);
    if (previous) {
      const isTooSoon = bytes < totalBytes && now - previous.timeMs < MIN_REPORT_INTERVAL_MS;
      if (isTooSoon || bytes < previous.bytes) {
        return;
      }
    }

    const bytesPerSecond = this.#measureRate({ timeMs: now, bytes });
    const fractionDone = totalBytes > 0 ? Math.min(1, bytes / totalBytes) : 0;
    const secondsLeft = bytesPerSecond > 0 ? (totalBytes - bytes) / bytesPerSecond : undefined;
    this.#report(fractionDone, { bytes, totalBytes, bytesPerSecond }, secondsLeft);
  };

  /** Stops the progress events, so that the clean-up after a failure does not move the bar. */
  halt(): void {
    this.#steps = [];
  }

  finish(): void {
    this.#listener({ type: "progress", percent: 100, secondsLeft: 0 });
  }

  #moveTo({ phase, index }: StepInfo): void {
    this.#samples = [];
    this.#stepIndex = this.#steps.findIndex((step) => step.phase === phase && step.index === index);
  }

  /** Records a sample, and returns the recent rate in bytes per second. */
  #measureRate(latest: Sample): number {
    this.#samples.push(latest);
    // One sample from before the window stays, so that the samples span all of it.
    while (latest.timeMs - (this.#samples[1] ?? latest).timeMs > RATE_WINDOW_MS) {
      this.#samples.shift();
    }

    const oldest = this.#samples[0] ?? latest;
    const elapsedMs = latest.timeMs - oldest.timeMs;
    return elapsedMs > 0 ? Math.round(((latest.bytes - oldest.bytes) * 1000) / elapsedMs) : 0;
  }

  /** `fractionDone` and `measuredSecondsLeft` are those of the current step. */
  #report(fractionDone: number, transfer: Partial<Progress> = {}, measuredSecondsLeft?: number): void {
    const step = this.#steps[this.#stepIndex];
    if (!step) {
      return;
    }

    const secondsInStep = step.seconds * (1 - fractionDone);
    const secondsAfterStep = totalSeconds(this.#steps.slice(this.#stepIndex + 1));
    const fractionOfRun = 1 - (secondsInStep + secondsAfterStep) / totalSeconds(this.#steps);
    const percent = Math.floor(1000 * fractionOfRun) / 10;
    this.#percent = Math.min(MAX_UNFINISHED_PERCENT, Math.max(this.#percent, percent));

    const slowdown = this.#pace.actualSeconds / this.#pace.expectedSeconds;
    const secondsLeftInStep = measuredSecondsLeft ?? secondsInStep * slowdown;
    const secondsLeft = Math.ceil(secondsLeftInStep + secondsAfterStep * slowdown);
    this.#listener({ type: "progress", percent: this.#percent, ...transfer, secondsLeft });
  }
}

function totalSeconds(steps: readonly ScheduledStep[]): number {
  return steps.reduce((total, { seconds }) => total + seconds, 0);
}
