"""Stateful lm-eval: score whatever the live model holds, on questions that were built once."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from workers.evaluation import intervals
from workers.evaluation.lm_adapter import CutOff, Responder
from workers.evaluation.questions import QuestionSet, build_splits, subset_of
from workers.plan import Outcome, QuestionPlan, Split, Transcript

_SAMPLE_LENGTH = 200


class Evaluator:
    """Holds a job's questions, and scores the live model on any split of them."""

    def __init__(self, plan: QuestionPlan, responder: Responder) -> None:
        self.splits = build_splits(plan)
        self._responder, self._plan = responder, plan
        self._turn, self._dealt = 0, self.splits["subset"]

    def score(self, split: Split, earlier: Sequence[Transcript] = (), turn: int = 0) -> Outcome:
        """The tasks' weighted mean, and what it is made of."""
        if split == "subset" and turn != self._turn:
            self._turn, self._dealt = turn, subset_of(self.splits["train"], self._plan, turn)
        tasks = self._dealt if split == "subset" else self.splits[split]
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
        )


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
