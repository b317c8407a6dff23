import { throwIfAny } from "../core/errors.ts";
import { dryRun } from "../engine/dry-run.ts";
import { EXIT_CODES, type Output } from "./output.ts";
import { planText } from "./plan-text.ts";
import { plainProgress } from "./progress.ts";
import { loadRecipe } from "./recipe-file.ts";
import { cancelOnSignals } from "./signals.ts";

const FORMAT_VERSION = 1;

export async function planCommand(path: string, json: boolean, output: Output): Promise<void> {
  const recipe = await loadRecipe(path, output);
  const plan = await dryRun(recipe, { listener: plainProgress(output), signal: cancelOnSignals(recipe) });
  const ok = plan.problems.length === 0;
  if (json) {
    output.json({
      version: FORMAT_VERSION,
      ok,
      problems: plan.problems.map((problem) => ({ ...problem, exitCode: EXIT_CODES[problem.category] })),
      warnings: [...recipe.warnings, ...plan.warnings],
      before: plan.before,
      after: ok ? plan.after : undefined,
      destroys: plan.losses.map(({ device, bytes, content }) => ({
        device,
        size: bytes,
        type: content?.type,
        label: content?.label,
      })),
    });
  } else if (ok) for (const line of planText(plan)) output.result(line);
  for (const warning of plan.warnings) output.warning(warning);
  throwIfAny(plan.problems);
}
