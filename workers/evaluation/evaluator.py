"""Stateful lm-eval: score whatever the live model holds, on questions that were built once."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from workers.evaluation import intervals
from workers.evaluation.lm_adapter import CutOff, Responder, transcript_key
from workers.evaluation.questions import BuiltTask, QuestionSet, build_splits
from workers.evaluation.subsets import drawn
from workers.plan import Outcome, QuestionPlan, RightAnswer, Split, Transcript

_SAMPLE_LENGTH = 200


class Evaluator:
    """Holds a job's questions, and scores the live model on any split of them."""

    def __init__(self, plan: QuestionPlan, responder: Responder) -> None:
        self.splits = build_splits(plan)
        self._responder = responder
        self._plan = plan
        self._draw = lru_cache(maxsize=2)(self._draw_anew)

    def score(
        self,
        split: Split,
        earlier: Sequence[Transcript] = (),
        turn: int = 0,
        turns: int = 1,
        keeps_right: bool = False,
    ) -> Outcome:
        """Return the tasks' weighted mean, and what it is made of. `Work` explains the rest."""
        places: list[tuple[int, int]] = []
        if split == "test":
            tasks = self.splits["test"]
        elif split == "subset":
            tasks, places = self._draw(self._plan.subset, turn, turns)
        else:
            everything = sum(task.size for task in self.splits["train"])
            tasks, places = self._draw(self._plan.reported or everything, 0, 1)
        transcript: Transcript = {}
        respond = partial(self._responder.respond, earlier=earlier, transcript=transcript)
        total_weight = sum(task.plan.spec.weight for task in tasks)
        task_scores, question_scores, responses = [], [], []
        scores, shares, bounds = [], [], []
        for task in tasks:
            task_score = 0.0
            for questions in task.sets:
                values = questions.values(respond)
                given = [value for value in values if value is not None]
                share = len(values) / task.size
                scores.append(questions.aggregate(given))
                shares.append(share * task.plan.spec.weight / total_weight)
                task_score += share * scores[-1]
                question_scores += [_question_score(questions, value) for value in values]
                responses += [question[0].resps[0] for question in questions.questions]
                if split == "test":
                    bounds.append(_interval(questions, given))
            task_scores.append(task_score)
        score = float(np.dot(shares, scores))
        if not math.isfinite(score):
            raise ArithmeticError(f"the score is {score}")
        sample = None
        right = self._right(tasks, places, question_scores, transcript) if keeps_right else ()
        if split == "subset":
            texts = (
                response[:_SAMPLE_LENGTH] for response in responses if isinstance(response, str)
            )
            sample, responses = next(texts, None), []
        return Outcome(
            sample=sample,
            score=score,
            interval=intervals.combine(scores, bounds, shares) if bounds else None,
            task_scores=tuple(task_scores),
            question_scores=tuple(question_scores),
            answers=tuple(map(_answer, responses)),
            cut_off=tuple(at for at, each in enumerate(responses) if isinstance(each, CutOff)),
            transcript=transcript if split == "subset" else {},
            task_sizes=tuple(task.size for task in tasks) if len(tasks) > 1 else (),
            right=right,
        )

    def _draw_anew(
        self, total: int, turn: int, turns: int
    ) -> tuple[list[BuiltTask], list[tuple[int, int]]]:
        """Some training questions, and for each its task's index and its own within that task."""
        train = self.splits["train"]
        hands = drawn([task.size for task in train], total, self._plan.seed, turn, turns)
        tasks = [task.only(set(hand)) for task, hand in zip(train, hands, strict=True)]
        return tasks, [(task, number) for task, hand in enumerate(hands) for number in hand]

    def _right(
        self,
        tasks: Sequence[BuiltTask],
        places: Sequence[tuple[int, int]],
        scores: Sequence[float | None],
        transcript: Transcript,
    ) -> tuple[RightAnswer, ...]:
        """The written answers that scored anything, of the tasks that learn from their own."""
        requests = (q[0] for task in tasks for each in task.sets for q in each.questions)
        found = []
        for (task, number), request, score in zip(places, requests, scores, strict=True):
            is_own = self._plan.fits[task] == "own" and request.request_type == "generate_until"
            # Where lower is better, the best score is minus zero.
            if is_own and score is not None and (score > 0 or repr(score) == "-0.0"):
                answer = transcript[transcript_key(request.args[0])]
                found.append(RightAnswer(task, number, score, answer))
        return tuple(found)


def _question_score(questions: QuestionSet, value: Any) -> float | None:
    """The metric on this question alone, where that is defined."""
    try:
        score = math.nan if value is None else questions.aggregate([value])
    except (ArithmeticError, ValueError):
        return None
    return score if math.isfinite(score) else None


def _answer(response: Any) -> str | None:
    return str(response) if isinstance(response, str) else None


def _interval(questions: QuestionSet, values: list[Any]) -> intervals.Interval:
    if questions.is_mean and all(value in (0, 1) for value in values):
        return intervals.wilson(float(sum(values)), len(values))
    return intervals.bootstrap(values, questions.aggregate)
