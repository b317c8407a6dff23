// A plugin written against the first release: keep its names as they are. It writes to plugin.json what it
// observed, and every member that it could reach.
import { writeFileSync } from "node:fs";

const MEMBER_DEPTH = 3;
const report = { members: [], observed: {} };
process.on("exit", () => writeFileSync("plugin.json", JSON.stringify(report)));

function memberNames(object) {
  const isBuiltIn = object === null || object === Object.prototype || object === Error.prototype;
  return isBuiltIn
    ? []
    : [...Object.getOwnPropertyNames(object), ...memberNames(Object.getPrototypeOf(object))];
}

function recordMembers(path, value, depth = MEMBER_DEPTH) {
  if (value === undefined) {
    return;
  }
  report.members.push(`${path}: ${typeof value}`);
  const isOpaque = [AbortSignal, Map, Set, Promise, Uint8Array].some((type) => value instanceof type);
  if (typeof value !== "object" || value === null || isOpaque || depth === 0) {
    return;
  }
  if (Array.isArray(value)) {
    for (const item of value) {
      recordMembers(`${path}[]`, item, depth);
    }
    return;
  }
  for (const name of memberNames(value)) {
    try {
      recordMembers(`${path}.${name}`, value[name], depth - 1);
    } catch {
      // Some getters apply to only one kind of device.
      report.members.push(`${path}.${name}: throws`);
    }
  }
}

async function useHost(host) {
  const { observed } = report;
  const failing = ["sh", "-c", "cat; echo complaint >&2; exit 3"];
  const result = await host.run(failing, { input: "fed", accept: [3] });
  recordMembers("result", result);
  observed.result = [result.status, result.stdout, result.said, result.mentions(/compl/)];

  const error = await host.run(failing, { name: "failing" }).catch((thrown) => thrown);
  recordMembers("toolError", error);
  observed.toolError = [error.category, error.result.said];

  observed.scope = [];
  const returned = await host.borrowing(async () => {
    host.cleanup.defer("a test's resource", () => observed.scope.push("released"));
    return "returned";
  });
  observed.scope.push(returned);

  const daemon = ["sh", "-c", "setsid sleep 60 </dev/null >/dev/null 2>&1 & echo $!"];
  report.daemons = {
    outliving: (await host.run(daemon, { outlivesUs: true })).stdout,
    ordinary: (await host.run(daemon)).stdout,
  };
  host.warn("warned by the host");
  host.notice("noticed by the host");
}

const parametersOf = (properties) => ({ type: "object", properties, additionalProperties: false });

export default (api) => {
  const { definePostOperation, defineSetupOperation, InstallerError } = api;
  const { observed } = report;
  recordMembers("api", api);
  recordMembers("error", new InstallerError("content", "message", { hint: "hint" }));

  const relabel = defineSetupOperation({
    name: "old-relabel",
    description: "Relabels the first partition.",
    parameters: parametersOf({ label: { type: "string" } }),
    check: () => [{ parameter: "label", message: "warned by check", warning: true }],
    tools: () => ["e2label"],
    seconds: () => 1,
    plan(_, context) {
      recordMembers("setupPlan", context);
      recordMembers("disk", context.disk());
      recordMembers("block", context.block("@main:1"));
      observed.later = context.later.map(({ name }) => name);
      context.warn("warned by the plan");
    },
    async apply({ label }, context) {
      const partitioner = await context.partitioner();
      const device = await partitioner.device(1);
      recordMembers("setup", context);
      recordMembers("partitioner", partitioner);
      recordMembers("device", device, 1);
      observed.isSameDevice = device.path === (await context.device("@main:1")).path;
      await context.host.run(["e2label", device.path, label]);
      await useHost(context.host);
    },
  });

  const skipped = {
    phase: "setup",
    name: "old-skipped",
    description: "Is never applied.",
    parameters: parametersOf({}),
    ignoresDisk: true,
    plan: (_, { skip }) => skip("skipped by the plan"),
    apply() {
      throw new Error("a skipped step was applied");
    },
  };

  const write = definePostOperation({
    name: "old-write",
    description: "Writes /etc/written.",
    parameters: parametersOf({
      secret: { type: "string", writeOnly: true },
      words: { type: "array", items: { type: "string" } },
    }),
    variadic: true,
    changes: "writes /etc/written",
    runsAnything: true,
    targetTools: () => ["cat"],
    async plan(_, context) {
      recordMembers("postPlan", context);
      observed.imageFile = await context.system.read("/etc/passwd");
      observed.mounts = context.mounts.map(({ target }) => target);
      observed.readsHostFile = context.readsHostFile("recipe.json");
    },
    afterUnpack(_, context) {
      recordMembers("afterUnpack", context);
      observed.roots = context.system.roots.map(({ name, filled }) => [name, filled]);
    },
    async apply({ secret, words }, context) {
      const { target } = context;
      recordMembers("post", context);
      recordMembers("secret", secret);
      target.files.write("/etc/written", `${secret.reveal()} ${words.join("+")}\n`);
      await target.shell("echo shell >> /etc/written");
      observed.written = (await target.run(["cat", "/etc/written"])).stdout;
    },
  });

  const doubting = definePostOperation({
    name: "old-doubt",
    description: "Is refused, unless an earlier step may have made any file.",
    parameters: parametersOf({}),
    plan: (_, { doubt }) => doubt(new InstallerError("content", "doubted by the plan")),
    apply() {},
  });

  return [relabel, skipped, write, doubting];
};
