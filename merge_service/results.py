"""What the coordinator reports of a job: its status, and its result."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from workers.plan import Weights

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]


class Scores(BaseModel):
    """Higher is better. A score is null if there are no such tasks, or if `error` prevented it."""

    subset_score: float | None
    train_score: float | None
    test_score: float | None
    test_interval: tuple[float, float] | None
    train_task_scores: list[float]
    test_task_scores: list[float]
    error: str | None = None


class Optimum(Scores):
    cluster: int
    selected: bool
    origin: Literal["centre", "member"]
    weights: Weights


class Baseline(Scores):
    name: str


class Result(BaseModel):
    name: str
    finetunes: list[str]
    groups: list[str]
    optima: list[Optimum]
    baselines: list[Baseline]
    generations: int
    evaluations: int
    failed_evaluations: int
    answers_generated: int

    @property
    def selected(self) -> Optimum:
        return next(optimum for optimum in self.optima if optimum.selected)


class Status(BaseModel):
    id: str
    name: str
    state: State
    error: str | None
    created_at: datetime
    finished_at: datetime | None
    evaluations: int
    planned_evaluations: int
    best_score: float | None
    # These are known only while the job runs.
    stage: str | None = None
    progress: float | None = None
    seconds_left: float | None = None
    waiting_for: str | None = None
    # Where result.json and model/ stand on the coordinator, once the job has succeeded.
    folder: str | None = None
