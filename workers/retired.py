"""Released names that we no longer use. Each is a thin call to its successor."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from workers.errors import Findings
from workers.merging import kernel
from workers.merging.coefficients import Coefficients
from workers.models.aligned_sources import AlignedSources
from workers.models.distance_check import check_distances
from workers.models.layout import Layout
from workers.plan import MergePlan, Source, TaskPlan


def judge_kinship(
    plan: MergePlan, family: AlignedSources, layout: Layout, findings: Findings
) -> None:
    check_distances(plan, family, layout, findings)


class Kernel(kernel.Kernel):
    def __call__(
        self, out: Tensor, sources: Sequence[Tensor], dials: Coefficients, start: int = 0
    ) -> None:
        super().__call__(out, sources, dials, start)


def load_tasks(plan: TaskPlan, tokenizer: Source | None) -> list[Any]:
    """Return the lm-eval tasks behind one task of a job, with their requests built."""
    from workers.evaluation.task_loading import load

    return load(plan, tokenizer).tasks
