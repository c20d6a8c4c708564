"""From a finished search to its result: one optimum for each cluster, beside the baselines."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from merge_service.check import CheckedJob
from merge_service.results import Baseline, Optimum, Result
from merge_service.scoring import Scoring
from merge_service.search import Member, Search
from optimizers.clusters import NO_CLUSTER
from workers.errors import JobFailed
from workers.plan import Outcome, Split, Weights, Work


@dataclass(frozen=True)
class Offer:
    cluster: int
    origin: Literal["centre", "member"]
    weights: Weights


def final_answers(job: CheckedJob) -> int:
    """The most answers that `conclude` generates."""
    baselines = len(job.spec.models.finetunes) + 2
    return job.clusters * job.sizes["train"] + (job.clusters + baselines) * sum(job.sizes.values())


def conclude(job: CheckedJob, search: Search, scoring: Scoring) -> Result:
    """The whole training set chooses. Test scores are reported, and choose nothing."""
    offers = make_offers(search, job.spec.seed)
    names = finetune_names(job.spec.models.finetunes)
    baselines = baseline_weights(names, len(job.layout.groups))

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
    distinct_offers = len({json.dumps(offer.weights) for offer in offers})
    return Result(
        name=job.spec.name,
        finetunes=names,
        groups=list(job.layout.groups),
        optima=[
            Optimum(**vars(offer), selected=offer is ranked[0], **report)
            for offer, report in zip(kept, reports, strict=False)
        ],
        baselines=[
            Baseline(name=name, **report)
            for name, report in zip(baselines, reports[len(kept) :], strict=True)
        ],
        generations=evaluations // job.spec.optimizer.population,
        evaluations=evaluations,
        failed_evaluations=sum(member.score is None for member in search.members),
        answers_generated=evaluations * job.sizes["subset"] + distinct_offers * job.sizes["train"],
    )


def make_offers(search: Search, seed: int) -> list[Offer]:
    """Each cluster's centre, and its best member of any generation.

    A centre alone would not do: it lies between scored points, and may itself score nothing.
    A candidate that came from an OVI step counts as a member of the nearest cluster.
    """
    centres = np.array(search.centres)

    def cluster_of(member: Member) -> int:
        if member.cluster != NO_CLUSTER:
            return member.cluster
        return int(np.square(centres - member.weights).sum(axis=(1, 2)).argmin())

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


def finetune_names(finetunes: Sequence[str]) -> list[str]:
    """Hub ids, and the last part of each folder's path; numbered where that is not enough."""
    names = [Path(name).name if Path(name).is_absolute() else name for name in finetunes]
    taken = [*names, "base", "uniform"]
    return [f"{name} [{i}]" if taken.count(name) > 1 else name for i, name in enumerate(names)]


def baseline_weights(names: Sequence[str], groups: int) -> dict[str, Weights]:
    alone = {name: [[float(name == other)] * groups for other in names] for name in names}
    return {
        "base": [[0.0] * groups for _ in names],
        **alone,
        "uniform": [[1 / len(names)] * groups for _ in names],
    }


def _report(scoring: Scoring, merges: Sequence[Weights]) -> list[dict[str, Any]]:
    splits: tuple[Split, ...] = ("test", "subset")
    scoring.finish([Work(weights, split) for split in splits for weights in merges])
    return [_scores(*(scoring.final(Work(w, s)) for s in (*splits, "train"))) for w in merges]


def _scores(test: Outcome, subset: Outcome, train: Outcome) -> dict[str, Any]:
    return {
        "subset_score": subset.score,
        "train_score": train.score,
        "test_score": test.score,
        "test_interval": test.interval,
        "train_task_scores": train.task_scores,
        "test_task_scores": test.task_scores,
        "error": train.error or test.error or subset.error,
    }
