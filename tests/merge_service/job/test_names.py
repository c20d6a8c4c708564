import pytest
from hypothesis import given
from hypothesis import strategies as st

from merge_service.job.names import finetune_names, task_names
from merge_service.spec import parse_job
from merge_service.transport.prepare import prepare
from tests.jobs import small_job
from tests.models import demo_rows, write_rows
from workers.errors import Findings
from workers.spec import NamedTask, TableTask


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        (["/a/maths", "/b/japanese", "owner/name"], ["maths", "japanese", "owner/name"]),
        (["/x/intents/adapter", "/x/banking/adapter"], ["intents", "banking"]),
        (["/x/a/out/final", "/x/b/out/final", "/x/c"], ["a", "b", "c"]),
        (["/a/1/m", "/b/1/m", "/b/2/m"], ["a/1", "b/1", "2"]),
        (["/c/base", "/d/uniform"], ["c/base", "d/uniform"]),
        (["/a/m", "/a/m"], ["m [0]", "m [1]"]),
    ],
)
def test_finetunes_are_named_by_the_part_of_their_paths_that_differs(paths, names):
    assert finetune_names(paths) == names


@given(st.lists(st.lists(st.sampled_from(["a", "b", "base"]), min_size=1, max_size=4), min_size=1))
def test_no_two_baselines_share_a_name(paths):
    names = ["base", "uniform", *finetune_names(["/" + "/".join(path) for path in paths])]
    assert len(set(names)) == len(paths) + 2


def test_a_task_has_its_own_name_or_one_that_tells_it_from_the_others():
    tasks = [
        TableTask(dataset="/x/intents/train.jsonl"),
        TableTask(dataset="/x/banking/train.jsonl"),
        TableTask(dataset="/x/other/train.jsonl", name="mine"),
        *(TableTask(dataset="juletxara/mgsm", config=language) for language in ("ja", "de")),
        NamedTask(task="gsm8k"),
    ]
    expected = ["intents", "banking", "mine", "juletxara/mgsm (ja)", "juletxara/mgsm (de)", "gsm8k"]
    assert task_names(tasks) == expected


def test_uploaded_tables_keep_the_names_that_their_folders_gave_them(tmp_path):
    tasks = []
    for name in ("sums", "products"):
        (tmp_path / name).mkdir()
        tasks.append({"dataset": write_rows(tmp_path / name / "train.jsonl", demo_rows(1))})
    job = small_job(tmp_path, train={"tasks": tasks})
    sent = prepare(job, lambda path: f"upload:{hash(path)}/{path.name}", Findings())
    assert task_names(parse_job(sent).train.tasks) == ["sums", "products"]
