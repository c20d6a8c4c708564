"""The evolution strategy within `auto`, which was all of its first version.

Each generation is asked other questions, so no single candidate's score is trusted, and scores are
compared only within a generation. Stored jobs replay this search, so it must not change.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from merge_service.job.objectives import floors, front_offers, offer_count
from merge_service.job.space import as_points, ranges_of
from merge_service.results import ChosenBy
from merge_service.spec import Job
from merge_service.strategies.auto_sizes import size_for
from merge_service.strategies.reliability import Reliability
from merge_service.strategies.strategy import NO_CLUSTER, Strategy
from merge_service.strategy_table import Size
from workers.errors import Findings
from workers.plan import Outcome, Weights

_LONGEST_SCHEDULE = 100  # generations; a search that is ended by its hours plans far more
_LATE = 0.3  # the share of the generations whose good candidates give the further optima
_MOST_TO_CLUSTER = 1024


@dataclass(frozen=True)
class Tuning:
    """The search's constants. A pair runs from the first generation's value to the last one's."""

    fine: tuple[float, float] = (0.4, 0.2)  # the noise of each weight
    coarse: tuple[float, float] = (0.3, 0.05)  # noise that all weights of a finetune share
    sharpness: float = 3  # OVI's beta, on standardised scores that are wholly reliable
    rate: tuple[float, float] = (1.0, 0.6)
    reseeds: bool = True


class Auto(Strategy):
    """An evolution strategy with one centre, which moves towards the better candidates."""

    plans_for_budget = True
    asks_new_questions = True
    least_generations = 10
    _keys: tuple[str, ...] = ("name", "population", "generations", "init_range", "clusters")

    def __init__(
        self, job: Job, groups: int, generations: int, tuning: Tuning | None = None
    ) -> None:
        super().__init__(job, groups, generations)
        self._tuning = tuning or Tuning()
        self._schedule = min(generations, _LONGEST_SCHEDULE)
        findings = Findings()
        self._bounds, start = ranges_of(job, groups, findings)
        for key in job.optimizer.model_dump(exclude_none=True, exclude=set(self._keys)):
            findings.add(f"optimizer.{key}: auto does not use it: remove the key.")
        findings.refuse_if_any()
        self.reliability = Reliability()
        self._mean, self._told = np.random.default_rng([job.seed]).uniform(*start), 0
        self._good: deque[np.ndarray] = deque(maxlen=_MOST_TO_CLUSTER)  # above their generation's
        self._is_lost = False

    @classmethod
    def sizes(cls, job: Job) -> Size:
        return size_for(job)

    @classmethod
    def chooser(cls, job: Job, clusters: int, train_questions: int) -> ChosenBy:
        """It spends at most a tenth of its answers on choosing, unless it must weigh tasks."""
        is_dear = 10 * offer_count(job, clusters) * train_questions > (job.budget.answers or np.inf)
        must_weigh = front_offers(job) or floors(job)
        return "search" if is_dear and not must_weigh else "training set"

    @property
    def most_clusters(self) -> int:
        return min(self._job.optimizer.clusters or 4, self._job.optimizer.population)

    def learn(self, candidates: Sequence[Weights], outcomes: Sequence[Outcome]) -> list[int]:
        self.reliability.learn([outcome.question_scores for outcome in outcomes])
        return super().learn(candidates, outcomes)

    def ask(self) -> list[Weights]:
        draw, tuning = np.random.default_rng([self._job.seed, 1 + self._told]), self._tuning
        mean, (low, high) = self._mean, self._bounds
        shape = (self._job.optimizer.population, *mean.shape)
        by_finetune = (*shape[:2], 1)
        noise = self._now(tuning.fine) * draw.normal(size=shape)
        noise += self._now(tuning.coarse) * draw.normal(size=by_finetune)
        noise *= np.minimum(1, (high - low) / 2)
        if self._is_lost:
            # One weight for each finetune, from none of it to all of it.
            none, whole = np.clip(0, low, high), np.clip(1, low, high)
            return self._as_points(none + (whole - none) * draw.random(by_finetune) + noise / 2)
        return self._as_points(mean + noise)

    def tell(self, candidates: Sequence[Weights], scores: Sequence[float | None]) -> list[int]:
        worst = min(score for score in scores if score is not None)
        told = np.array([worst if score is None else score for score in scores])
        points = np.array(candidates)
        if spread := np.ptp(told):
            leads = (told - worst) / spread
            leads = (leads - leads.mean()) / leads.std()
            shares = np.exp(self._tuning.sharpness * self.reliability.share * (leads - leads.max()))
            consensus = np.tensordot(shares / shares.sum(), points, 1)
            step = self._now(self._tuning.rate) * (consensus - points.mean(axis=0))
            self._mean = np.clip(consensus if self._is_lost else self._mean + step, *self._bounds)
            self._good.extend(points[leads > 0])
        # All score nothing, or no two candidates have differed yet.
        self._is_lost = self._tuning.reseeds and not spread and (worst <= 0 or not self._good)
        self._told += 1
        return [NO_CLUSTER] * len(candidates)

    def centres(self) -> list[Weights]:
        """Return the search's centre, and then those of clusters among late good candidates."""
        late = max(1, int(_LATE * self._told))
        recent = max(self.most_clusters, late * self._job.optimizer.population // 2)
        others = _cluster_means(np.array(self._good)[-recent:], self.most_clusters - 1)
        points = self._as_points(np.array([self._mean, *others]))
        return [point for at, point in enumerate(points) if point not in points[:at]]

    def _now(self, ends: tuple[float, float]) -> float:
        """Generations beyond the schedule keep the last value."""
        done = min(1.0, self._told / max(1, self._schedule - 1))
        return float(ends[0] ** (1 - done) * ends[1] ** done)

    def _as_points(self, points: np.ndarray) -> list[Weights]:
        return as_points(self._job, np.clip(points, *self._bounds))


def _cluster_means(points: np.ndarray, count: int) -> list[np.ndarray]:
    """By k-means, from equal slices along the direction in which the points differ most."""
    if not (count := min(count, len(points))):
        return []
    flat = points.reshape(len(points), -1)
    widest = np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][0]
    labels = (flat @ widest).argsort().argsort() * count // len(flat)
    for _ in range(10):
        means = np.array([flat[labels == label].mean(axis=0) for label in np.unique(labels)])
        labels = (np.square(means).sum(axis=1) - 2 * flat @ means.T).argmin(axis=1)
    return list(means.reshape(-1, *points.shape[1:]))
