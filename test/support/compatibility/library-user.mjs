// A program written against the first release's library: node library-user.mjs LIBRARY RECIPE
import { readFileSync } from "node:fs";

const library = await import(process.argv[2]);
const { definePostOperation, defineSetupOperation, install, InstallerError, InstallFailure, plan, validate } =
  library;
const text = readFileSync(process.argv[3], "utf8");

const applied = [];
const declare = (name) => ({
  name,
  description: "Notes that it ran.",
  parameters: { type: "object", properties: {} },
  plan() {},
  apply: () => void applied.push(name),
});
const operations = [defineSetupOperation(declare("early")), definePostOperation(declare("late"))];

async function failureOf(action) {
  try {
    await action();
  } catch (error) {
    const { category, message, problems, disksTouched } = error;
    const classes = [error instanceof InstallerError, error instanceof InstallFailure];
    return { category, message, problems, disksTouched, classes };
  }
}

const events = [];
const failing = {
  ...JSON.parse(text),
  postInstallation: [{ chroot: true, operation: "shell", params: ["exit 1"] }],
};
const report = {
  exports: Object.fromEntries(Object.entries(library).map(([name, value]) => [name, typeof value])),
  validated: validate(Buffer.from(text), { operations, name: "mine" }),
  planned: await plan(JSON.parse(text), { operations, network: { retries: 0 } }),
  invalid: await failureOf(() => validate(text)),
  cancelled: await failureOf(() => plan(text, { operations, signal: AbortSignal.abort() })),
};
await install(text, { operations, onEvent: (event) => events.push(JSON.stringify(event)) });
report.failed = await failureOf(() => install(failing, { operations }));
console.log(JSON.stringify({ report, applied, events: events.join("\n") }));
