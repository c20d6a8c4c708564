"""The search loop: ask, score, tell."""

from collections.abc import Callable
from dataclasses import dataclass

from merge_service.checked import CheckedJob
from merge_service.history import History, Member
from merge_service.scoring import Scoring
from workers.plan import Weights


@dataclass(frozen=True)
class Search:
    members: list[Member]  # of all generations
    centres: list[Weights]


def search(
    job: CheckedJob, history: History, scoring: Scoring, give_way: Callable[[], None]
) -> Search:
    """A job that was interrupted runs through this from the start, on its stored scores.

    `give_way` is called between generations, and may raise to interrupt it.
    """
    for generation in range(job.generations):
        give_way()
        if scoring.is_out_of_time(generation):
            break
        history.tell(scoring.generation(generation, history.optimizer.ask()))
    return Search(history.members, history.optimizer.centres())
