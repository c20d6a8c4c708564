"""A job that has passed its check, with all that the check found out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from merge_service.results import ChosenBy, Overview, Problem, WorkerShape
from merge_service.space import baseline_points, finetune_names, searches_density
from merge_service.spec import Job
from merge_service.tradeoffs import floors, front_offers
from workers.plan import MergePlan, QuestionPlan, ShownQuestion, Split, Weights

if TYPE_CHECKING:
    from merge_service.mergekit_yaml import Translation
    from workers.layout import Layout
    from workers.memory import Footprint


@dataclass(frozen=True)
class CheckedJob:
    spec: Job
    merge: MergePlan
    questions: QuestionPlan
    footprint: "Footprint"
    translation: "Translation"
    sizes: dict[Split, int]  # questions
    clusters: int
    generations: int  # as far as the budget of evaluations and answers allows
    fingerprints: dict[str, str]  # of each source and task, by its key in the job
    prompt: str
    shown: dict[str, list[ShownQuestion]]  # of train and of test
    chosen_by: ChosenBy  # a begun job keeps it, whatever becomes of its budget
    warnings: Sequence[Problem] = ()
    workers: WorkerShape | None = None

    def with_dtype(self, dtype: str | None) -> "CheckedJob":
        models = self.spec.models.model_copy(update={"dtype": dtype or self.spec.models.dtype})
        return replace(self, spec=self.spec.model_copy(update={"models": models}))

    @property
    def layout(self) -> "Layout":
        return self.footprint.layout

    @property
    def evaluations(self) -> int:
        return self.generations * self.spec.optimizer.population

    @property
    def finetunes(self) -> list[str]:
        return finetune_names(self.spec.models.finetunes)

    @property
    def baselines(self) -> dict[str, Weights]:
        return baseline_points(self.spec, len(self.layout.groups))

    @property
    def dimensions(self) -> int:
        return len(self.finetunes) * len(self.layout.groups) * (1 + searches_density(self.spec))

    @property
    def offers(self) -> int:
        """The most merges among which the whole training set chooses."""
        return offer_count(self.spec, self.clusters) if self.chosen_by == "training set" else 0

    @property
    def answers(self) -> int:
        """The most that help to choose."""
        return self.evaluations * self.sizes["subset"] + self.offers * self.sizes["train"]

    @property
    def report_answers(self) -> int:
        """The most for the rest of the result."""
        reported = self.offers if front_offers(self.spec) else self.clusters
        baselines = len(self.baselines) * sum(self.sizes.values())
        each = sum(self.sizes.values()) - (self.sizes["train"] if self.offers else 0)
        return baselines + reported * each

    @property
    def disk_bytes(self) -> int:
        dtype = self.workers.dtype if self.workers else self.spec.models.dtype
        model = self.layout.size * (4 if dtype == "float32" else 2)
        # As text in the store: a weight, a question's score, a row's keys, and a kept answer.
        scores = self.evaluations * (12 * self.dimensions + 4 * self.sizes["subset"] + 300)
        lengths = self.footprint.lengths
        answers = self.report_answers + self.offers * self.sizes["train"]
        answers += 2 * self.spec.optimizer.population * self.sizes["subset"]  # to draft from
        return model + scores + answers * 4 * (lengths.with_answer - lengths.prompt)

    @property
    def overview(self) -> Overview:
        return Overview(
            finetunes=self.finetunes,
            groups=list(self.layout.groups),
            dimensions=self.dimensions,
            weight_range=self.spec.merge.weight_range,
            method=self.spec.merge.method,
            density=self.spec.merge.density,
            optimizer=self.spec.optimizer.name,
            population=self.spec.optimizer.population,
            generations=self.generations,
            clusters=self.clusters,
            questions={str(split): size for split, size in self.sizes.items()},
            chosen_by=self.chosen_by,
            answers=self.answers,
            report_answers=self.report_answers,
            prompt=self.prompt,
            workers=self.workers,
            disk_bytes=self.disk_bytes,
            warnings=list(self.warnings),
        )


def offer_count(job: Job, clusters: int) -> int:
    return 2 * clusters + front_offers(job)


def chooser(job: Job, clusters: int, train_questions: int) -> ChosenBy:
    """`auto` spends no more than a tenth of its answers on choosing, unless it must weigh tasks."""
    is_dear = 10 * offer_count(job, clusters) * train_questions > (job.budget.answers or math.inf)
    must_weigh = front_offers(job) or floors(job)
    return "search" if job.is_auto and is_dear and not must_weigh else "training set"
