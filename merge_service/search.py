"""The search loop: ask, score, tell."""

from dataclasses import dataclass

from merge_service.check import CheckedJob
from merge_service.optimizer import Optimizer
from merge_service.scoring import Scoring
from workers.plan import Weights


@dataclass(frozen=True)
class Member:
    weights: Weights
    score: float | None
    cluster: int


@dataclass(frozen=True)
class Search:
    members: list[Member]  # of all generations
    centres: list[Weights]


def search(job: CheckedJob, scoring: Scoring) -> Search:
    """A job that was interrupted runs through this from the start, on its stored scores."""
    optimizer = Optimizer(job.spec, len(job.layout.groups), job.generations)
    members: list[Member] = []
    for generation in range(job.generations):
        if scoring.is_out_of_time(generation):
            scoring.progress.skip((job.evaluations - len(members)) * job.sizes["subset"])
            break
        candidates = scoring.generation(generation, optimizer.ask())
        weights = [candidate.weights for candidate in candidates]
        scores = [candidate.outcome.score for candidate in candidates]
        members += map(Member, weights, scores, optimizer.tell(weights, scores))
    return Search(members, optimizer.centres())
