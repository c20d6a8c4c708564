"""A result's optima and baselines, each with its stored outcome on one split."""

from dataclasses import dataclass
from typing import Literal

from merge_service.job.baselines import baseline_points
from merge_service.results import Reply, Result
from merge_service.store import Store
from workers.plan import Outcome, Weights, Work

WholeSplit = Literal["train", "test"]


class Model(Reply):
    """An optimum, which has a cluster, or a baseline."""

    name: str
    cluster: int | None = None


@dataclass(frozen=True)
class Contender:
    """An optimum or a baseline, with its weights and its answers."""

    model: Model
    weights: Weights
    outcome: Outcome | None  # if it has been scored on the split


def contenders(store: Store, job_id: str, result: Result, split: WholeSplit) -> list[Contender]:
    """List the result's optima and then its baselines."""
    named = [
        (Model(name=f"cluster {o.cluster}", cluster=o.cluster), o.point) for o in result.optima
    ]
    baselines = baseline_points(store.jobs.get(job_id).spec, len(result.groups))
    # A stored result may name its finetunes otherwise than a new one would.
    names = ["base", *result.finetunes, "uniform"]
    named += [
        (Model(name=n), weights) for n, weights in zip(names, baselines.values(), strict=True)
    ]
    outcomes = (store.scores.final(job_id, Work(weights, split)) for _, weights in named)
    return [
        Contender(model, weights, outcome if outcome and not outcome.error else None)
        for (model, weights), outcome in zip(named, outcomes, strict=True)
    ]
