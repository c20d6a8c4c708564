"""The jobs that are timed. Each is a short, real search."""

import json
import re
import sys
from pathlib import Path
from typing import Any

import yaml

from merge_service.demo import JOB_FILE
from merge_service.job_file import load_job

sys.path.append(str(Path(__file__).parents[1]))
from smollm2 import PROMPT, make_real_family

Spec = dict[str, Any]
QUESTIONS = 32


def demo(folder: Path, gsm8k: Path | None) -> Spec:
    return load_job(JOB_FILE).model_dump() | {"test": {}}


def written(folder: Path, gsm8k: Path, questions: int = QUESTIONS, tokens: int = 192) -> Spec:
    table = _write_rows(folder / f"written-{questions}.jsonl", _rows(gsm8k, questions))
    task = {"dataset": table, "prompt": PROMPT, "stop": ["\nQuestion:"], "max_new_tokens": tokens}
    return _on_smollm2(folder, gsm8k, task, questions, generations=3)


def choices(folder: Path, gsm8k: Path) -> Spec:
    """Which of four sentences states the result."""
    rows = _rows(gsm8k, QUESTIONS)
    for number, row in enumerate(rows):
        result = int(row["answer"].rpartition("####")[2].replace(",", ""))
        row["label"] = number % 4
        row["choices"] = [f"It comes to {result + k - row['label']}." for k in range(4)]
    task = {"output_type": "multiple_choice", "doc_to_choice": "choices", "doc_to_target": "label"}
    return _likelihood(folder, gsm8k, "choices", rows, task | {"metric_list": [{"metric": "acc"}]})


def solutions(folder: Path, gsm8k: Path) -> Spec:
    """The likelihood of the worked solution. No two requests share a context."""
    rows = _rows(gsm8k, QUESTIONS)
    for row in rows:
        row["answer"] = " " + re.sub("<<.*?>>", "", row["answer"])
    metric = {"metric": "perplexity", "aggregation": "mean", "higher_is_better": True}
    task = {"output_type": "loglikelihood", "doc_to_target": "answer", "metric_list": [metric]}
    return _likelihood(folder, gsm8k, "solutions", rows, task)


def write_task(folder: Path, name: str, rows: list[dict[str, Any]], task: Spec) -> str:
    """An lm-eval task in a folder of its own. Its rows have a `prompt`."""
    (folder := folder / name).mkdir(exist_ok=True)
    files = {"data_files": {"test": _write_rows(folder / "rows.jsonl", rows)}}
    data = {"dataset_path": "json", "dataset_kwargs": files, "test_split": "test"}
    definition = {"task": name, **data, "doc_to_text": "prompt", **task}
    (folder / "task.yaml").write_text(yaml.safe_dump(definition))
    return str(folder)


def _likelihood(folder: Path, gsm8k: Path, name: str, rows: list[Spec], task: Spec) -> Spec:
    rows = [row | {"prompt": PROMPT.format(**row)} for row in rows]
    named = {"task": name, "include_path": write_task(folder, name, rows, task)}
    return _on_smollm2(folder, gsm8k, named, QUESTIONS, generations=1)


def _on_smollm2(folder: Path, gsm8k: Path, task: Spec, subset: int, generations: int) -> Spec:
    base, *finetunes = map(str, make_real_family(folder, gsm8k))
    return {
        "models": {"base": base, "finetunes": finetunes},
        "optimizer": {"name": "ovi", "population": 4, "generations": generations},
        "train": {"subset": subset, "tasks": [task]},
    }


def _rows(gsm8k: Path, count: int) -> list[dict[str, Any]]:
    return list(map(json.loads, gsm8k.read_text(encoding="utf-8").splitlines()[:count]))


def _write_rows(path: Path, rows: list[dict[str, Any]]) -> str:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)
