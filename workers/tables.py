"""Read a table of questions and reference answers, from a file or from the hub."""

import codecs
import csv
import io
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from workers.errors import InputError, describe, suggest
from workers.hub_ids import split_hub_id
from workers.scorers import SCORERS
from workers.spec import TableTask

# Each row comes with its place in the file, for error messages.
Rows = Iterator[tuple[str, Any]]

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class _Unreadable(Exception):
    """The message continues a sentence that starts with the table's name."""


def read_table(key: str, task: TableTask, known_as: str = "") -> tuple[tuple[str, str], ...]:
    """The table's (question, answer) pairs. Only wholly empty rows are left out."""
    start = f"{key}: {known_as or task.dataset}"
    try:
        rows = _rows(key, task)
        pairs = tuple(_pair(place, row, task) for place, row in rows if not _is_empty(row))
        if not pairs:
            raise _Unreadable("has no rows: a task needs at least one question.")
    except _Unreadable as error:
        raise InputError(f"{start} {error}") from None
    except OSError as error:
        raise InputError(f"{start} cannot be read: {error.strerror}.") from None
    return pairs


def _rows(key: str, task: TableTask) -> Rows:
    path = Path(task.dataset)
    if not path.is_absolute():
        return _hub_rows(key, task)
    if not path.exists():
        raise _Unreadable("does not exist. Relative paths start from the job file's folder.")
    if path.is_dir() or path.suffix.lower() not in READERS:
        raise _Unreadable(f"is not a table: give a file that ends in {', '.join(READERS)}.")
    return READERS[path.suffix.lower()](path, task)


def _is_empty(row: Any) -> bool:
    return isinstance(row, dict) and all(value in (None, "") for value in row.values())


def _pair(place: str, row: Any, task: TableTask) -> tuple[str, str]:
    if not isinstance(row, dict):
        raise _Unreadable(f"has no named columns in {place}: each row must be an object.")
    question, answer = (_cell(place, row, role, task) for role in ("question", "answer"))
    if not SCORERS[task.scorer].accepts(answer):
        raise _Unreadable(
            f"has the answer {answer[:40]!r} in {place}, which the scorer '{task.scorer}' cannot "
            "use: write it as a plain number such as 1234.5, or set `scorer: exact`."
        )
    return question, answer


def _cell(place: str, row: Mapping[str, Any], role: str, task: TableTask) -> str:
    wanted = getattr(task, role)
    column = _find(wanted, row)
    if column is None:
        names = [name[:30] for name in row]
        raise _Unreadable(
            f"has no column '{wanted}' in {place}. {suggest(wanted, names)} Name the column with "
            f"`{role}:`, or all columns of a file that has no header with `columns:`."
        )
    value = row[column]
    if isinstance(value, list | dict | bytes):
        raise _Unreadable(f"has a {type(value).__name__} as '{column}' in {place}: it needs text.")
    if isinstance(value, float | Decimal):
        number = Decimal(str(value))
        value = format(number, "f") if number.is_finite() else None
    if value is None or not str(value).strip():
        raise _Unreadable(f"has an empty '{column}' in {place}: fill it in or remove the row.")
    return str(value)


def _find(wanted: str, names: Iterable[str]) -> str | None:
    """The column of that name, or else the one that differs only in case or spaces."""

    def fold(name: str) -> str:
        return "_".join(name.casefold().split())

    alike = [name for name in names if fold(name) == fold(wanted)]
    return wanted if wanted in alike else next(iter(alike), None)


