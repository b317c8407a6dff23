import { statSync } from "node:fs";
import { formatBytes } from "../../../core/sizes.ts";
import { type ImageReport, reportOn } from "../../../delta/report.ts";
import { Host } from "../../../system/exec/host.ts";
import type { SIGNER_OPTIONS } from "../../catalogue-delta.ts";
import type { Arguments, Invocation } from "../../command.ts";
import { table } from "../../display/table.ts";
import { openVerified } from "./open-verified.ts";

const BAR_WIDTH = 12;
const MARKS = { full: "[F]", patch: "[P]", baseline_only: "[B]" } as const;

const bar = (share: number): string =>
  "█".repeat(Math.ceil(Math.min(1, share) * BAR_WIDTH)).padEnd(BAR_WIDTH, "░");

export async function inspectCommand(
  file: string,
  args: Arguments<typeof SIGNER_OPTIONS> & { json?: boolean },
  invocation: Invocation,
): Promise<void> {
  const { output, signal } = invocation;
  const host = new Host(output.listener, signal);
  const [report, { version, platform }] = await host.withCleanupScope(async () => {
    const delta = await openVerified(host, file, args, invocation);
    return [reportOn(file, delta), delta.facts] as const;
  });
  if (args.json) {
    return output.json(report);
  }
  const heading = `${file}: ${formatBytes(statSync(file).size)}, in ${report.format}'s format ${version}, for ${platform}`;
  const legend = "[F] shipped whole  [P] shipped as a patch  [B] taken from the baseline";
  for (const line of [heading, ...report.images.flatMap(imageLines), "", legend]) {
    output.result(line);
  }
}

function imageLines({
  name,
  target,
  baseline,
  signatures,
  layers,
  size_histogram: { buckets, counts },
}: ImageReport): string[] {
  const rows = layers.map(({ encoding, digest, target_size, archive_size, ratio = 0 }) => [
    `${MARKS[encoding]} ${digest.slice(0, 19)}`,
    formatBytes(target_size),
    formatBytes(archive_size),
    bar(ratio),
    `${(100 * ratio).toFixed(1)}%`,
  ]);
  const sum = (member: "target_size" | "archive_size"): number =>
    layers.reduce((total, layer) => total + layer[member], 0);
  const share = sum("archive_size") / (sum("target_size") || 1);
  const total = [
    "All",
    formatBytes(sum("target_size")),
    formatBytes(sum("archive_size")),
    bar(share),
    `${(100 * share).toFixed(1)}%`,
  ];
  const body = [
    `from ${baseline.manifest_digest}`,
    `to   ${target.manifest_digest}`,
    ...table([["Layer", "Size", "Shipped", "", ""], ...rows, total], [1, 2, 4]),
    "",
    ...table([
      ["Layers by size"],
      ...buckets.map((bucket, index) => [
        bucket,
        bar((counts[index] ?? 0) / Math.max(...counts)),
        String(counts[index]),
      ]),
    ]),
  ];
  return [
    "",
    `${name}${signatures > 0 ? ", with its signature" : ""}`,
    ...body.map((line) => `  ${line}`.trimEnd()),
  ];
}
