"""How `auto` divides a budget among candidates, questions and generations."""

import math

from merge_service import limits
from merge_service.spec import Job
from merge_service.strategy_table import Size

_SIDE_IF_FREE = 32
_GENERATIONS_FOR_HOURS = 1000
_LEAST, _MOST = 8, 256


def size_for(job: Job) -> Size:
    """Choose as many questions as candidates, and about twice as many generations as either."""
    budget, tasks = job.budget, job.train.tasks
    sizes = ((job.optimizer, "population"), (job.train, "subset"), (job.optimizer, "generations"))
    given = {key: getattr(part, key) for part, key in sizes if key in part.model_fields_set}
    side = _SIDE_IF_FREE
    if budget.answers and len(given) < len(sizes):
        left = min(budget.answers, 2**60) / math.prod(given.values())
        side = round((left / (1 if "generations" in given else 2)) ** (1 / (3 - len(given))))
    population = min(side, math.isqrt(budget.evaluations // 2)) if budget.evaluations else side
    # A floor is judged by its task's questions alone.
    per_task = _LEAST * (1 + any(task.floor is not None for task in tasks))
    generations = _GENERATIONS_FOR_HOURS if budget.hours else job.optimizer.generations
    if budget.answers or budget.evaluations:
        generations = limits.GENERATIONS  # the check cuts them to what the budget pays for
    subset = max(min(side, _MOST), per_task * len(tasks))
    return Size(min(max(_LEAST, population), _MOST), subset, generations)
