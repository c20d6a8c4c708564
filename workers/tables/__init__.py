"""Read a table of questions and reference answers, from a file or from the hub."""

import contextlib
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from workers.errors import Findings, InputError, suggest
from workers.scorers import SCORERS
from workers.spec import TableTask
from workers.tables import delimited, hub, json_rows, parquet, xlsx
from workers.tables.reading import Rows, Table, Unreadable, find_column

READERS: dict[str, Callable[[Table], Rows]] = {
    ".jsonl": json_rows.read,
    ".json": json_rows.read,
    ".csv": delimited.read,
    ".tsv": delimited.read,
    ".xlsx": xlsx.read,
    ".parquet": parquet.read,
}

_SUMS = ("total", "totals", "sum", "grand total", "合計", "総計")


def read_table(
    key: str, task: TableTask, known_as: str = "", findings: Findings | None = None
) -> tuple[tuple[str, str], ...]:
    """The table's (question, answer) pairs. Only wholly empty rows are left out.

    What had to be guessed is noted in `findings`.
    """
    return read_with_solutions(key, task, known_as, findings)[0]


def read_with_solutions(
    key: str, task: TableTask, known_as: str = "", findings: Findings | None = None
) -> tuple[tuple[tuple[str, str], ...], tuple[str, ...]]:
    """Return `read_table`'s pairs, and each row's worked solution if the table has any."""
    start, noted = f"{key}: {known_as or task.dataset}", findings or Findings()
    table = Table(task, lambda message: noted.add(f"{start} {message}", tolerated=True))
    try:
        rows = ((place, row) for place, row in _rows(key, table) if not _is_empty(row))
        read = [(_pair(place, row, task), _solution(row, task)) for place, row in rows]
        pairs = tuple(pair for pair, _ in read)
        solutions = tuple(solution for _, solution in read)
        if not pairs:
            raise Unreadable("has no rows: a task needs at least one question.")
        if (last := pairs[-1][0]).strip(" :").casefold() in _SUMS:
            raise Unreadable(
                f"ends in the row '{last}', which is a sum and no question: remove it."
            )
        if task.solution and not any(solutions):
            raise Unreadable(f"has no text in a column '{task.solution}', which `solution:` names.")
    except Unreadable as error:
        raise InputError(f"{start} {error}") from None
    except OSError as error:
        raise InputError(f"{start} cannot be read: {error.strerror}.") from None
    return pairs, solutions if any(solutions) else ()


def _rows(key: str, table: Table) -> Rows:
    path = table.path
    if not path.is_absolute():
        return hub.read(key, table)
    if not path.exists():
        raise Unreadable("does not exist. Relative paths start from the job file's folder.")
    if path.is_dir() or path.suffix.lower() not in READERS:
        raise Unreadable(f"is not a table: give a file that ends in {', '.join(READERS)}.")
    return READERS[path.suffix.lower()](table)


def _is_empty(row: Any) -> bool:
    return isinstance(row, dict) and all(value in (None, "") for value in row.values())


def _pair(place: str, row: Any, task: TableTask) -> tuple[str, str]:
    if not isinstance(row, dict):
        raise Unreadable(f"has no named columns in {place}: each row must be an object.")
    question, answer = (_cell(place, row, role, task) for role in ("question", "answer"))
    if find_column(task.question, [question]) and find_column(task.answer, [answer]):
        raise Unreadable(f"has a header among its rows, in {place}: remove it, or `columns:`.")
    if not SCORERS[task.scorer].accepts(answer):
        raise Unreadable(
            f"has the answer {answer[:40]!r} in {place}, which the scorer '{task.scorer}' cannot "
            "use: write it as a plain number such as 1234.5, or set `scorer: exact`."
        )
    return question, answer


def _solution(row: Mapping[str, Any], task: TableTask) -> str:
    """A row may lack one. A bare number is no worked solution."""
    wanted = task.solution or "solution"
    # A column of that name may be there for other reasons, and must never stop a job.
    with contextlib.suppress(Unreadable):
        column = find_column(wanted, row)
        is_answer = not task.solution and column == find_column(task.answer, row)
        text = row[column] if column else None
        if isinstance(text, str) and not _is_bare(text):
            # As the answer's column, it holds a worked solution only if that says more than a unit.
            return text.strip() if not is_answer or len(text.split()) > 3 else ""
    return ""


def _is_bare(text: str) -> bool:
    return not text.strip("0123456789.,+- \t\r\n")


def _cell(place: str, row: Mapping[str, Any], role: str, task: TableTask) -> str:
    wanted = getattr(task, role)
    column = find_column(wanted, row)
    if column is None:
        names = [name[:30] for name in row]
        raise Unreadable(
            f"has no column '{wanted}' in {place}. {suggest(wanted, names)} Name the column with "
            f"`{role}:`, or all columns of a file that has no header with `columns:`."
        )
    value = row[column]
    if isinstance(value, xlsx.Unclear):
        raise Unreadable(
            f"has as '{column}' in {place} {value.what}: enter it as text or a number."
        )
    if isinstance(value, list | dict | bytes):
        raise Unreadable(f"has a {type(value).__name__} as '{column}' in {place}: it needs text.")
    if isinstance(value, float | Decimal):
        number = Decimal(str(value))
        value = format(number, "f") if number.is_finite() and abs(number.adjusted()) < 400 else None
    if value is None or not str(value).strip():
        raise Unreadable(f"has an empty '{column}' in {place}: fill it in or remove the row.")
    return str(value)
