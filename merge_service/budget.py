"""How many generations a budget of evaluations and answers pays for."""

from merge_service.checked import CheckedJob
from workers.errors import Findings, InputError

_FEW_GENERATIONS = 10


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
            if at_least > 1:
                raise InputError(
                    f"budget.{name}: the {at_least} generations begun already take {least:,}."
                )
            choosing = f", {once:,} of them to choose among the optima" if once else ""
            dearer = "clusters" if once > per_generation and job.clusters > 1 else "population"
            raise InputError(
                f"budget.{name}: a search of one generation already takes {least:,}{choosing}. "
                f"Raise the budget, or lower optimizer.{dearer}."
            )
        generations = min(generations, (limit - once - gone) // per_generation)
    return max(at_least, generations)


def note_short_search(job: CheckedJob, findings: Findings) -> None:
    if job.spec.is_auto and job.generations < min(_FEW_GENERATIONS, job.spec.optimizer.generations):
        choice = job.offers * job.sizes["train"]
        choosing = f" Choosing among the optima takes {choice:,} answers." if choice else ""
        findings.add(
            f"budget: it leaves auto only {job.generations} of the {_FEW_GENERATIONS} or more "
            f"generations that it needs, at {job.spec.optimizer.population:,} candidates and "
            f"{job.sizes['subset']:,} questions.{choosing}",
            tolerated=True,
        )
