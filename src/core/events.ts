export type Phase =
  "setup" | "mount" | "unpack" | "configure" | "initramfs" | "post-installation" | "release";

export interface StepInfo {
  readonly phase: Phase;
  /** The operation's name, or what a built-in phase does. */
  readonly name: string;
  /** Counted from 1 within the phase. */
  readonly index: number;
  readonly count: number;
}

export type RunEvent =
  | { type: "step-start"; step: StepInfo }
  | { type: "step-end"; step: StepInfo; ok: boolean; seconds: number }
  | { type: "warning"; message: string }
  | { type: "notice"; message: string }
  | { type: "command"; argv: readonly string[] }
  /** A line printed by a tool, or by a command that the recipe spells out. */
  | { type: "output"; from: "tool" | "recipe"; line: string };

export type Listener = (event: RunEvent) => void;
