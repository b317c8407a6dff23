import { resizePartition } from "../../layout/partitioning.ts";
import { entryOf, moveEnd } from "../../layout/table.ts";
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
  plan: (params, context) =>
    resizePartition(context.layout, context.disk(), params.number, toEnd(params.end)),
  async apply(params, context) {
    const partitioner = await context.partitioner();
    const table = await partitioner.table();
    const entry = entryOf(table.partitions, params.number);
    const extent = moveEnd(table, entry, toEnd(params.end));
    await partitioner.resize(table, params.number, extent);
  },
});
