"""The final choice: one optimum for each cluster, and the best of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from merge_service.check.checked_job import CheckedJob
from merge_service.job.objectives import (
    front_offers,
    merit,
    spread,
    undominated,
)
from merge_service.results import Result
from merge_service.search.best_so_far import nearest
from merge_service.search.history import Member
from merge_service.search.loop import Search
from merge_service.search.score_cache import Scoring
from merge_service.spec import Job
from workers.errors import JobFailed
from workers.plan import Weights, Work


@dataclass(frozen=True)
class Offer:
    """A merge that competes to be its cluster's optimum."""

    cluster: int
    origin: Literal["centre", "member"]
    weights: Weights


@dataclass(frozen=True)
class Choice:
    """The merges that a job delivers."""

    optima: list[Offer]  # one for each cluster
    front: list[Offer]  # with several tasks, those that no other beats on all of them
    selected: Offer


def choose(job: CheckedJob, search: Search, scoring: Scoring, earlier: Result | None) -> Choice:
    """Score the offers on the whole training set, and keep the best of each cluster.

    The optima of an `earlier` result compete too, so that more generations never give less.
    If the job has no `offers`, the optima are the centres, and the first is selected.
    """
    spec = job.spec
    if job.offers:
        offers = make_offers(search, spec)
        for each in (earlier.optima + earlier.front) if earlier else []:
            offers.append(Offer(each.cluster, each.origin, each.point))
    else:
        offers = [Offer(cluster, "centre", each) for cluster, each in enumerate(search.centres)]

    scoring.progress.stage = "choosing among the optima"
    scoring.finish([Work(offer.weights, "train") for offer in offers])
    trained = [(scoring.final(Work(offer.weights, "train")), offer) for offer in offers]
    # Best first. The sort is stable, so a tie goes to the lower cluster, and to a centre.
    scored = [(outcome, offer) for outcome, offer in trained if outcome.score is not None]
    if job.offers:
        scored.sort(key=lambda pair: merit(spec, pair[0]), reverse=True)
    if not (ranked := [offer for _, offer in scored]):
        raise JobFailed(f"No optimum could be scored on the training set: {trained[0][0].error}")
    best_by_cluster = {offer.cluster: offer for offer in reversed(ranked)}
    kept = [best_by_cluster[cluster] for cluster in sorted(best_by_cluster)]
    by_task = [outcome.task_scores for outcome, _ in scored]
    front = [ranked[at] for at in undominated(by_task)] if front_offers(spec) else []

    return Choice(kept, front, selected=ranked[0])


def make_offers(search: Search, job: Job) -> list[Offer]:
    """Each cluster's centre, and its best member of any generation.

    A centre alone would not do: it lies between scored points, and may itself score nothing.
    A candidate that came from an OVI step counts as a member of the nearest cluster.
    With several tasks, members from along the subset's front follow.
    """
    centres = np.array(search.centres)

    def cluster_of(member: Member) -> int:
        return nearest(centres, member.weights) if member.cluster is None else member.cluster

    order = np.random.default_rng(job.seed).permutation(len(search.members))
    scored = [search.members[at] for at in order if search.members[at].score is not None]
    scored.sort(key=lambda member: merit(job, member.outcome))
    best = {cluster_of(member): member for member in scored}
    offers = []
    for cluster, centre in enumerate(search.centres):
        offers.append(Offer(cluster, "centre", centre))
        if cluster in best:
            offers.append(Offer(cluster, "member", best[cluster].weights))
    if most := front_offers(job):
        along = [scored[at] for at in spread([each.outcome.task_scores for each in scored], most)]
        offers += [Offer(cluster_of(member), "member", member.weights) for member in along]
    return offers


def offers_scored(job: CheckedJob, finalists: Sequence[Weights]) -> int:
    """Count the merges that the final choice has scored, over all times that it was made."""
    return sum(each not in job.baselines.values() for each in finalists) if job.offers else 0
