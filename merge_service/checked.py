"""A job that has passed its check, with all that the check found out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from merge_service.results import Overview, Problem, WorkerShape
from merge_service.spec import Job
from workers.plan import MergePlan, QuestionPlan, ShownQuestion, Split, Weights

if TYPE_CHECKING:
    from workers.layout import Layout
    from workers.memory import Footprint


@dataclass(frozen=True)
class CheckedJob:
    spec: Job
    merge: MergePlan
    questions: QuestionPlan
    footprint: "Footprint"
    sizes: dict[Split, int]  # questions
    clusters: int
    generations: int  # as far as the budget of evaluations and answers allows
    fingerprints: dict[str, str]  # of each source and task, by its key in the job
    prompt: str
    shown: dict[str, list[ShownQuestion]]  # of train and of test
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
        return baseline_weights(self.finetunes, len(self.layout.groups))

    @property
    def answers(self) -> int:
        """The most that help to choose."""
        return self.evaluations * self.sizes["subset"] + 2 * self.clusters * self.sizes["train"]

    @property
    def report_answers(self) -> int:
        """The most for the rest of the result."""
        everything = sum(self.sizes.values())
        return (self.clusters + len(self.baselines)) * everything - (
            self.clusters * self.sizes["train"]
        )

    @property
    def disk_bytes(self) -> int:
        dtype = self.workers.dtype if self.workers else self.spec.models.dtype
        model = self.layout.size * (4 if dtype == "float32" else 2)
        # As text in the store: a weight, a question's score, a row's keys, and a kept answer.
        weights = len(self.finetunes) * len(self.layout.groups)
        scores = self.evaluations * (12 * weights + 4 * self.sizes["subset"] + 300)
        lengths = self.footprint.lengths
        answers = self.report_answers + self.clusters * self.sizes["train"]
        return model + scores + answers * 4 * (lengths.with_answer - lengths.prompt)

    @property
    def overview(self) -> Overview:
        return Overview(
            finetunes=self.finetunes,
            groups=list(self.layout.groups),
            dimensions=len(self.finetunes) * len(self.layout.groups),
            weight_range=self.spec.merge.weight_range,
            optimizer=self.spec.optimizer.name,
            population=self.spec.optimizer.population,
            generations=self.generations,
            clusters=self.clusters,
            questions={str(split): size for split, size in self.sizes.items()},
            answers=self.answers,
            report_answers=self.report_answers,
            prompt=self.prompt,
            workers=self.workers,
            disk_bytes=self.disk_bytes,
            warnings=list(self.warnings),
        )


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
