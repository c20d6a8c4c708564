import json
import shutil

import pytest
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer

from tests.jobs import checked, small_job
from tests.models import DEMO_MODELS, cache_as_hub_model, load, write_rows
from workers.errors import InputError


def edit_config(**changes):
    def edit(folder):
        path = folder / "config.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | changes))

    return edit


def edit_head(change):
    def edit(folder):
        tensors = load_file(folder / "model.safetensors")
        head = change(tensors.pop("lm_head.weight"))
        save_file(tensors | head, folder / "edited")
        (folder / "edited").replace(folder / "model.safetensors")

    return edit


def truncate(folder):
    path = folder / "model.safetensors"
    path.write_bytes(path.read_bytes()[:-100])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "there is no folder"),
        (lambda folder: (folder / "config.json").unlink(), "has no config.json"),
        (lambda folder: (folder / "config.json").write_text("{"), "config.json is unusable"),
        (lambda folder: (folder / "model.safetensors").unlink(), "has no weights"),
        (truncate, "not a whole weights file"),
        (edit_config(num_hidden_layers=3), "has 3 layers and the base has 4"),
        (edit_config(tie_word_embeddings=True), "tie_word_embeddings: True"),
        (edit_config(quantization_config={"quant_method": "awq"}), "is quantized"),
        (edit_head(lambda head: {}), "lacks the tensor lm_head.weight"),
        (edit_head(lambda head: {"lm_head.weight": head[:9].clone()}), r"as \[9, 96\]"),
        (edit_head(lambda head: {"lm_head.weight": head.char()}), "quantized"),
    ],
)
def test_a_finetune_that_cannot_be_merged_is_refused_by_its_key(tmp_path, damage, message):
    damage(shutil.copytree(DEMO_MODELS[2], tmp_path / "bad"))
    finetunes = [str(DEMO_MODELS[1]), str(tmp_path / "bad")]
    with pytest.raises(InputError, match=message) as caught:
        checked(small_job(tmp_path, models={"finetunes": finetunes}))
    assert caught.value.field == "models.finetunes[1]"


def test_added_tokens_are_accepted_only_after_the_bases(tmp_path):
    model, tokenizer = load(DEMO_MODELS[1]), AutoTokenizer.from_pretrained(DEMO_MODELS[1])
    tokenizer.add_tokens(["<extra>"])
    model.resize_token_embeddings(len(tokenizer))
    model.save_pretrained(tmp_path / "more")
    tokenizer.save_pretrained(tmp_path / "more")
    job = small_job(tmp_path, models={"finetunes": [str(tmp_path / "more")]})
    assert checked(job).layout == checked(small_job(tmp_path)).layout
    tokenizer.train_new_from_iterator(["other words"], 300).save_pretrained(tmp_path / "more")
    with pytest.raises(InputError, match="numbers its tokens differently"):
        checked(job)


def test_any_edit_to_an_own_task_changes_its_fingerprint(tmp_path):
    job = small_job(tmp_path, test={"tasks": [{"task": "own", "include_path": str(tmp_path)}]})
    rows = str(tmp_path / "test.jsonl")
    task = {"task": "own", "dataset_path": "json", "dataset_kwargs": {"data_files": {"test": rows}}}
    task |= {"test_split": "test", "doc_to_text": "question", "doc_to_target": "{{answer}}"}
    edits = [
        lambda: (tmp_path / "own.yaml").write_text(json.dumps(task)),
        lambda: (tmp_path / "own.yaml").write_text(json.dumps(task | {"repeats": 2})),
        lambda: (tmp_path / "scoring.py").write_text("LENIENT = True"),
        lambda: write_rows(tmp_path / "test.jsonl", [{"question": "?", "answer": 1}]),
        lambda: None,
    ]
    seen = [(edit(), checked(job).fingerprints["test.tasks[0]"])[1] for edit in edits]
    assert (len(set(seen)), seen[-1]) == (4, seen[-2])


def test_a_base_without_a_tokenizer_is_refused(tmp_path):
    shutil.copytree(DEMO_MODELS[0], tmp_path / "base", ignore=shutil.ignore_patterns("tokenizer*"))
    with pytest.raises(InputError, match="no usable tokenizer"):
        checked(small_job(tmp_path, models={"base": str(tmp_path / "base")}))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"optimizer": {"name": "shedpol"}}, "Did you mean 'schedpol'"),
        ({"optimizer": {"name": "ovi", "clusters": 2}}, "optimizer.clusters: ovi does not use it"),
        ({"optimizer": {"name": "ccbo", "ovi_generations": 2}}, "ccbo does not use it"),
        ({"optimizer": {"clusters": 8}}, "population of at least"),
        ({"optimizer": {"init_range": [0, 3]}}, "must lie within merge.weight_range"),
        ({"merge": {"method": "tie"}}, "Did you mean 'ties'"),
        ({"models": {"base": "nobody/nothing"}}, "is not a folder, and no such model"),
        ({"budget": {"evaluations": 6}}, "one generation already takes 7"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        checked(small_job(tmp_path, **sections))


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"language": "jp"}, "fastText's codes"), ({"max_new_tokens": 512}, "context of 512")],
)
def test_a_test_task_is_checked_as_early_as_a_training_task(tmp_path, setting, message):
    job = small_job(tmp_path)
    job["test"]["tasks"][0] |= setting
    with pytest.raises(InputError, match=rf"^test.tasks\[0\].*{message}"):
        checked(job)


def test_a_hub_model_is_pinned_to_the_commit_of_its_revision(tmp_path):
    cache_as_hub_model(DEMO_MODELS[0], "tests/pinned", "a" * 40)
    cache_as_hub_model(DEMO_MODELS[1], "tests/pinned", "b" * 40, ref="tuned")
    models = {"base": "tests/pinned", "finetunes": ["tests/pinned@tuned"]}
    sources = checked(small_job(tmp_path, models=models)).merge.sources
    assert [source.revision for source in sources] == ["a" * 40, "b" * 40]


@pytest.mark.parametrize(
    ("budget", "generations"),
    [({"evaluations": 20}, 2), ({"answers": 3 * 7 * 16 + 8 * 40}, 3), ({"evaluations": 999}, 4)],
)
def test_a_budget_shortens_the_search_and_leaves_room_for_the_final_choice(
    tmp_path, budget, generations
):
    assert checked(small_job(tmp_path, budget=budget)).generations == generations
