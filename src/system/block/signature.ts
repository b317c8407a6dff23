import type { Extent } from "../../disk-model/table.ts";
import type { Host } from "../exec/host.ts";
import { decodeUdevName } from "./udev.ts";

/** What blkid finds on a device. `type` is, for example, `ext4`, `swap`, `crypto_LUKS` or `LVM2_member`. */
export interface Signature {
  readonly type: string;
  readonly uuid?: string;
  readonly label?: string;
  readonly version?: string;
}

/** blkid's exit statuses for no signature, and for several. */
const NOTHING_FOUND = 2;
const AMBIVALENT = 8;

/** Reads the device itself, so the answer depends on neither udev nor a cache. */
export async function readSignature(
  host: Host,
  device: string,
  part?: Extent,
): Promise<Signature | undefined> {
  const range = part ? [`--offset=${part.start}`, `--size=${part.end - part.start}`] : [];
  const { status, stdout } = await host.run(["blkid", "--probe", "--output", "udev", ...range, device], {
    accept: [NOTHING_FOUND, AMBIVALENT],
  });
  if (status === AMBIVALENT) {
    return { type: "several conflicting signatures" };
  }
  const field = (key: string): string | undefined => {
    const encoded = new RegExp(`^ID_FS_${key}=(.*)$`, "m").exec(stdout)?.[1];
    return encoded === undefined ? undefined : decodeUdevName(encoded);
  };
  const type = field("TYPE");
  if (type === undefined) {
    return undefined;
  }
  return { type, uuid: field("UUID_ENC"), label: field("LABEL_ENC"), version: field("VERSION") };
}

export async function wipeSignatures(host: Host, device: string): Promise<void> {
  await host.run(["wipefs", "--all", "--force", "--quiet", device]);
}