def _text(path: Path, task: TableTask) -> str:
    data = path.read_bytes()
    marked = (encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark))
    encoding = next(marked, task.encoding or "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise _Unreadable(
            f"is not {encoding} text: save it as UTF-8, or name its encoding with `encoding:` "
            "(cp932 for Japanese Windows, cp1252 for Western Windows)."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse_json(text: str, first_line: int = 1) -> Any:
    try:
        return json.loads(text, parse_float=Decimal)
    except RecursionError:
        raise _Unreadable("is nested too deeply to be a table.") from None
    except json.JSONDecodeError as error:
        line = first_line + error.lineno - 1
        raise _Unreadable(f"is not valid JSON in line {line}: {error.msg}.") from None


def _jsonl_rows(path: Path, task: TableTask) -> Rows:
    # Not splitlines(): JSON strings may hold characters that it takes for line ends.
    for number, line in enumerate(_text(path, task).split("\n"), start=1):
        if line.strip():
            yield f"line {number}", _parse_json(line, number)


def _json_rows(path: Path, task: TableTask) -> Rows:
    text = _text(path, task)
    first_line = text.strip().partition("\n")[0]
    if first_line.startswith("["):
        return _numbered(_parse_json(text))
    if first_line and not first_line.rstrip().endswith("}"):
        raise _Unreadable("must hold a list of rows, or one row on each line.")
    return _jsonl_rows(path, task)


def _delimited_rows(path: Path, task: TableTask) -> Rows:
    text = _text(path, task)
    delimiters = "\t,;" if path.suffix.lower() == ".tsv" else ",;\t"
    skip, delimiter, header = _find_header(text, delimiters, task)
    if len(named := [name for name in header if name]) != len(set(named)):
        raise _Unreadable("has two columns of the same name: rename one.")
    body = "\n".join(text.split("\n")[skip:])
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, strict=True)
    try:
        for cells in reader:
            place = f"line {skip + reader.line_num}"
            if any(cell.strip() for cell in cells[len(header) :]):
                raise _Unreadable(
                    f"has {len(cells)} cells in {place} and {len(header)} columns: put cells "
                    f"that hold {delimiter!r} in double quotes."
                )
            cells = [cell.strip() for cell in cells] + [""] * len(header)
            yield place, dict(zip(header, cells, strict=False))
    except csv.Error as error:
        raise _Unreadable(
            f"cannot be read at line {skip + reader.line_num} ({error}): a cell that starts with "
            'a double quote must end with one, and write those inside it as "".'
        ) from None


def _find_header(text: str, delimiters: str, task: TableTask) -> tuple[int, str, list[str]]:
    """The number of lines before the rows, the delimiter, and the column names."""
    candidates = [
        (
            number,
            delimiter,
            [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))],
        )
        for number, line in enumerate(text.split("\n", 20)[:20], start=1)
        for delimiter in delimiters
        if line.strip() and len(line) < csv.field_size_limit()
    ]
    if task.columns:
        fitting = (delimiter for _, delimiter, row in candidates if len(row) == len(task.columns))
        return 0, next(fitting, delimiters[0]), task.columns

    def matches(candidate: tuple[int, str, list[str]]) -> int:
        return sum(_find(name, candidate[2]) is not None for name in (task.question, task.answer))

    return max(candidates, key=matches, default=(0, delimiters[0], []))


def _parquet_rows(path: Path, task: TableTask) -> Rows:
    import pyarrow.parquet

    try:
        return _numbered(pyarrow.parquet.read_table(path).to_pylist())
    except pyarrow.ArrowException as error:
        raise _Unreadable(f"is not a Parquet file ({describe(error)}).") from None


def _hub_rows(key: str, task: TableTask) -> Rows:
    import datasets

    name, revision = split_hub_id(key, task.dataset)
    try:
        # A dataset's card says where its files are, and may point at this machine's own.
        found = datasets.load_dataset_builder(name, task.config, revision=revision).config
        files = [file for files in (found.data_files or {}).values() for file in files]
        if elsewhere := [file for file in files if not file.startswith("hf://")]:
            raise ValueError(f"its card names a file outside the hub, {elsewhere[0]}")
        splits = datasets.load_dataset(name, task.config, revision=revision)
    except Exception as error:
        raise _Unreadable(
            f"is not a file, and cannot be loaded from the hub ({describe(error)})."
        ) from None
    if task.split is None and len(splits) > 1:
        raise _Unreadable(f"has the splits {', '.join(splits)}: choose one with `split:`.")
    split = task.split or next(iter(splits))
    if split not in splits:
        raise _Unreadable(f"has no split '{split}'. {suggest(split, splits)}")
    return _numbered(splits[split])


def _numbered(rows: Iterable[Any]) -> Rows:
    return ((f"row {number}", row) for number, row in enumerate(rows, start=1))


READERS: dict[str, Callable[[Path, TableTask], Rows]] = {
    ".jsonl": _json_rows,
    ".json": _json_rows,
    ".csv": _delimited_rows,
    ".tsv": _delimited_rows,
    ".parquet": _parquet_rows,
}
