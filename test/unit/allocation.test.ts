import { expect, test } from "vitest";
import { createGroup } from "../../src/disk-model/groups.ts";
import { Layout } from "../../src/disk-model/layout.ts";
import { createVolume } from "../../src/disk-model/volumes.ts";

const MiB = 2 ** 20;

/** Where the model puts volumes, given as `[type, MiB]`, in a group of devices with these extents. */
function placed(extents, volumes) {
  const layout = new Layout();
  const blocks = extents.map((count, index) => ({
    id: `pv${index + 1}`,
    bytes: (4 * count + 1) * MiB,
    sectorSize: 512,
    above: [],
  }));
  createGroup(layout, "g", blocks);
  const group = layout.group("g");
  for (const [index, [type, size]] of volumes.entries()) {
    createVolume(layout, group, `v${index}`, type, typeof size === "string" ? size : size * MiB);
  }
  if (layout.faults.length > 0) {
    return "refused";
  }
  return group.volumes.map(({ runs }) => runs.map(({ on, count }) => `${on.block.id}:${count}`).join(" "));
}

// The expected places are those that LVM 2.03 chose.

test("a volume goes on the first device that holds it whole, else from the largest run on", () => {
  const volumes = [8, 20, 8, 24, 40].map((size) => ["linear", size]);
  expect(placed([6, 13, 9], volumes)).toEqual(["pv1:2", "pv2:5", "pv1:2", "pv2:6", "pv3:9 pv1:1"]);
});

test("a thin pool's metadata goes on another device than its data", () => {
  expect(placed([29, 16, 8], [["thin-pool", 12]])).toEqual(["pv1:3 pv3:1"]);
});

test("a thin pool that takes the whole group leaves room for its metadata only on a second device", () => {
  expect(placed([29], [["thin-pool", "97%VG"]])).toBe("refused");
  expect(placed([29], [["thin-pool", "94%VG"]])).toEqual(["pv1:27 pv1:1"]);
  expect(placed([29, 8], [["thin-pool", "100%VG"]])).toEqual(["pv1:28 pv2:7 pv2:1"]);
});
