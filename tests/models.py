"""Real small models for the tests: the demo's, and random ones of other architectures."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from merge_service.demo import JOB_FILE
from workers.plan import MergePlan, QuestionPlan, Source, TaskPlan
from workers.spec import TableTask
from workers.tables import read_table

DEMO = JOB_FILE.parent
DEMO_MODELS = [DEMO / "models" / n for n in ("base", "english-add", "english-multiply", "japanese")]


def demo_weights(*per_finetune):
    return [[weight] * 7 for weight in per_finetune]


def demo_rows(count, name="train.jsonl"):
    return [json.loads(line) for line in (DEMO / name).read_text().splitlines()[:count]]


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows))
    return str(path)


def load(folder, dtype=torch.float32):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, use_kernels=False)


def make_family(folder, kind="mistral", finetunes=2, dtype=torch.float32, **settings):
    """A random base and perturbed copies of it, saved with the demo's tokenizer."""
    tokenizer = AutoTokenizer.from_pretrained(DEMO_MODELS[0])
    defaults = {
        "vocab_size": len(tokenizer),
        "hidden_size": 32,
        "intermediate_size": 48,
        "num_hidden_layers": 3,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "max_position_embeddings": 128,
        "initializer_range": 0.2,
        "pad_token_id": 0,
        "bos_token_id": 1,
        "eos_token_id": 2,
    }
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(
        AutoConfig.for_model(kind, **defaults | settings), dtype=dtype
    )
    base = [parameter.detach().clone() for parameter in model.parameters()]
    folders = [folder / name for name in ["base", *(f"finetune{k}" for k in range(finetunes))]]
    for path in folders:
        model.save_pretrained(path)
        tokenizer.save_pretrained(path)
        for parameter, original in zip(model.parameters(), base, strict=True):
            parameter.data = original + 0.05 * torch.randn_like(original)
    return folders


def merge_plan(folders, layers_per_group=1):
    keys = ["models.base", *(f"models.finetunes[{k}]" for k in range(len(folders) - 1))]
    return MergePlan(tuple(map(Source, keys, map(str, folders))), "ties", layers_per_group)


def question_plan(train, test=(), subset=8, seed=0):
    def plans(specs):
        return tuple(
            TaskPlan("task", spec, read_table("task", spec) if isinstance(spec, TableTask) else ())
            for spec in specs
        )

    return QuestionPlan(plans(train), plans(test), subset, seed)


def demo_task(name="test.jsonl", **settings):
    defaults = {"dataset": str(DEMO / name), "prompt": "{question}\n", "max_new_tokens": 16}
    return TableTask(**defaults | settings)


def random_weights(seed, finetunes, groups):
    return np.random.default_rng(seed).uniform(-0.2, 1.5, (finetunes, groups)).round(2).tolist()


def cache_as_hub_model(folder, repository, commit, ref="main"):
    """Put a model into the hub's cache, as a download would have."""
    root = Path(os.environ["HF_HOME"], "hub", "models--" + repository.replace("/", "--"))
    shutil.copytree(folder, root / "snapshots" / commit, dirs_exist_ok=True)
    (root / "refs").mkdir(exist_ok=True)
    (root / "refs" / ref).write_text(commit)


def cache_as_hub_dataset(scratch, repository, config, splits):
    """Put rows into datasets' cache under a hub id, as a download would have."""
    import datasets

    owner, name = repository.split("/")
    source = scratch / name
    source.mkdir()
    files = [{"split": split, "path": f"{split}.jsonl"} for split in splits]
    card = {"configs": [{"config_name": config, "data_files": files}]}
    (source / "README.md").write_text(f"---\n{json.dumps(card)}\n---\n")
    for split, rows in splits.items():
        write_rows(source / f"{split}.jsonl", rows)
    datasets.load_dataset(str(source), config, cache_dir=str(scratch / "cache"))
    target = Path(datasets.config.HF_DATASETS_CACHE, f"{owner}___{name}")
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(scratch / "cache" / name, target)
