// Started by run.sh, which sets up for it.
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { chart } from "./chart.js";
import { MACHINE, MB, measure, median, sh, spread, verdict } from "./measure.js";
import { push, startRegistry, throttle } from "./servers.js";
import { INSTALLER, makeTargets, PROJECT } from "./targets.js";

const IMAGE = process.env.BENCH_IMAGE;
const DOWNLOAD_SECONDS = 32;
const MOST_MEMORY = 200 * MB;

/** Each compares two contenders, and has the highest ratio that meets its target. */
const CASES = {
  oci: ["oneRoot", "baseline", 0.4],
  "oci-both": ["bothRoots", "baseline", 0.55],
  floor: ["oneRoot", "floor"],
  squashfs: ["squashfs", "unsquashfs", 1.6],
  "squashfs-floor": ["squashfs", "unsquashfsTwice"],
  throttled: ["throttled", "download", 1.15],
  scale: ["tenfold", "oneRoot", 12],
  "scale-floor": ["floorTenfold", "floor"],
  validate: ["validate", "node", 4],
};

const { values: options, positionals } = parseArgs({
  options: { runs: { type: "string", default: "5" }, chart: { type: "string" } },
  allowPositionals: true,
});
const chosen = positionals.length > 0 ? positionals : Object.keys(CASES);
if (!chosen.every((name) => name in CASES)) {
  throw new Error(`the cases are ${Object.keys(CASES).join(", ")}`);
}

const { work, loops, format, install } = makeTargets();
const port = await startRegistry(join(IMAGE, "registry"), work);
const image = (tag, at = port) => `127.0.0.1:${at}/debian:${tag}`;
for (const tag of chosen.includes("scale") ? [1, 10] : [1]) {
  await push(`${IMAGE}/layout:${tag}`, image(tag));
}
const accept = { accept: "application/vnd.oci.image.manifest.v1+json" };
const { layers } = await (
  await fetch(`http://127.0.0.1:${port}/v2/debian/manifests/1`, { headers: accept })
).json();
const compressed = layers.reduce((sum, { size }) => sum + size, 0);
const slowPort = await throttle(port, compressed / DOWNLOAD_SECONDS);
const tars = readdirSync(IMAGE)
  .filter((name) => name.endsWith(".tar"))
  .map((name) => join(IMAGE, name));

/** Like the installer, the others mount, write, sync and unmount within their time. */
const onRoots = (count, script, ...args) =>
  sh(
    `roots=(${["/mnt/a", "/mnt/b"].slice(0, count).join(" ")}); devices=(${loops.join(" ")})
     for index in "\${!roots[@]}"; do mount --mkdir "\${devices[index]}" "\${roots[index]}"; done
     ${script}
     sync --file-system "\${roots[@]}"; umount --recursive "\${roots[@]}"`,
    ...args,
  );

const frontEnd = join(process.env.INSTALLER_CORPUS ?? "", "front-end/whole-disk.json");
const recipe = existsSync(frontEnd) ? frontEnd : join(PROJECT, "recipes/thin-encrypted-uefi.json");
const squashfs = join(IMAGE, "root.squashfs");
const unsquashfs = 'unsquashfs -force -quiet -no-progress -dest /mnt/a "$1"';

const untar = (folder) =>
  `for layer; do tar --extract --xattrs --xattrs-include='*' --file "$layer" --directory ${folder}; done`;

