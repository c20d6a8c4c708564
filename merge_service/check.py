"""Everything that can be known about a job before any weights are loaded."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from merge_service.spec import Job
from workers import sources
from workers.errors import InputError, suggest
from workers.plan import MergePlan, QuestionPlan, Source, Split, TaskPlan
from workers.spec import TableTask, Task
from workers.tables import read_table

if TYPE_CHECKING:
    from workers.layout import Layout
    from workers.memory import Footprint

# Loading a task seeds the global generators, and building an empty model patches torch.
_ONE_AT_A_TIME = threading.Lock()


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

    def with_dtype(self, dtype: str) -> "CheckedJob":
        models = self.spec.models.model_copy(update={"dtype": dtype})
        return replace(self, spec=self.spec.model_copy(update={"models": models}))

    @property
    def layout(self) -> "Layout":
        return self.footprint.layout

    @property
    def evaluations(self) -> int:
        return self.generations * self.spec.optimizer.population


def check_job(job: Job, commits: Mapping[str, str] | None = None) -> CheckedJob:
    """Raises InputError at the first problem. The job's local paths must be absolute.

    `commits` holds hub models, by key, to where they stood when the job began.
    """
    if job.train.subset < len(job.train.tasks):
        raise InputError("train.subset: it must allow at least one question for each task.")
    train, test = _plans("train", job.train.tasks), _plans("test", job.test.tasks)
    located = tuple(
        sources.locate(key, name, (commits or {}).get(key))
        for key, name in job.models.by_key.items()
    )
    questions = QuestionPlan(train, test, job.train.subset, job.seed)
    with _ONE_AT_A_TIME:
        return _check_with_libraries(job, located, questions)


def _check_with_libraries(
    job: Job, located: tuple[Source, ...], questions: QuestionPlan
) -> CheckedJob:
    # These take seconds to import, which a misspelt path or column should not wait for.
    from merge_service.optimizer import Optimizer
    from workers.compatibility import check_sources
    from workers.layout import find_layout
    from workers.lengths import measure
    from workers.memory import Footprint
    from workers.methods import METHODS
    from workers.pretrained import load_tokenizer
    from workers.questions import build_splits

    if job.merge.method not in METHODS:
        hint = suggest(job.merge.method, METHODS)
        raise InputError(f"merge.method: there is no method '{job.merge.method}'. {hint}")
    clusters = Optimizer(job, groups=1, generations=1).most_clusters
    model, widths = check_sources(located)
    tokenizer = load_tokenizer(located[0])
    splits = build_splits(questions)
    lengths = measure(splits["train"] + splits["test"], model.config, tokenizer)
    layout = find_layout(model, job.merge.layers_per_group)
    sizes = {split: sum(task.size for task in tasks) for split, tasks in splits.items()}

    fingerprints = {source.key: str(source.fingerprint) for source in located}
    fingerprints |= {task.plan.key: task.fingerprint for task in splits["train"] + splits["test"]}
    return CheckedJob(
        spec=job,
        merge=MergePlan(located, job.merge.method, job.merge.layers_per_group),
        questions=questions,
        footprint=Footprint(model.config, layout, widths, lengths),
        sizes=sizes,
        clusters=clusters,
        generations=_affordable_generations(job, sizes, clusters),
        fingerprints=fingerprints,
    )


def _plans(section: str, tasks: Sequence[Task]) -> tuple[TaskPlan, ...]:
    keyed = ((f"{section}.tasks[{index}]", task) for index, task in enumerate(tasks))
    return tuple(
        TaskPlan(key, task, read_table(key, task) if isinstance(task, TableTask) else ())
        for key, task in keyed
    )


def _affordable_generations(job: Job, sizes: dict[Split, int], clusters: int) -> int:
    population = job.optimizer.population
    final_choice = 2 * clusters * sizes["train"]
    costs = [
        ("evaluations", job.budget.evaluations, population, 0),
        ("answers", job.budget.answers, population * sizes["subset"], final_choice),
    ]
    generations = job.optimizer.generations
    for name, budget, per_generation, once in costs:
        if budget is not None:
            if budget < per_generation + once:
                raise InputError(
                    f"budget.{name}: a search of one generation already takes "
                    f"{per_generation + once:,}. Raise the budget or lower optimizer.population."
                )
            generations = min(generations, (budget - once) // per_generation)
    return generations
