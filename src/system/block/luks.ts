import { randomUUID } from "node:crypto";
import { InstallerError } from "../../core/errors.ts";
import type { Secret } from "../../core/secret.ts";
import type { Host } from "../exec/host.ts";
import { BlockDevice } from "./device.ts";
import { releaseDevice } from "./holders.ts";
import { settleUdev } from "./udev.ts";

const WRONG_PASSPHRASE = 2;

export function mappingName(uuid: string): string {
  return `luks-${uuid}`;
}

/** The decrypted view of a LUKS device, under whichever name it was opened. */
export function findUnlocked(device: BlockDevice): BlockDevice | undefined {
  return device.holders.find((holder) => holder.attribute("dm/uuid")?.startsWith("CRYPT-"));
}

/** Makes a LUKS2 volume and gives its UUID. */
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

/** Opens a LUKS device as `luks-<uuid>` until the run ends. Without a password, cryptsetup asks at the terminal. */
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
  host.cleanup.defer(`close ${path}`, async () => {
    // udev activates the logical volumes that it finds inside.
    await settleUdev(host);
    const inner = BlockDevice.find(path);
    if (inner?.holders.length) {
      await releaseDevice(host, inner);
    }
    if (inner) {
      await host.run(["cryptsetup", "close", name]);
    }
  });
  const open = ["cryptsetup", "open", readOnly ? "--readonly" : "--allow-discards", device.path, name];
  const status = password
    ? (await host.run([...open, "--key-file=-"], { input: password.reveal(), accept: [WRONG_PASSPHRASE] }))
        .status
    : await host.runAtTerminal(open);
  if (status === WRONG_PASSPHRASE) {
    throw new InstallerError("recipe", `the passphrase does not open ${device.path}`);
  }
  if (status !== 0) {
    throw new InstallerError("step", `cryptsetup could not open ${device.path}`);
  }
  return BlockDevice.at(path);
}

/** Tries a passphrase without opening anything. */
export async function testPassphrase(host: Host, device: BlockDevice, password: Secret): Promise<boolean> {
  const test = ["cryptsetup", "open", "--test-passphrase", "--key-file=-", device.path];
  return (await host.run(test, { input: password.reveal(), accept: [WRONG_PASSPHRASE] })).status === 0;
}

/** For an encrypted device that the recipe gives no passphrase for. */
export function checkCanPrompt(device: string): void {
  if (process.stdin.isTTY) {
    return;
  }
  throw new InstallerError(
    "recipe",
    `${device} is encrypted, and there is no terminal to ask for its passphrase`,
    {
      hint: 'give its mountpoint a "password", or open it first',
    },
  );
}

/** The open LUKS volumes that a device is, or stands on. */
export function luksUuidsUnder({ foundation }: BlockDevice): string[] {
  const found = foundation.map((device) =>
    /^CRYPT-LUKS\d-(.{8})(.{4})(.{4})(.{4})(.{12})-/.exec(device.attribute("dm/uuid") ?? ""),
  );
  return [...new Set(found.flatMap((match) => match?.slice(1).join("-") ?? []))];
}

/** Adds the random key in a file. That needs no slow derivation. */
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
  if ((await host.run(add, { input: password.reveal(), accept: [WRONG_PASSPHRASE] })).status !== 0) {
    throw new InstallerError("recipe", `the passphrase does not open ${device.path}`);
  }
}