const CONTENDERS = {
  baseline: {
    title: "podman pull and rsync, one root",
    run: () =>
      onRoots(
        1,
        `podman() { command podman --root /mnt/a/var/storage --runroot /mnt/podman --storage-driver overlay "$@"; }
         podman pull --quiet --tls-verify=false "$1"
         rsync -axHAX --numeric-ids "$(podman image mount "$1")/" /mnt/a/
         podman image unmount "$1"`,
        image(1),
      ),
  },
  oneRoot: { title: "installer, OCI, one root", isOurs: true, run: () => install("oci", image(1), 1) },
  bothRoots: { title: "installer, OCI, both roots", isOurs: true, run: () => install("oci", image(1), 2) },
  floor: {
    title: "GNU tar, uncompressed, one root",
    run: () => onRoots(1, untar("/mnt/a"), ...tars),
  },
  unsquashfs: { title: "unsquashfs, one root", run: () => onRoots(1, unsquashfs, squashfs) },
  unsquashfsTwice: {
    title: "Two unsquashfs at once, both roots",
    run: () => onRoots(2, `${unsquashfs} & ${unsquashfs.replace("/mnt/a", "/mnt/b")}; wait $!`, squashfs),
  },
  squashfs: {
    title: "installer, squashfs, both roots",
    isOurs: true,
    run: () => install("unsquashfs", squashfs, 2),
  },
  download: {
    title: "curl, throttled",
    isLong: true,
    run: () =>
      measure([
        "curl",
        "--silent",
        "--fail",
        ...layers.map(({ digest }) => `http://127.0.0.1:${slowPort}/v2/debian/blobs/${digest}`),
      ]),
  },
  throttled: {
    title: "installer, throttled, both roots",
    isOurs: true,
    isLong: true,
    run: () => install("oci", image(1, slowPort), 2),
  },
  tenfold: {
    title: "installer, ten times the image",
    isOurs: true,
    isLong: true,
    run: () => install("oci", image(10), 1),
  },
  floorTenfold: {
    title: "GNU tar, ten times the image",
    isLong: true,
    run: () =>
      onRoots(1, `for copy in {1..10}; do mkdir /mnt/a/$copy; ${untar("/mnt/a/$copy")}; done`, ...tars),
  },
  node: {
    title: "node -e 0",
    isQuick: true,
    run: () => measure([process.execPath, "-e", "0"], { sampleMs: 1000 }),
  },
  validate: {
    title: "installer validate",
    isQuick: true,
    run: () => measure([...INSTALLER, "validate", recipe], { sampleMs: 1000 }),
  },
};

const entered = Object.entries(CONTENDERS).filter(([name]) =>
  chosen.some((key) => CASES[key].includes(name)),
);
const runs = Number(options.runs);
for (let round = 0; round < runs; round++) {
  // In turns, so that a busy minute falls on all alike.
  for (const [, contender] of entered.filter(([, { isLong }]) => !isLong || round < Math.max(1, runs >> 1))) {
    if (!contender.isQuick) {
      await format();
    }
    contender.results ??= [];
    for (let repeat = 0; repeat < (contender.isQuick ? 10 : 1); repeat++) {
      contender.results.push(await contender.run());
    }
    console.error(`${contender.title}: ${contender.results.at(-1).seconds.toFixed(2)} s`);
  }
}

const unpacked = tars.reduce((sum, path) => sum + statSync(path).size, 0);
console.log(`\n${MACHINE}`);
console.log(
  `${Math.round(unpacked / MB)} MB, ${readFileSync(join(IMAGE, "entries"), "utf8").trim()} entries, ${Math.round(compressed / MB)} MB in ${layers.length} gzip layers\n`,
);
for (const [, contender] of entered) {
  const times = contender.results.map(({ seconds }) => seconds);
  const memory = Math.max(...contender.results.map((result) => result.memory));
  contender.seconds = median(times);
  const peak = contender.isQuick
    ? ""
    : `${Math.round(memory / MB)} MB${contender.isOurs && memory > MOST_MEMORY ? " MISSED" : ""}`;
  console.log(
    `${contender.title.padEnd(36)}${contender.seconds.toFixed(3).padStart(7)} s  ${spread(times).padEnd(28)}${peak}`,
  );
}
console.log();
for (const name of chosen) {
  const [ours, other, most] = CASES[name];
  const ratio = CONTENDERS[ours].seconds / CONTENDERS[other].seconds;
  console.log(
    `${name.padEnd(15)}${ratio.toFixed(2).padStart(6)} of ${CONTENDERS[other].title.padEnd(36)}${most ? verdict(ratio, most) : ""}`,
  );
}
if (options.chart) {
  writeFileSync(
    options.chart,
    chart(entered.map(([, row]) => row).filter(({ isLong, isQuick }) => !isLong && !isQuick)),
  );
}
process.exit();
