import { listOf } from "../../core/suggest.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool, installedNameOf, packageOf } from "../../system/exec/tools.ts";
import { describeFeature, hasFeature } from "../probe/features.ts";
import type { PlanProblems } from "./problems.ts";

/** Reports all missing tools at once with their packages, and then all that the kernel lacks. */
export async function checkRequirements(host: Host, problems: PlanProblems): Promise<void> {
  const tools = [...problems.tools].filter((tool) => !hasTool(installedNameOf(tool, hasTool))).sort();
  if (tools.length > 0) {
    const packages = [...new Set(tools.flatMap((tool) => packageOf(tool) ?? []))];
    problems.errors.push({
      category: "machine",
      message: `the recipe needs tools that are not installed: ${tools.join(", ")}`,
      hint: packages.length > 0 ? `apt-get install ${packages.join(" ")}` : undefined,
    });
  }
  const features = [...problems.features].sort();
  const present = await Promise.all(features.map((feature) => hasFeature(host, feature)));
  const named = (answer: boolean | undefined): string =>
    listOf(features.filter((_, index) => present[index] === answer).map(describeFeature), "and");
  if (named(undefined)) {
    problems.warnings.push(`it cannot be told whether this kernel has ${named(undefined)}`);
  }
  if (named(false)) {
    problems.errors.push({
      category: "machine",
      message: `the recipe needs what this machine lacks: ${named(false)}`,
      hint: "start a live system with the distribution's usual kernel and its modules",
    });
  }
}
