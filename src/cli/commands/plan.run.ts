import { throwIfAny } from "../../core/errors.ts";
import { dryRun } from "../../engine/plan/dry-run.ts";
import { reportOf } from "../../engine/plan/report.ts";
import type { Invocation } from "../command.ts";
import { planText } from "../display/plan-text.ts";
import { EXITS } from "../exit-codes.ts";
import { loadRecipe } from "../recipe-file.ts";

export async function runPlan(
  args: { recipe: string; json: boolean | undefined },
  invocation: Invocation,
): Promise<void> {
  const { output, settings, signal } = invocation;
  const recipe = await loadRecipe(args.recipe, invocation);
  const plan = await dryRun(recipe, { listener: output.listener, signal, network: settings });

  if (args.json) {
    const problems = plan.problems.map((problem) => ({ ...problem, exitCode: EXITS[problem.category].code }));
    output.json({ ...reportOf(recipe, plan), problems });
  } else if (plan.problems.length === 0) {
    output.results(planText(plan));
  }
  for (const message of plan.warnings) {
    output.warn(message);
  }
  throwIfAny(plan.problems);
}
