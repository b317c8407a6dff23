import { randomUUID } from "node:crypto";
import { InstallerError } from "../../core/errors.ts";
import type { Secret } from "../../core/secret.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";
import { releaseDevice } from "./holders.ts";
import { settleUdev } from "./udev.ts";

/** cryptsetup's exit status for a wrong passphrase. */
const WRONG_PASSPHRASE = 2;
/** The device-mapper UUID of an open volume holds the LUKS UUID without its hyphens. */
const LUKS_MAPPING_UUID = /^CRYPT-LUKS\d-(.{8})(.{4})(.{4})(.{4})(.{12})-/;

export function mappingName(uuid: string): string {
  return `luks-${uuid}`;
}

/** The decrypted device of a LUKS volume that is open, under whichever name. */
export function findUnlocked(device: BlockDevice): BlockDevice | undefined {
  return device.holders.find((holder) => holder.attribute("dm/uuid")?.startsWith("CRYPT-"));
}

/** Makes a LUKS2 volume and returns its UUID. */
export async function formatLuks(host: Host, device: BlockDevice, password: Secret): Promise<string> {
  const uuid = randomUUID();
  await host.run(
    [
      "cryptsetup",
      "luksFormat",
      "--batch-mode",
      "--type=luks2",
      `--uuid=${uuid}`,
      "--key-file=-",
      device.path,
    ],
    { input: password.reveal() },
  );
  return uuid;
}

/**
 * Opens a LUKS device as `luks-<uuid>` until the run ends. Without a password, cryptsetup asks at the
 * terminal.
 */
export async function openLuks(
  host: Host,
  device: BlockDevice,
  uuid: string,
  password: Secret | undefined,
  { readOnly = false } = {},
): Promise<BlockDevice> {
  const name = mappingName(uuid);
  const path = `/dev/mapper/${name}`;
  if (!password) {
    checkCanPrompt(device.path);
  }
  if (BlockDevice.find(path)) {
    throw new InstallerError("machine", `another device with the UUID of ${device.path} is open as ${path}`);
  }

  host.cleanup.defer(`close ${path}`, () => closeLuks(host, name));
  const open = ["cryptsetup", "open", readOnly ? "--readonly" : "--allow-discards", device.path, name];
  const status = password
    ? await runWithPassphrase(host, [...open, "--key-file=-"], password)
    : await host.runAtTerminal(open);
  if (status === WRONG_PASSPHRASE) {
    throw new InstallerError("recipe", `the passphrase does not open ${device.path}`);
  }
  if (status !== 0) {
    throw new InstallerError("step", `cryptsetup could not open ${device.path}`);
  }
  return BlockDevice.at(path);
}

async function closeLuks(host: Host, name: string): Promise<void> {
  // udev activates the logical volumes that it finds inside, and those must be released first.
  await settleUdev(host);
  const decrypted = BlockDevice.find(`/dev/mapper/${name}`);
  if (!decrypted) {
    return;
  }
  if (decrypted.holders.length > 0) {
    await releaseDevice(host, decrypted);
  }
  await host.run(["cryptsetup", "close", name]);
}

/**
 * Runs cryptsetup with the passphrase on stdin. Returns 0 or `WRONG_PASSPHRASE`; any other failure
 * throws.
 */
async function runWithPassphrase(host: Host, argv: readonly string[], password: Secret): Promise<number> {
  const { status } = await host.run(argv, { input: password.reveal(), accept: [WRONG_PASSPHRASE] });
  return status;
}

/** Tries a passphrase without opening anything. */
export async function testPassphrase(host: Host, device: BlockDevice, password: Secret): Promise<boolean> {
  const test = ["cryptsetup", "open", "--test-passphrase", "--key-file=-", device.path];
  return (await runWithPassphrase(host, test, password)) === 0;
}

/** Throws if there is no terminal at which to ask for a passphrase that the recipe does not give. */
export function checkCanPrompt(device: string): void {
  if (process.stdin.isTTY) {
    return;
  }
  throw new InstallerError(
    "recipe",
    `${device} is encrypted, and there is no terminal to ask for its passphrase`,
    { hint: 'give its mountpoint a "password", or open it first' },
  );
}

/** The UUIDs of the open LUKS volumes that a device is, or is built on. */
export function luksUuidsUnder({ foundation }: BlockDevice): string[] {
  const uuids = new Set<string>();
  for (const device of foundation) {
    const match = LUKS_MAPPING_UUID.exec(device.attribute("dm/uuid") ?? "");
    if (match) {
      uuids.add(match.slice(1).join("-"));
    }
  }
  return [...uuids];
}

/**
 * Adds a key slot for `keyFile`. Its key must be random, because the slot uses the cheapest key
 * derivation.
 */
export async function addLuksKey(
  host: Host,
  device: BlockDevice,
  password: Secret,
  keyFile: string,
): Promise<void> {
  const add = [
    "cryptsetup",
    "luksAddKey",
    "--batch-mode",
    "--pbkdf=pbkdf2",
    "--pbkdf-force-iterations=1000",
    "--key-file=-",
    device.path,
    keyFile,
  ];
  if ((await runWithPassphrase(host, add, password)) !== 0) {
    throw new InstallerError("recipe", `the passphrase does not open ${device.path}`);
  }
}
