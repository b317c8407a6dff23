import { packageApi } from "../../../ab/packages/api.ts";
import {
  bareName,
  checkPackageName,
  hasAgreed,
  type PackageLists,
  pendingChanges,
  readApplied,
  readLists,
  recordAgreement,
  withChange,
  writeLists,
} from "../../../ab/packages/lists.ts";
import { ADMIN_CONFIG } from "../../../ab/state/paths.ts";
import type { Session } from "../../../ab/system/session.ts";
import type { AbSystem } from "../../../ab/system/system.ts";
import { InstallerError } from "../../../core/errors.ts";
import { DPKG_STATUS, isInstalled, parseDpkgStatus } from "../../../distro/packages/dpkg/status.ts";
import type { PKG_OPTIONS } from "../../catalogue-ab.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { confirm } from "./interaction.ts";
import { changeSystem, onSystem } from "./system-access.ts";

type Args = Arguments<typeof PKG_OPTIONS>;

const pendingOn = ({ files }: AbSystem): PackageLists => pendingChanges(readApplied(files), readLists(files));
const signed = ({ add, remove }: PackageLists): string[] => [
  ...add.map((name) => `+${name}`),
  ...remove.map((name) => `-${name}`),
];

export async function pkgCommand(
  verb: "add" | "remove" | "list" | "apply",
  names: readonly string[],
  args: Args,
  invocation: Invocation,
): Promise<void> {
  const { output } = invocation;
  const takesNames = verb === "add" || verb === "remove";
  if (takesNames !== names.length > 0) {
    throw new InstallerError("usage", `pkg ${verb} ${takesNames ? "needs" : "takes no"} names`, {
      hint: "see installer pkg --help",
    });
  }
  for (const name of names) {
    checkPackageName(name);
  }
  if (verb === "list") {
    return list(args, invocation);
  }
  if (verb === "apply") {
    return changeSystem(args, invocation, async (session, transact) => {
      await checkEnabled(session, args);
      return args["force-apply"] || signed(pendingOn(session.system)).length > 0
        ? transact({})
        : "No change to the packages is pending.";
    });
  }
  const pending = await onSystem(args, invocation, args["dry-run"] ? "read" : "write", async (session) => {
    const { files } = session.system;
    await checkEnabled(session, args);
    const old = readLists(files);
    const lists = withChange(old, verb, names);
    await checkKnown(
      session,
      verb,
      lists[verb].filter((name) => !old[verb].includes(name)),
    );
    if (!args["dry-run"]) {
      writeLists(files, lists);
    }
    return signed(pendingChanges(readApplied(files), lists));
  });
  const tense = args["dry-run"] ? "Would be pending" : "Pending until pkg apply or the next upgrade";
  output.result(
    pending.length > 0 ? `${tense}: ${pending.join(" ")}` : "No change to the packages is pending.",
  );
}

async function list(args: Args, invocation: Invocation): Promise<void> {
  const { output } = invocation;
  const { add, remove, pending } = await onSystem(args, invocation, "read", async ({ system }) => ({
    ...readLists(system.files),
    pending: pendingOn(system),
  }));
  if (args.json) {
    return output.json({ version: 1, add, remove, pending });
  }
  for (const [title, names] of Object.entries({ Added: add, Removed: remove, Pending: signed(pending) })) {
    output.result(`${title}: ${names.join(" ") || "none"}`);
  }
}

async function checkEnabled({ host, system: { config, files } }: Session, args: Args): Promise<void> {
  if (config.iPkgMngStatus === 0) {
    throw new InstallerError("recipe", "this system layers no packages", {
      hint: `set "iPkgMngStatus" to 1 in ${ADMIN_CONFIG}`,
    });
  }
  if (config.iPkgMngStatus !== 2 || hasAgreed(files)) {
    return;
  }
  const question = "Layered packages make this system differ from the image that was tested. Go on?";
  if (!args["force-enable-user-agreement"] && !(await confirm(question, host.signal))) {
    throw new InstallerError("usage", "layering packages needs your agreement", {
      hint: "--force-enable-user-agreement gives it",
    });
  }
  if (!args["dry-run"]) {
    recordAgreement(files);
  }
}

async function checkKnown(session: Session, verb: "add" | "remove", names: readonly string[]): Promise<void> {
  const status = verb === "remove" ? session.system.ownFiles.read(DPKG_STATUS) : undefined;
  const installed = status === undefined ? undefined : parseDpkgStatus(status).filter(isInstalled);
  const ask = verb === "add" ? packageApi(session) : undefined;
  for (const name of names) {
    if (installed?.every((entry) => entry.name !== bareName(name))) {
      throw new InstallerError("content", `the package ${name} is not installed`);
    }
    if (ask && !(await ask(name))) {
      throw new InstallerError("content", `the package server knows no ${name}`);
    }
  }
}
