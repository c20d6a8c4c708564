"""Find a table's columns and its scorer."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from workers.errors import Findings, InputError
from workers.scorers import SCORERS
from workers.spec import TableTask
from workers.tables import read_cells, read_content
from workers.tables.cells import Cells
from workers.tables.reading import CHAT_COLUMNS, Table, Unreadable, fold

KEY = "--data"
# The likelier names come first. A chat's or Alpaca's columns are found by the table's reader.
_QUESTIONS = ["question", *CHAT_COLUMNS, "instruction", "problem", "prompt", "query", "input"]
_QUESTIONS += ["text", "sentence", "問題", "質問"]
_ANSWERS = ["answer", "answers", "answerkey", "target", "label", "output", "response"]
_ANSWERS += ["completion", "category", "solution", "答え", "解答", "回答"]
_CHOICES = ("choices", "options", "endings")
_CONTEXTS = ("context", "passage")
# A number that may have a sign or a short unit, or that ends a worked solution.
_NUMBER = re.compile(r"\W{0,3}\d[\d.,eE+-]*\s?\D{0,3}|.*#### .+", re.DOTALL)
_LATEX = re.compile(r"\\[a-z]{2,}|\A\s*-?\d+/\d+\s*\Z")


class _UnknownTable(Table):
    """A table whose header is the line with the most of the usual names."""

    def names_found(self, cells: Sequence[str]) -> int:
        usual = {*_QUESTIONS, *_ANSWERS}.intersection(map(fold, cells))
        return max(min(2, len(usual)), super().names_found(cells))


def read_rows(path: Path, given: dict[str, Any], findings: Findings) -> list[Cells]:
    """Read a table whose columns need not be known yet."""

    def warn(message: str) -> None:
        findings.add(f"{KEY}: {path} {message}", tolerated=True)

    try:
        return read_cells(KEY, _UnknownTable(TableTask(dataset=str(path), **given), warn))
    except Unreadable as error:
        raise InputError(f"{KEY}: {path} {error}") from None
    except OSError as error:
        raise InputError(f"{KEY}: {path} cannot be read: {error.strerror}.") from None


def find_keys(path: Path, rows: Sequence[Cells], given: dict[str, Any]) -> dict[str, Any]:
    """Return a task's keys for its columns, its prompt and its scorer. Those `given` are kept."""
    columns = list(dict.fromkeys(name for cells in rows for name in cells.row))
    question = given.get("question") or _first_of(_QUESTIONS, columns)
    answer = given.get("answer") or _first_of(_ANSWERS, columns)
    is_chat = fold(question or "") in CHAT_COLUMNS
    if not (question and (answer or is_chat)):
        raise InputError(
            f"{KEY}: {path} has the columns {', '.join(columns[:30])}. Say which to use, with "
            "--question and --answer."
        )
    keys: dict[str, Any] = {"question": question}
    if answer and not (is_chat and fold(answer) != "answer" and "answer" not in given):
        keys["answer"] = answer
    if context := _first_of(_CONTEXTS, columns):
        keys["prompt"] = f"{{{context}}}\n{{question}}"
    keys |= given
    if choices := _first_of(_CHOICES, columns):
        return keys | {"choices": choices}
    content = read_content(KEY, TableTask(dataset=str(path), scorer="exact", **keys))
    return keys | {"scorer": _scorer_for([row.answers[0] for row in content.rows])}


def _first_of(names: Sequence[str], columns: Sequence[str]) -> str | None:
    return next((column for name in names for column in columns if fold(column) == name), None)


def _scorer_for(answers: Sequence[str]) -> str:
    if all(_NUMBER.fullmatch(each) and SCORERS["number"].accepts(each) for each in answers):
        return "number"
    has_formulas = 20 * sum(bool(_LATEX.search(each)) for each in answers) > len(answers)
    return "math" if has_formulas and all(map(SCORERS["math"].accepts, answers)) else "exact"
