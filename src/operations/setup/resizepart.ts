import { InstallerError, locateError } from "../../core/errors.ts";
import { formatBytes, formatMiB, MiB } from "../../core/sizes.ts";
import type { Partition } from "../../disk-model/model.ts";
import { resizePartition, tableOf } from "../../disk-model/partitioning.ts";
import { endAt } from "../../disk-model/positions.ts";
import { entryOf, moveEnd } from "../../disk-model/table.ts";
import { contentSize } from "../../filesystems/content-size.ts";
import type { Resizer } from "../../filesystems/filesystem.ts";
import { HIBERNATION_IMAGE } from "../../filesystems/kinds/swap.ts";
import { filesystemOfType } from "../../filesystems/registry.ts";
import { releaseDevice } from "../../system/block/holders.ts";
import { readSignature } from "../../system/block/signature.ts";
import { mountsOf } from "../../system/mount/mounts.ts";
import { defineSetupOperation } from "../operation.ts";
import { end, partitionNumber } from "../parameters.ts";
import type { SetupPlanContext } from "../planning.ts";

/** A filesystem that is within this of its partition's end fills it. */
const SLACK = 4 * MiB;

/** Also where a run that was cut short has moved the end already. */
const grows = (content: number, old: number, now: number): boolean => now >= old && now - content > SLACK;

export const resizepart = defineSetupOperation({
  name: "resizepart",
  description:
    "Moves the end of a partition, and resizes its filesystem with it. ext2, ext3, ext4, btrfs and NTFS shrink, " +
    "before the partition does; those and XFS grow. One that is dirty, hibernated or too full is refused. " +
    "Anything else keeps its size, so the end cannot move into it.",
  parameters: {
    type: "object",
    properties: {
      number: partitionNumber,
      end: { ...end, description: "The new end: a position, or with `+` the new size." },
    },
    required: ["number", "end"],
    additionalProperties: false,
  },
  tools: () => ["sfdisk", "partx"],
  seconds: () => 5,
  effects: ({ number, end }) => ({ resizes: [{ number, end }] }),
  async plan(params, context) {
    const table = tableOf(context.disk());
    const partition = entryOf(table.partitions, params.number);
    const position = endAt(table, params.end, partition.start);
    const bytes = moveEnd(table, partition, position).end - partition.start;
    const resizer = filesystemOfType(partition.content?.type)?.resizer;
    if (resizer) {
      await planFilesystem(partition, bytes, resizer, context);
    }
    resizePartition(context.layout, context.disk(), params.number, position);
  },
  async apply(params, context) {
    const { host } = context;
    const partitioner = await context.partitioner();
    const table = await partitioner.table();
    const entry = entryOf(table.partitions, params.number);
    const extent = moveEnd(table, entry, endAt(table, params.end, entry.start));
    const [old, bytes] = [entry.end - entry.start, extent.end - extent.start];
    const device = entry.extended ? undefined : await partitioner.device(params.number);
    const type = device && (await readSignature(host, device.path))?.type;
    const resizer = filesystemOfType(type)?.resizer;
    const reach = device && type && resizer ? (contentSize(device.path, 0, type).bytes ?? old) : 0;
    // Stopped halfway, these tools can lose the filesystem.
    const resize = (): Promise<void> =>
      host.uninterrupted(async () => device && resizer?.resize(host, device.path, bytes));
    if (device && reach > bytes) {
      await releaseDevice(host, device);
      await resize();
      const left = contentSize(device.path, 0, type ?? "").bytes ?? old;
      if (left > bytes) {
        throw new InstallerError(
          "step",
          `the ${type} still has ${formatMiB(left)}, so the partition stays as it is`,
        );
      }
    }
    await partitioner.resize(table, params.number, extent);
    if (device && resizer && grows(reach, old, bytes) && mountsOf(device).length === 0) {
      await resize();
    }
  },
});

async function planFilesystem(
  partition: Partition,
  bytes: number,
  resizer: Resizer,
  context: SetupPlanContext,
): Promise<void> {
  const { content, id, mounted, guard } = partition;
  const reach = content?.bytes ?? partition.bytes;
  const shrinks = reach > bytes;
  if (!content || (shrinks ? !resizer.minBytes : !grows(reach, partition.bytes, bytes))) {
    return;
  }
  const what = `the ${content.type} on ${id}`;
  if (mounted && !shrinks) {
    return context.warn(`${what} is mounted, so only its partition grows`);
  }
  if (mounted || guard) {
    throw new InstallerError(
      "machine",
      `${what} cannot be resized: it ${guard?.reason ?? `is mounted on ${mounted?.target}`}`,
      { hint: mounted && `umount ${mounted.target}` },
    );
  }
  if ((content.isNew || content.isResized) && shrinks) {
    throw new InstallerError(
      "recipe",
      `an end there would cut into ${what}, which the recipe has just ${content.isNew ? "made" : "resized"}`,
      { hint: "give it its final size at once" },
    );
  }
  const sleeper = context.layout.blocks.find((block) => block.content?.type === HIBERNATION_IMAGE);
  if (sleeper && !content.isNew) {
    throw new InstallerError(
      "machine",
      `${what} cannot be resized: a system is hibernated on ${sleeper.id}`,
      { hint: "resume it, and shut it down in full" },
    );
  }
  const tools = resizer.mounts ? [...resizer.tools, "mount"] : resizer.tools;
  for (const tool of tools) {
    context.needsTool(tool);
  }
  if (resizer.mounts) {
    context.needs(`filesystem:${content.type}`);
  }
  if (!content.isNew && !content.isResized) {
    await context
      .inspect(partition, tools, async (host, device) => {
        await resizer.check(host, device);
        const least = shrinks ? await resizer.minBytes?.(host, device) : undefined;
        if (least !== undefined && least > bytes) {
          throw new InstallerError(
            "machine",
            `its data needs ${formatBytes(least)}, and would get ${formatBytes(bytes)}`,
            { hint: "free some of it, or leave it more room" },
          );
        }
        if (shrinks) {
          await resizer.dryRun?.(host, device, bytes);
        }
      })
      .catch((error: unknown) => Promise.reject(locateError(`${what} cannot be resized`, error)));
  }
  partition.content = { ...content, bytes, isResized: true };
}
