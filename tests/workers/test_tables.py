import csv
import io
import json

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.models import cache_as_hub_dataset
from workers.errors import InputError
from workers.spec import TableTask
from workers.tables import read_table

PAIRS = (("りんごは,何個?", "2,125"), ('Say "7"\nnow', "007"))
ROWS = [{"question": question, "answer": answer} for question, answer in PAIRS]


def delimited(rows, delimiter=",", newline="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue().replace("\n", newline)


def read(folder, name, content, encoded_as="utf-8", **task):
    (folder / name).write_bytes(content.encode(encoded_as))
    return read_table("train.tasks[0]", TableTask(dataset=str(folder / name), **task))


HEADED = [("question", "answer"), *PAIRS]
FILES = {
    "a.jsonl": "".join(json.dumps(row, ensure_ascii=False) + "\r\n\n" for row in ROWS),
    "a.json": json.dumps(ROWS, indent=1),
    "lines.json": "\n".join(map(json.dumps, ROWS)),
    "a.csv": delimited(HEADED),
    "a.tsv": delimited(HEADED, "\t", "\r"),
    "excel.CSV": delimited([["Sums"], [], [" Question", "ANSWER "], *PAIRS, ["", ""]], ";", "\r\n"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_rows(tmp_path, name, encoding):
    assert read(tmp_path, name, FILES[name], encoding) == PAIRS


def test_a_legacy_encoding_is_not_guessed_but_can_be_named(tmp_path):
    with pytest.raises(InputError, match="`encoding:`"):
        read(tmp_path, "a.csv", FILES["a.csv"], "cp932")
    assert read(tmp_path, "a.csv", FILES["a.csv"], "cp932", encoding="cp932") == PAIRS


def test_numeric_columns_are_never_written_with_an_exponent(tmp_path):
    table = pyarrow.table({"q": ["a", "b"], "n": [1e-7, 2e21]})
    pyarrow.parquet.write_table(table, tmp_path / "a.parquet")
    task = TableTask(dataset=str(tmp_path / "a.parquet"), question="q", answer="n")
    assert read_table("task", task) == (("a", "0.0000001"), ("b", "2" + "0" * 21))
    assert read(tmp_path, "a.jsonl", '{"question": "a", "answer": 1e3}') == (("a", "1000"),)


CELLS = st.text('ab,;\t"\nあ\u2028 ', min_size=1).map(lambda text: f"x{text}x")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=4), st.sampled_from(",;\t"))
def test_any_cells_survive_a_round_trip(tmp_path, pairs, delimiter):
    content = delimited([("question", "answer"), *pairs], delimiter)
    assert read(tmp_path, "a.csv", content, scorer="exact") == tuple(pairs)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", "", "has no rows"),
        ("a.json", "[]", "has no rows"),
        ("a.json", '{\n"data": []\n}', "a list of rows"),
        ("a.csv", "", "has no rows"),
        ("a.csv", "question,answer\n", "has no rows"),
        ("a.csv", "questoin,answer\na,1\n", "no column 'question'.*Did you mean 'questoin'"),
        ("a.tsv", "What is 1+1?\t2\nAnd 2+2?\t4\n", "`columns:`"),
        ("a.csv", "question,answer\na,1\nb,\n", "empty 'answer' in line 3"),
        ("a.csv", "question,answer\na,2,125\n", "3 cells in line 2"),
        ("a.csv", 'question,answer\n"a,1\nb,2\n', "double quote"),
        ("a.csv", "question,answer,answer\na,1,2\n", "two columns"),
        ("a.csv", "question,answer\na,Tokyo\n", "'Tokyo' in line 2.*scorer: exact"),
        ("a.jsonl", '{"question": "a", "answer": 1}\n{"question": ', "JSON in line 2"),
        ("a.jsonl", '{"question": "a", "answer": NaN}', "empty 'answer'"),
        ("a.jsonl", '{"question": "a", "answer": [1]}', "a list"),
        ("a.jsonl", "[1, 2]", "no named columns"),
        ("a.parquet", "question", "not a Parquet file"),
        ("a.docx", "question", "not a table"),
    ],
)
def test_a_bad_table_is_refused_with_the_place_and_the_remedy(tmp_path, name, content, message):
    with pytest.raises(InputError, match=rf"^train\.tasks\[0\]: .*{message}"):
        read(tmp_path, name, content)


def test_a_hub_dataset_is_read_by_config_and_split(tmp_path):
    cache_as_hub_dataset(tmp_path, "tests/sums", "ja", {"train": ROWS[:1], "test": ROWS})
    assert read_table("task", TableTask(dataset="tests/sums", config="ja", split="test")) == PAIRS
    with pytest.raises(InputError, match="choose one with `split:`"):
        read_table("task", TableTask(dataset="tests/sums", config="ja"))
    with pytest.raises(InputError, match="cannot be loaded from the hub"):
        read_table("task", TableTask(dataset="tests/absent"))


def test_mgsm_is_read_as_published(published_data):
    task = TableTask(dataset=str(published_data / "mgsm_ja.tsv"), columns=["question", "answer"])
    rows = read_table("task", task)
    assert (len(rows), rows[0][1]) == (250, "18")
