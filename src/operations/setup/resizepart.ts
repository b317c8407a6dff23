import { InstallerError } from "../../core/errors.ts";
import { formatMiB } from "../../core/sizes.ts";
import { type Extent, entryOf, moveEnd } from "../../layout/table.ts";
import type { BlockDevice } from "../../system/block.ts";
import { contentSize } from "../../system/content-size.ts";
import type { Host } from "../../system/host.ts";
import { readSignature } from "../../system/signature.ts";
import { defineSetupOperation } from "../operation.ts";
import { end, partitionNumber, toEnd } from "../parameters.ts";

export const resizepart = defineSetupOperation({
  name: "resizepart",
  description:
    "Moves the end of a partition. What it holds keeps its size, so the end cannot move into a " +
    "filesystem, a physical volume or LUKS.",
  parameters: {
    type: "object",
    properties: {
      number: partitionNumber,
      end: { ...end, description: "The new end: a position, not a size." },
    },
    required: ["number", "end"],
    additionalProperties: false,
  },
  tools: () => ["sfdisk", "partx"],
  async apply(params, context) {
    const partitioner = await context.partitioner();
    const table = await partitioner.table();
    const entry = entryOf(table.partitions, params.number);
    const extent = moveEnd(table, entry, toEnd(params.end));
    if (extent.end < entry.end && !entry.extended) {
      await refuseToCut(context.host, await partitioner.device(params.number), extent);
    }
    await partitioner.resize(table, params.number, extent);
  },
});

async function refuseToCut(host: Host, partition: BlockDevice, extent: Extent): Promise<void> {
  const signature = await readSignature(host, partition.path);
  if (!signature) return;
  const needed = (await contentSize(host, partition.path, signature.type)) ?? partition.bytes;
  if (extent.start + needed <= extent.end) return;
  throw new InstallerError(
    "recipe",
    `an end at ${formatMiB(extent.end)} would cut into the ${signature.type} on ${partition.path}, which reaches ${formatMiB(extent.start + needed)}`,
    { hint: 'shrink what it holds first; if the data may go, use "rm" and "mkpart"' },
  );
}
