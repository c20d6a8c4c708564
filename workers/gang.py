"""A worker: its ranks, as Ray actors in one placement group."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from workers.actor import RemoteRank
from workers.errors import InputError, Stopped, describe
from workers.plan import Outcome, Weights, Work, WorkerPlan

_POLL_SECONDS = 0.25


class WorkerLost(Exception):
    """The gang is of no more use, and what it was doing must be done again."""


class Gang:
    """Each call blocks until all ranks have answered, or raises Stopped once `stop` is set."""

    def __init__(self, plan: WorkerPlan, stop: threading.Event) -> None:
        self._plan, self._stop = plan, stop
        self._group = placement_group([plan.resources] * plan.ranks, strategy="STRICT_PACK")
        self._actors: list[Any] = []

    def await_resources(self) -> None:
        self._gather([self._group.ready()])

    def load(self) -> None:
        resources = self._plan.resources
        self._actors = [
            RemoteRank.options(
                num_cpus=resources["CPU"],
                num_gpus=resources.get("GPU", 0),
                scheduling_strategy=PlacementGroupSchedulingStrategy(self._group, rank),
            ).remote()
            for rank in range(self._plan.ranks)
        ]
        self._gather([actor.load.remote(self._plan) for actor in self._actors])

    def score(self, round: Sequence[Work]) -> list[Outcome]:
        """Score as many candidates as there are ranks, or fewer."""
        return self._gather([actor.score.remote(round) for actor in self._actors])[: len(round)]

    def export(self, weights: Weights, folder: Path) -> None:
        self._gather([actor.export.remote(weights, folder) for actor in self._actors])

    def release(self) -> None:
        for actor in self._actors:
            ray.kill(actor)
        remove_placement_group(self._group)

    def _gather(self, calls: list[Any]) -> list[Any]:
        results: dict[Any, Any] = {}
        pending = calls
        try:
            while pending:
                if self._stop.is_set():
                    raise Stopped
                # One at a time: when a rank has died, the others may never answer.
                done, pending = ray.wait(pending, timeout=_POLL_SECONDS)
                results.update(zip(done, ray.get(done), strict=True))
        except RayTaskError as error:
            if isinstance(error.cause, InputError):
                raise error.cause from None
            raise WorkerLost(describe(error.cause)) from error
        except RayError as error:
            raise WorkerLost(describe(error)) from error
        return [results[call] for call in calls]
