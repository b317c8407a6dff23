import { CATEGORIES } from "../../core/errors.ts";
import { PHASES } from "../../core/events.ts";
import { EVENTS_VERSION } from "./event-stream.ts";

const member = (type: string, description: string): object => ({ type, description });
const wholeNumber = (description: string): object => ({ type: "integer", minimum: 0, description });

const stepMembers = {
  phase: { enum: PHASES },
  name: member("string", "The operation's name, or what a built-in phase does."),
  index: wholeNumber("Counted from 1 within the phase."),
  count: wholeNumber("The steps in the phase."),
  title: member("string", 'The line for people, such as "Setup [2/21]: mkpart".'),
};

const problem = {
  type: "object",
  properties: {
    category: { enum: CATEGORIES },
    message: member("string", "What failed, where and why."),
    hint: member("string", "The next action, where there is one."),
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
      installer: member("string", "The program's version."),
      pid: wholeNumber("The process to send SIGTERM to, to cancel."),
    }),
    event("step-start", "A step begins.", stepMembers),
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
        secondsLeft: wholeNumber("An estimate, for the whole run."),
      },
      {
        bytes: wholeNumber(
          "While unpacking: of an OCI image's layers, or of a squashfs's files in all roots.",
        ),
        totalBytes: wholeNumber("What `bytes` will reach."),
        bytesPerSecond: wholeNumber("Over the last five seconds."),
      },
    ),
    event("step-end", "A step has ended.", {
      ...stepMembers,
      ok: { type: "boolean" },
      seconds: { type: "number" },
    }),
    event("warning", "The run goes on.", { message: { type: "string" } }),
    event("end", "Always the last, once all is released.", {
      ok: { type: "boolean" },
      exitCode: wholeNumber("The process's."),
      disksTouched: member("boolean", "False if every disk is as it was."),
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
