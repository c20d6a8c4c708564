"""Turn the lessons that the coordinator names into tokens to learn."""

from collections.abc import Sequence

from lm_eval.api.instance import Instance

from workers.engine.learning import Example
from workers.evaluation.lm_adapter import Responder
from workers.evaluation.questions import BuiltTask
from workers.evaluation.references import Reference, references
from workers.plan import Lesson


class Lessons:
    """Finds a lesson's question among the training tasks, and poses it as scoring does."""

    def __init__(self, train: Sequence[BuiltTask], responder: Responder) -> None:
        self._train = train
        self._responder = responder
        self._requests: list[list[Instance]] = [
            [question[0] for each in task.sets for question in each.questions] for task in train
        ]
        self._references: dict[int, list[Reference | None]] = {}

    def example(self, lesson: Lesson) -> Example:
        if lesson.answer is not None:
            request = self._requests[lesson.task][lesson.question]
            return self._responder.example(request, answer=lesson.answer)
        if lesson.task not in self._references:
            self._references[lesson.task] = references(self._train[lesson.task])
        reference = self._references[lesson.task][lesson.question]
        if reference is None:
            raise ValueError(f"question {lesson.question + 1} has no reference to learn")
        request, text = reference
        is_reply = self._train[lesson.task].plan.spec.chat_template
        if is_reply and request.request_type == "generate_until":
            text = self._responder.space_before_reply + text
        return self._responder.example(request, text)
