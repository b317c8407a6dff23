import type { BlockDevice } from "../system/block/device.ts";
import { wipeSignatures } from "../system/block/signature.ts";
import type { Host } from "../system/exec/host.ts";
import { LONG_TIMEOUT_SECONDS } from "../system/exec/run.ts";
import type { MakeableFilesystem } from "./filesystem.ts";

/** Leaves the device with this filesystem and no other signature. */
export async function makeFilesystem(
  host: Host,
  device: BlockDevice,
  { mkfs }: MakeableFilesystem,
  label = "",
): Promise<void> {
  const options = mkfs.options(label, device);
  await wipeSignatures(host, device.path);
  await host.run([mkfs.tool, ...options, device.path], { seconds: LONG_TIMEOUT_SECONDS });
}
