import type { JsonObject } from "../../core/json.ts";
import type { Leftover } from "../effects.ts";
import type { SetupOperation } from "../operation.ts";
import { lvremove } from "./logical-volumes.ts";
import { rm } from "./partitions.ts";
import { vgremove } from "./volume-groups.ts";

/** The step that removes what an unfinished run left, whichever operation made it. */
export function removalOf(leftover: Leftover): { operation: SetupOperation; params: JsonObject } {
  switch (leftover.kind) {
    case "partition":
      return { operation: rm, params: { number: leftover.number } };
    case "volume-group":
      return { operation: vgremove, params: { name: leftover.name } };
    case "logical-volume":
      return { operation: lvremove, params: { volume: `${leftover.group}/${leftover.name}` } };
  }
}
