"""From a finished search to its result: one optimum for each cluster, beside the baselines."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from merge_service.checked import CheckedJob
from merge_service.history import Member
from merge_service.results import Baseline, Optimum, Result
from merge_service.scoring import Scoring
from merge_service.search import Search
from merge_service.space import parted
from merge_service.spec import Job
from merge_service.standings import nearest, scores_of
from merge_service.tradeoffs import (
    front_offers,
    merit,
    spread,
    training_tasks,
    undominated,
)
from workers.errors import JobFailed
from workers.plan import Split, Weights, Work


@dataclass(frozen=True)
class Offer:
    cluster: int
    origin: Literal["centre", "member"]
    weights: Weights


def conclude(job: CheckedJob, search: Search, scoring: Scoring, earlier: Result | None) -> Result:
    """The whole training set chooses. Test scores are reported, and choose nothing.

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
    baselines = job.baselines

    scoring.progress.stage = "choosing among the optima"
    merges = [offer.weights for offer in offers] + list(baselines.values())
    scoring.finish([Work(weights, "train") for weights in merges])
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

    scoring.progress.stage = "testing optima and baselines"
    merges = [offer.weights for offer in kept + front] + list(baselines.values())
    reports = _report(scoring, merges)
    optima = [
        Optimum(**vars(offer) | parted(spec, offer.weights), selected=offer is ranked[0], **report)
        for offer, report in zip(kept + front, reports, strict=False)
    ]
    evaluations = len(search.members)
    choosing = offers_scored(job, scoring.finalists()) * job.sizes["train"]
    return Result(
        name=job.spec.name,
        finetunes=job.finetunes,
        groups=list(job.layout.groups),
        optima=optima[: len(kept)],
        baselines=[
            Baseline(name=name, **report)
            for name, report in zip(baselines, reports[len(optima) :], strict=True)
        ],
        generations=evaluations // job.spec.optimizer.population,
        evaluations=evaluations,
        failed_evaluations=sum(member.score is None for member in search.members),
        answers_generated=evaluations * job.sizes["subset"] + choosing,
        chosen_by=job.chosen_by,
        tasks=training_tasks(spec),
        front=optima[len(kept) :],
    )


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
    """A job that was given more generations has made its final choice more than once."""
    return sum(each not in job.baselines.values() for each in finalists) if job.offers else 0


def _report(scoring: Scoring, merges: Sequence[Weights]) -> list[dict[str, Any]]:
    splits: tuple[Split, ...] = ("test", "subset")
    scoring.finish([Work(weights, split) for split in splits for weights in merges])
    return [scores_of(*(scoring.final(Work(w, s)) for s in (*splits, "train"))) for w in merges]
