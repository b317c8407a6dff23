import { InstallerError } from "../../../core/errors.ts";
import { defineCommand } from "../../command.ts";
import { limitMemory } from "../../memory.ts";
import { json } from "../../shared-options.ts";
import { checkOnly, FETCH_OPTIONS, TRANSACTION_OPTIONS } from "./options.ts";

const INCOMPATIBLE_FLAGS = {
  auto: ["download-only", "reboot", "force", "from", "delta", "check-only", "cancel", "unblock"],
  reboot: ["download-only", "disk", "check-only", "cancel"],
  "download-only": ["check-only", "cancel"],
};

export const upgrade = defineCommand({
  name: "upgrade",
  describe: "Put the newest image into the other root",
  alsoIn: "abroot",
  // ABRoot's callers read 1 as "nothing to do".
  abrootFailureCode: 2,
  positionals: {},
  options: {
    "check-only": checkOnly("Say whether there is an update"),
    json,
    force: { type: "boolean", alias: "f", describe: "Even if it is the same, older, or failed before" },
    from: { type: "string", value: "FILE|IMAGE", describe: "Install this image, once" },
    delta: {
      type: "string",
      value: "FILE",
      describe: "Install the image that this makes of the stored ones",
    },
    "download-only": { type: "boolean", describe: "Fetch and verify it, for a later upgrade" },
    reboot: { type: "boolean", describe: "Restart after the switch" },
    auto: { type: "boolean", describe: "Do what auto in abroot.json says, as the timer does" },
    cancel: { type: "boolean", describe: "Stop a running upgrade, and block new ones" },
    unblock: { type: "boolean", describe: "Lift that block, and upgrade" },
    ...TRANSACTION_OPTIONS,
    ...FETCH_OPTIONS,
  },
  examples: [
    { line: "sudo installer upgrade", describe: "Upgrade, for the next boot" },
    { line: "sudo installer upgrade --disk vm.img --from oci:image:v2", describe: "Upgrade an image file" },
  ],
  async run(args, invocation) {
    const { cancel, unblock } = args;
    if (args.json && !args["check-only"]) {
      throw new InstallerError("usage", "--json goes with --check-only", {
        hint: "--events gives an upgrade's progress",
      });
    }
    if (args.from && args.delta) {
      throw new InstallerError("usage", "give either --from or --delta");
    }
    for (const [flag, others] of Object.entries(INCOMPATIBLE_FLAGS)) {
      const given = (name: string): boolean => Boolean(Reflect.get(args, name));
      const other = given(flag) ? others.find(given) : undefined;
      if (other) {
        throw new InstallerError("usage", `--${flag} does not go with --${other}`);
      }
    }
    if ((cancel && unblock) || ((cancel || unblock) && args.disk)) {
      throw new InstallerError("usage", "--cancel and --unblock go neither together nor with --disk");
    }

    limitMemory();
    const { checkForUpdate, runUpgrade, setUpgradesBlocked } = await import("./upgrade.run.ts");
    if (cancel) {
      setUpgradesBlocked(true);
      return invocation.output.result(
        "Upgrades are stopped until upgrade --unblock or a reboot; one that is past its download goes on.",
      );
    }
    if (unblock) {
      setUpgradesBlocked(false);
    }
    if (args["check-only"]) {
      return checkForUpdate(args, invocation);
    }
    await runUpgrade(args, invocation);
  },
});
