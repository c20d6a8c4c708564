"""How many generations a budget of evaluations and answers pays for."""

from merge_service.checked import CheckedJob
from workers.errors import InputError


def affordable_generations(job: CheckedJob, at_least: int = 1, spent: int = 0) -> int:
    """It keeps back the answers of the final choice, and `spent` for earlier such choices."""
    budget, population = job.spec.budget, job.spec.optimizer.population
    final_choice = job.offers * job.sizes["train"]
    costs = [
        ("evaluations", budget.evaluations, population, 0, 0),
        ("answers", budget.answers, population * job.sizes["subset"], final_choice, spent),
    ]
    generations = job.spec.optimizer.generations
    for name, limit, per_generation, once, gone in costs:
        if limit is None or not per_generation:
            continue
        if limit < (least := at_least * per_generation + once):
            raise InputError(
                f"budget.{name}: a search of one generation already takes {least:,}. Raise the "
                "budget or lower optimizer.population."
                if at_least == 1
                else f"budget.{name}: the {at_least} generations begun already take {least:,}."
            )
        generations = min(generations, (limit - once - gone) // per_generation)
    return max(at_least, generations)
