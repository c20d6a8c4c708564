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
from merge_service.standings import nearest, scores_of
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
    """
    offers = make_offers(search, job.spec.seed)
    offers += [Offer(o.cluster, o.origin, o.point) for o in earlier.optima] if earlier else []
    baselines = job.baselines

    scoring.progress.stage = "choosing among the optima"
    merges = [offer.weights for offer in offers] + list(baselines.values())
    scoring.finish([Work(weights, "train") for weights in merges])
    trained = [(scoring.final(Work(offer.weights, "train")), offer) for offer in offers]
    # Best first. The sort is stable, so a tie goes to the lower cluster, and to a centre.
    scores = [(outcome.score, offer) for outcome, offer in trained if outcome.score is not None]
    ranked = [offer for _, offer in sorted(scores, key=lambda pair: -pair[0])]
    if not ranked:
        raise JobFailed(f"No optimum could be scored on the training set: {trained[0][0].error}")
    best_by_cluster = {offer.cluster: offer for offer in reversed(ranked)}
    kept = [best_by_cluster[cluster] for cluster in sorted(best_by_cluster)]

    scoring.progress.stage = "testing optima and baselines"
    reports = _report(scoring, [offer.weights for offer in kept] + list(baselines.values()))
    evaluations = len(search.members)
    choosing = offers_scored(job, scoring.finalists()) * job.sizes["train"]
    return Result(
        name=job.spec.name,
        finetunes=job.finetunes,
        groups=list(job.layout.groups),
        optima=[
            Optimum(
                **vars(offer) | parted(job.spec, offer.weights),
                selected=offer is ranked[0],
                **report,
            )
            for offer, report in zip(kept, reports, strict=False)
        ],
        baselines=[
            Baseline(name=name, **report)
            for name, report in zip(baselines, reports[len(kept) :], strict=True)
        ],
        generations=evaluations // job.spec.optimizer.population,
        evaluations=evaluations,
        failed_evaluations=sum(member.score is None for member in search.members),
        answers_generated=evaluations * job.sizes["subset"] + choosing,
    )


def make_offers(search: Search, seed: int) -> list[Offer]:
    """Each cluster's centre, and its best member of any generation.

    A centre alone would not do: it lies between scored points, and may itself score nothing.
    A candidate that came from an OVI step counts as a member of the nearest cluster.
    """
    centres = np.array(search.centres)

    def cluster_of(member: Member) -> int:
        return nearest(centres, member.weights) if member.cluster is None else member.cluster

    order = np.random.default_rng(seed).permutation(len(search.members))
    shuffled = [search.members[index] for index in order]
    scored = [(member.score, member) for member in shuffled if member.score is not None]
    best = {cluster_of(member): member for _, member in sorted(scored, key=lambda pair: pair[0])}
    offers = []
    for cluster, centre in enumerate(search.centres):
        offers.append(Offer(cluster, "centre", centre))
        if cluster in best:
            offers.append(Offer(cluster, "member", best[cluster].weights))
    return offers


def offers_scored(job: CheckedJob, finalists: Sequence[Weights]) -> int:
    """A job that was given more generations has made its final choice more than once."""
    return sum(weights not in job.baselines.values() for weights in finalists)


def _report(scoring: Scoring, merges: Sequence[Weights]) -> list[dict[str, Any]]:
    splits: tuple[Split, ...] = ("test", "subset")
    scoring.finish([Work(weights, split) for split in splits for weights in merges])
    return [scores_of(*(scoring.final(Work(w, s)) for s in (*splits, "train"))) for w in merges]
