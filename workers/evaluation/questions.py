"""A job's questions, built once, and the scoring of a model's responses to them."""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lm_eval.api.instance import Instance
from lm_eval.api.metrics import mean
from lm_eval.api.task import Task
from lm_eval.filters import build_filter_ensemble

from workers.errors import InputError, suggest
from workers.evaluation.subsets import drawn
from workers.evaluation.task_loading import load_tasks
from workers.plan import QuestionPlan, Source, Split, TaskPlan
from workers.spec import NamedTask

# The requests of one question: one for a generated answer, several for multiple choice.
Question = list[Instance]


@dataclass(frozen=True)
class QuestionSet:
    """Some questions of one lm-eval task, and the one metric and filter that score them."""

    task: Task
    questions: list[Question]
    metric: str
    filter: Any

    def values(self, respond: Callable[[list[Instance]], list[Any]]) -> list[Any]:
        """The metric's value for each question, or None where the task gives none."""
        requests = [request for question in self.questions for request in question]
        for kind in dict.fromkeys(request.request_type for request in requests):
            alike = [request for request in requests if request.request_type == kind]
            for request, response in zip(alike, respond(alike), strict=True):
                # Replaced, not appended to: the list still holds the last candidate's response.
                request.resps = [response] * request.repeats
        self.filter.apply(requests)
        results = [
            self.task.process_results(
                question[0].doc, [request.filtered_resps[self.filter.name] for request in question]
            )
            for question in self.questions
        ]
        if not any(self.metric in result for result in results):
            raise ValueError(
                f"{self.task.task_name} gave no '{self.metric}'. {suggest(self.metric, results[0])}"
            )
        return [result.get(self.metric) for result in results]

    def aggregate(self, values: Sequence[Any]) -> float:
        """The task's own aggregate of `values`, negated if lower is better."""
        sign = -1 if self.task.higher_is_better().get(self.metric) is False else 1
        return sign * float(self._aggregation(list(values)))

    @property
    def is_mean(self) -> bool:
        """Whether `aggregate` is the plain mean."""
        return self._aggregation is mean and self.aggregate([1.0]) == 1

    @property
    def _aggregation(self) -> Any:
        return self.task.aggregation().get(self.metric, mean)


@dataclass(frozen=True)
class BuiltTask:
    """One task of the job. A group has a set for each member, weighted by its questions."""

    plan: TaskPlan
    sets: list[QuestionSet]

    @property
    def size(self) -> int:
        return sum(len(questions.questions) for questions in self.sets)

    @property
    def fingerprint(self) -> str:
        """A hash of what is asked and expected."""
        digest = hashlib.sha256()
        for questions in self.sets:
            for question in questions.questions:
                target = questions.task.doc_to_target(question[0].doc)
                digest.update(repr(([request.args for request in question], target)).encode())
            # Of a user's own task, the definition and the functions beside it count too.
            if isinstance(self.plan.spec, NamedTask) and self.plan.spec.include_path:
                definition = Path((questions.task.config.metadata or {}).get("config_source", ""))
                for path in [definition, *sorted(definition.parent.glob("*.py"))]:
                    digest.update(path.read_bytes() if path.is_file() else b"")
        return digest.hexdigest()[:16]

    def shown(self) -> Iterator[tuple[str, str]]:
        """Each question, without a table's prompt or few-shot examples, and its reference."""
        if self.plan.rows:
            yield from self.plan.rows
            return
        for questions in self.sets:
            task = questions.task
            for question in questions.questions:
                text, target = (
                    task.doc_to_text(question[0].doc),
                    task.doc_to_target(question[0].doc),
                )
                if task.OUTPUT_TYPE == "multiple_choice":
                    choices = dict(enumerate(task.doc_to_choice(question[0].doc)))
                    text, target = (
                        choices.get(e, e) if type(e) is int else e for e in (text, target)
                    )
                yield str(text), str(target)

    def only(self, chosen: set[int]) -> "BuiltTask":
        """The task with just these questions, numbered through all its sets."""
        numbers = itertools.count()
        sets = [
            dataclasses.replace(s, questions=[q for q in s.questions if next(numbers) in chosen])
            for s in self.sets
        ]
        return BuiltTask(self.plan, [s for s in sets if s.questions])


def build_splits(plan: QuestionPlan) -> dict[Split, list[BuiltTask]]:
    """Build the job's training and test questions, and draw its subset."""
    train, test = (
        [build_task(t, plan.tokenizer) for t in tasks] for tasks in (plan.train, plan.test)
    )
    # All questions are built before the subset is drawn, as few-shot examples depend on order.
    return {"subset": subset_of(train, plan), "train": train, "test": test}


def subset_of(train: Sequence[BuiltTask], plan: QuestionPlan, turn: int = 0) -> list[BuiltTask]:
    """Draw the subset from the training questions. Each further `turn` takes the next ones."""
    hands = drawn([task.size for task in train], plan.subset, plan.seed, turn)
    return [task.only(set(hand)) for task, hand in zip(train, hands, strict=True)]


def build_task(plan: TaskPlan, tokenizer: Source | None) -> BuiltTask:
    """Load one task of a job with lm-eval, and build all its questions."""
    named = plan.spec if isinstance(plan.spec, NamedTask) else None
    sets = []
    for task in load_tasks(plan, tokenizer):
        by_question = itertools.groupby(task.instances, key=lambda request: request.doc_id)
        questions = [sorted(group, key=lambda request: request.idx) for _, group in by_question]
        filters = {f["name"]: f["filter"] for f in task.get_config("filter_list") or []}
        filters = filters or {"none": [{"function": "take_first"}]}
        metric = _choose(plan.key, "metric", named and named.metric, list(task.aggregation()))
        name = _choose(plan.key, "filter", named and named.filter, list(filters))
        steps = [
            (step["function"], {key: value for key, value in step.items() if key != "function"})
            for step in filters[name]
        ]
        sets.append(QuestionSet(task, questions, metric, build_filter_ensemble(name, steps)))
    if not (sets and all(each.questions for each in sets)):
        raise InputError(f"{plan.key}: it has no questions.")
    return BuiltTask(plan, sets)


def _choose(key: str, kind: str, wanted: Any, offered: list[str]) -> str:
    if wanted and wanted not in offered:
        raise InputError(f"{key}.{kind}: the task has no '{wanted}'. It has: {', '.join(offered)}.")
    return str(wanted or offered[0])
