import { listOf } from "../../core/suggest.ts";
import type { Host } from "../../system/exec/host.ts";
import { hasTool, installedNameOf, packagesOf } from "../../system/exec/tools.ts";
import { probeFeatures } from "../probe/features.ts";
import type { PlanProblems } from "./problems.ts";

/** Reports the tools and the kernel features that the plan has found to be needed, and that this machine lacks. */
export async function checkRequirements(host: Host, problems: PlanProblems): Promise<void> {
  checkTools(problems);
  await checkFeatures(host, problems);
}

/** One error names all missing tools, so that one apt-get installs them. */
function checkTools(problems: PlanProblems): void {
  const missing = [...problems.tools].filter((tool) => !hasTool(installedNameOf(tool, hasTool))).sort();
  if (missing.length === 0) {
    return;
  }
  const packages = packagesOf(missing);
  problems.errors.push({
    category: "machine",
    message: `the recipe needs tools that are not installed: ${missing.join(", ")}`,
    hint: packages.length > 0 ? `apt-get install ${packages.join(" ")}` : undefined,
  });
}

async function checkFeatures(host: Host, problems: PlanProblems): Promise<void> {
  const { missing, uncertain } = await probeFeatures(host, [...problems.features].sort());
  if (uncertain.length > 0) {
    problems.warnings.push(`it cannot be told whether this kernel has ${listOf(uncertain, "and")}`);
  }
  if (missing.length > 0) {
    problems.errors.push({
      category: "machine",
      message: `the recipe needs what this machine lacks: ${listOf(missing, "and")}`,
      hint: "start a live system with the distribution's usual kernel and its modules",
    });
  }
}
