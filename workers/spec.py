"""The parts of a job file that describe tasks."""

import codecs
import difflib
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from workers.errors import suggest
from workers.scorers import SCORERS

Text = Annotated[str, Field(min_length=1, max_length=1000, pattern=r"^[^\x00]*$")]
Prose = Annotated[str, Field(min_length=1, max_length=200_000)]


class Section(BaseModel):
    """A part of a job file. An unknown key is an error that names the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                name = str(key)[:60].encode(errors="replace").decode()
                meant = difflib.get_close_matches(name, cls.model_fields, n=1)
                context = {"key": name, "hint": suggest(name, cls.model_fields), "meant": meant}
                raise PydanticCustomError("unknown_key", "unknown key. {hint}", context)
        return data


class _Task(Section):
    """What both forms of task have."""

    chat_template: bool = False
    system: Prose | None = None
    truncate: bool = False
    weight: float = Field(1.0, gt=0)
    floor: float | None = None


class Example(Section):
    """A question and its answer, shown to the model before the real question."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    question: Prose
    answer: Prose


class TableTask(_Task):
    """A table of questions and reference answers, with a prompt and a scorer."""

    dataset: Text
    config: Text | None = None
    split: Text | None = None
    sheet: Text | None = None
    columns: list[Text] | None = None
    encoding: Text | None = None
    question: Text = "question"
    answer: Text = "answer"
    solution: Text | None = None
    prompt: Prose = "{question}"
    examples: list[Example] = []
    scorer: Text = "number"
    language: Text | None = None
    stop: list[Text] | None = None
    max_new_tokens: int = Field(256, ge=1)

    @property
    def stops(self) -> list[str]:
        """By default, the start of a new question: the prompt's last line before {question}."""
        if self.stop is not None or self.chat_template:
            return self.stop or []
        lead = self.prompt.partition("{question}")[0].rstrip().rpartition("\n")[2]
        # A rule, a bullet or ### may well stand in an answer.
        return [f"\n{lead}"] if any(character.isalpha() for character in lead) else []

    @field_validator("prompt")
    @classmethod
    def _holds_the_question(cls, prompt: str) -> str:
        if "{question}" not in prompt:
            raise ValueError("it must contain {question}, where each question is put.")
        return prompt

    @field_validator("scorer")
    @classmethod
    def _is_a_scorer(cls, scorer: str) -> str:
        if scorer not in SCORERS:
            raise ValueError(f"there is no scorer '{scorer}'. {suggest(scorer, SCORERS)}")
        return scorer

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(codecs.lookup(encoding or "utf-8").name)
        except LookupError:
            raise ValueError(f"there is no encoding '{encoding}'. Try cp932 or cp1252.") from None
        return encoding


class NamedTask(_Task):
    """An lm-eval task, group or tag, by name."""

    task: Text
    include_path: Text | None = None
    metric: Text | None = None
    filter: Text | None = None
    num_fewshot: int | None = Field(None, ge=0, le=1000)
    max_new_tokens: int | None = Field(None, ge=1)


def _form(task: Any) -> str:
    if isinstance(task, dict):
        # A misspelt `task` should be reported as that, not as an unknown key of a table.
        named = difflib.get_close_matches("task", [str(key) for key in task], cutoff=0.7)
        return "<named>" if "task" in task or (named and "dataset" not in task) else "<table>"
    return "<named>" if isinstance(task, NamedTask) else "<table>"


Task = Annotated[
    Annotated[TableTask, Tag("<table>")] | Annotated[NamedTask, Tag("<named>")],
    Discriminator(_form),
]
