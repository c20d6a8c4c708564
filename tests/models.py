"""Real small models for the tests: the demo's, and random ones of other architectures."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from merge_service.demo import JOB_FILE
from workers.merging.merger import Merger
from workers.models.layout import empty_model
from workers.models.locate import locate
from workers.models.merged_config import merged_config
from workers.plan import Grouping, MergePlan, QuestionPlan, TaskPlan
from workers.spec import TableTask
from workers.tables import read_content

DEMO = JOB_FILE.parent
DEMO_MODELS = [DEMO / "models" / n for n in ("base", "english-add", "english-multiply", "japanese")]
ARCHITECTURES = {
    "mistral": {},
    "llama": {"tie_word_embeddings": True},
    "qwen2": {},
    "qwen3": {"head_dim": 8},
    "gemma2": {"head_dim": 8},
    "gemma3_text": {"head_dim": 8},
    "phi3": {},
    "gpt2": {},
    "gpt_neox": {},
    "mixtral": {"num_local_experts": 11},
}


def demo_weights(*per_finetune):
    return [[weight] * 7 for weight in per_finetune]


def demo_rows(count, name="train.jsonl"):
    return [json.loads(line) for line in (DEMO / name).read_text().splitlines()[:count]]


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows))
    return str(path)


def load(folder, dtype=torch.float32):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, use_kernels=False)


def random_model(kind="mistral", dtype=torch.float32, **settings):
    """It has the demo's vocabulary."""
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4}
    defaults = sizes | {
        "vocab_size": json.loads((DEMO_MODELS[0] / "config.json").read_text())["vocab_size"],
        "num_hidden_layers": 3,
        "num_key_value_heads": 2,
        "max_position_embeddings": 128,
        "initializer_range": 0.2,
        "pad_token_id": 0,
        "bos_token_id": 1,
        "eos_token_id": 2,
    }
    settings = defaults | settings
    if kind == "gemma3":
        vision = sizes | {"num_hidden_layers": 1, "image_size": 8, "patch_size": 4}
        settings = {"text_config": settings, "vision_config": vision, "mm_tokens_per_image": 4}
    torch.manual_seed(0)
    config = AutoConfig.for_model(kind, **settings)
    return AutoModelForCausalLM.from_config(config, dtype=dtype).eval()


def make_family(folder, kind="mistral", finetunes=2, dtype=torch.float32, **settings):
    """A random base and perturbed copies of it, saved with the demo's tokenizer."""
    tokenizer = AutoTokenizer.from_pretrained(DEMO_MODELS[0])
    model = random_model(kind, dtype, **settings)
    base = [parameter.detach().clone() for parameter in model.parameters()]
    folders = [folder / name for name in ["base", *(f"finetune{k}" for k in range(finetunes))]]
    for path in folders:
        model.save_pretrained(path)
        tokenizer.save_pretrained(path)
        for parameter, original in zip(model.parameters(), base, strict=True):
            parameter.data = original + 0.05 * torch.randn_like(original)
    return folders


def merge_plan(folders, layers_per_group=1, method="ties", split_attention=False, **settings):
    keys = ["models.base", *(f"models.finetunes[{k}]" for k in range(len(folders) - 1))]
    sources = tuple(map(locate, keys, map(str, folders)))
    return MergePlan(sources, method, Grouping(layers_per_group, split_attention), **settings)


def merger_for(folders, dtype="float32", options=None, **plan):
    plan = merge_plan(folders, **plan)
    model = empty_model(merged_config(plan), dtype, "cpu")
    return model, Merger(model, plan, **options or {})


def merged_with(folders, *per_finetune, **settings):
    """The live model, with one weight for each finetune."""
    model, merger = merger_for(folders, **settings)
    merger.merge([[[weight] * len(merger.layout.groups) for weight in per_finetune]])
    return model


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_tensors(folder, change):
    save_file(change(load_file(folder / "model.safetensors")), folder / "edited", {"format": "pt"})
    (folder / "edited").replace(folder / "model.safetensors")


def task_plan(spec):
    table = read_content("task", spec) if isinstance(spec, TableTask) else None
    return TaskPlan("task", spec, table.pairs if table else (), table)


def question_plan(train, test=(), subset=8, seed=0, tokenizer=None):
    def plans(specs):
        return tuple(map(task_plan, specs))

    return QuestionPlan(plans(train), plans(test), subset, seed, tokenizer)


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
