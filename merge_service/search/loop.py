"""The search loop: ask, score, tell."""

from collections.abc import Callable
from dataclasses import dataclass

from merge_service.check.checked_job import CheckedJob
from merge_service.search.history import History, Member
from merge_service.search.score_cache import Scoring
from workers.plan import Weights


@dataclass(frozen=True)
class Search:
    """What a finished search leaves for the final choice."""

    members: list[Member]  # of all generations
    centres: list[Weights]


def search(
    job: CheckedJob, history: History, scoring: Scoring, give_way: Callable[[], None]
) -> Search:
    """Run the generations. A job that was interrupted starts again, on its stored scores.

    `give_way` is called between generations, and may raise to interrupt it.
    """
    for generation in range(job.generations):
        give_way()
        if scoring.is_out_of_time(generation):
            break
        candidates = history.optimizer.ask()
        scored = scoring.generation(generation, candidates)
        history.tell(scored)
    return Search(history.members, history.optimizer.centres())
