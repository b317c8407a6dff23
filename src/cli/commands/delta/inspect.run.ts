import { statSync } from "node:fs";
import { formatBytes } from "../../../core/sizes.ts";
import { deltaReport, type ImageReport } from "../../../delta/report.ts";
import { Host } from "../../../system/exec/host.ts";
import type { Invocation } from "../../command.ts";
import { shortDigest } from "../../display/plain-lines.ts";
import { table } from "../../display/table.ts";
import { openVerified } from "./open-verified.ts";
import type { SignerArguments } from "./options.ts";

const BAR_WIDTH = 12;
const MARKS = { full: "[F]", patch: "[P]", baseline_only: "[B]" } as const;
const LEGEND = "[F] shipped whole  [P] shipped as a patch  [B] taken from the baseline";

interface InspectArguments extends SignerArguments {
  readonly file: string;
  readonly json: boolean | undefined;
}

export async function runInspect(args: InspectArguments, invocation: Invocation): Promise<void> {
  const { output, signal } = invocation;
  const { file } = args;
  const host = new Host(output.listener, signal);
  const { report, facts } = await host.withCleanupScope(async () => {
    const delta = await openVerified(host, file, args, invocation);
    return { report: deltaReport(file, delta), facts: delta.facts };
  });
  if (args.json) {
    return output.json(report);
  }

  const size = formatBytes(statSync(file).size);
  const heading = `${file}: ${size}, in ${report.format}'s format ${facts.version}, for ${facts.platform}`;
  output.results([heading, ...report.images.flatMap(imageLines), "", LEGEND]);
}

function imageLines(image: ImageReport): string[] {
  const title = image.signatures > 0 ? `${image.name}, with its signature` : image.name;
  const body = [
    `from ${image.baseline.manifest_digest}`,
    `to   ${image.target.manifest_digest}`,
    ...layerTable(image),
    "",
    ...sizeHistogram(image),
  ];
  return ["", title, ...body.map((line) => `  ${line}`.trimEnd())];
}

function layerTable({ layers }: ImageReport): string[] {
  const row = (title: string, bytes: number, shippedBytes: number, share: number): string[] => [
    title,
    formatBytes(bytes),
    formatBytes(shippedBytes),
    bar(share),
    `${(100 * share).toFixed(1)}%`,
  ];
  const layerRows = layers.map(({ encoding, digest, target_size, archive_size, ratio = 0 }) =>
    row(`${MARKS[encoding]} ${shortDigest(digest)}`, target_size, archive_size, ratio),
  );

  const totalBytes = layers.reduce((sum, layer) => sum + layer.target_size, 0);
  const totalShippedBytes = layers.reduce((sum, layer) => sum + layer.archive_size, 0);
  const totalRow = row("All", totalBytes, totalShippedBytes, totalShippedBytes / (totalBytes || 1));
  return table([["Layer", "Size", "Shipped", "", ""], ...layerRows, totalRow], { rightAligned: [1, 2, 4] });
}

function sizeHistogram({ size_histogram: { buckets, counts } }: ImageReport): string[] {
  const highestCount = Math.max(...counts);
  const rows = buckets.map((bucket, index) => [
    bucket,
    bar((counts[index] ?? 0) / highestCount),
    String(counts[index]),
  ]);
  return table([["Layers by size"], ...rows]);
}

function bar(share: number): string {
  return "█".repeat(Math.ceil(Math.min(1, share) * BAR_WIDTH)).padEnd(BAR_WIDTH, "░");
}
