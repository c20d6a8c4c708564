"""The Ray actor around a rank.

Importing this module must not import torch, because a rank's GPUs are chosen after it starts.
"""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import ray

from workers.plan import Outcome, Weights, Work, WorkerPlan

if TYPE_CHECKING:
    from workers.rank import Rank


class RankActor:
    _rank: "Rank"

    def load(self, plan: WorkerPlan) -> None:
        # An lm-eval task may name its data relative to where the job was started.
        with contextlib.suppress(OSError):
            os.chdir(plan.working_folder)
        from workers.rank import Rank

        self._rank = Rank(plan.merge, plan.questions, plan.settings)

    def score(self, round: Sequence[Work]) -> Outcome | None:
        return self._rank.score(round)

    def export(self, weights: Weights, folder: Path) -> None:
        self._rank.export(weights, folder)


RemoteRank = ray.remote(RankActor)
