"""The final choice: one optimum for each cluster, and the best of them."""

from collections.abc import Sequence

import numpy as np

from merge_service.check.checked_job import CheckedJob
from merge_service.job.objectives import (
    front_offers,
    merit,
    spread,
    undominated,
)
from merge_service.results import Optimum, Result
from merge_service.search.best_so_far import nearest
from merge_service.search.halving import choose_by_halving
from merge_service.search.history import Member
from merge_service.search.loop import Search
from merge_service.search.offers import Choice, Offer
from merge_service.search.refining import refine
from merge_service.search.score_cache import Scoring
from merge_service.spec import Job
from workers.errors import JobFailed
from workers.plan import Outcome, Work


def choose(job: CheckedJob, search: Search, scoring: Scoring, earlier: Result | None) -> Choice:
    """Choose by halving if the strategy has answers for that, or else by the whole training set.

    The optima of an `earlier` result compete too, so that more generations never give less.
    """
    scoring.progress.stage = "choosing among the optima"
    before = [_as_offer(each) for each in (earlier.optima + earlier.front if earlier else [])]
    if earlier and earlier.evaluations == len(search.members):
        # This search has been chosen from. To choose again would refine the optima twice.
        distinct = [before[before.index(offer)] for offer in before]
        selected = before[before.index(_as_offer(earlier.selected))]
        return Choice(distinct[: len(earlier.optima)], distinct[len(earlier.optima) :], selected)
    if job.allowance.choice:
        delivered = [_as_offer(earlier.selected)] if earlier else []
        return choose_by_halving(job, search, scoring, delivered + before)
    if job.offers:
        offers = make_offers(search, job.spec) + before
    else:
        # The optima are the centres, and the first is selected.
        offers = [Offer(at, "centre", each) for at, each in enumerate(search.centres)]
    scored = _ranked(job, offers, scoring)
    if job.refining_examples:
        generations = len(search.members) // job.spec.optimizer.population
        refined = refine(job, _best_of_each_cluster(scored), scored, scoring, generations)
        scored = _ranked(job, offers + refined, scoring, known=len(offers))
    by_task = [outcome.task_scores for _, outcome in scored]
    front = [scored[at][0] for at in undominated(by_task)] if front_offers(job.spec) else []
    return Choice(_best_of_each_cluster(scored), front, selected=scored[0][0])


def _as_offer(optimum: Optimum) -> Offer:
    return Offer(optimum.cluster, optimum.origin, optimum.point, optimum.fitted_from)


def _ranked(
    job: CheckedJob, offers: Sequence[Offer], scoring: Scoring, known: int = 0
) -> list[tuple[Offer, Outcome]]:
    """Score the offers on the training set, but for the first `known`, and put the best first."""
    keeps_right = bool(job.refining_examples) and "own" in job.material.fits
    works = [Work(offer.weights, "train", keeps_right=keeps_right) for offer in offers]
    scoring.finish(works[known:])
    trained = list(zip(offers, map(scoring.final, works), strict=True))
    scored = [(offer, outcome) for offer, outcome in trained if outcome.score is not None]
    if not scored:
        raise JobFailed(f"No optimum could be scored on the training set: {trained[0][1].error}")
    if job.offers:
        # The sort is stable, so a tie goes to the lower cluster, and to a centre.
        scored.sort(key=lambda pair: merit(job.spec, pair[1]), reverse=True)
    return scored


def _best_of_each_cluster(ranked: Sequence[tuple[Offer, Outcome]]) -> list[Offer]:
    best = {offer.cluster: offer for offer, _ in reversed(ranked)}
    return [best[cluster] for cluster in sorted(best)]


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
