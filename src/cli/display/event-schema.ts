import { CATEGORIES } from "../../core/errors.ts";
import { PHASES } from "../../core/events.ts";
import { EVENTS_VERSION } from "./event-stream.ts";

const value = (type: string, description: string): object => ({ type, description });
const count = (description: string): object => ({ type: "integer", minimum: 0, description });

const step = {
  phase: { enum: PHASES },
  name: value("string", "The operation's name, or what a built-in phase does."),
  index: count("Counted from 1 within the phase."),
  count: count("The steps in the phase."),
  title: value("string", 'The line for people, such as "Setup [2/21]: mkpart".'),
};

const problem = {
  type: "object",
  properties: {
    category: { enum: CATEGORIES },
    message: value("string", "What failed, where and why."),
    hint: value("string", "The next action, where there is one."),
  },
  required: ["category", "message"],
};

function event(type: string, description: string, required: object, optional: object = {}): object {
  return {
    description,
    properties: { type: { const: type }, ...required, ...optional },
    required: ["type", ...Object.keys(required)],
  };
}

/** Published as schemas/event.schema.json. */
export const eventSchema = {
  $schema: "http://json-schema.org/draft-07/schema#",
  title: "A line of installer --events",
  description: "Later releases may add members and types of event; ignore those that you do not know.",
  type: "object",
  oneOf: [
    event("start", "Always the first.", {
      version: { const: EVENTS_VERSION, description: "Of this format." },
      installer: value("string", "The program's version."),
      pid: count("The process to send SIGTERM to, to cancel."),
    }),
    event("step-start", "A step begins.", step),
    event(
      "progress",
      "After each step, and about ten times a second while unpacking.",
      {
        percent: {
          type: "number",
          minimum: 0,
          maximum: 100,
          description: "Of the whole run. It never falls, and is 100 only after success.",
        },
        secondsLeft: count("An estimate, for the whole run."),
      },
      {
        bytes: count("While unpacking: of an OCI image's layers, or of a squashfs's files in all roots."),
        totalBytes: count("What `bytes` will reach."),
        bytesPerSecond: count("Over the last five seconds."),
      },
    ),
    event("step-end", "A step has ended.", { ...step, ok: { type: "boolean" }, seconds: { type: "number" } }),
    event("warning", "The run goes on.", { message: { type: "string" } }),
    event("end", "Always the last, once all is released.", {
      ok: { type: "boolean" },
      exitCode: count("The process's."),
      disksTouched: value("boolean", "False if every disk is as it was."),
      error: {
        description: "The first problem, and in `problems` all of them. Null after success.",
        oneOf: [
          { type: "null" },
          { ...problem, properties: { ...problem.properties, problems: { type: "array", items: problem } } },
        ],
      },
    }),
  ],
};
