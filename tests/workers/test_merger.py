import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from transformers import MistralConfig

from tests.models import DEMO_MODELS, load, make_family, merge_plan, random_weights
from workers.checkpoint import Checkpoint
from workers.layout import empty_model, find_layout, model_tensors
from workers.merger import Merger
from workers.pretrained import load_config

ARCHITECTURES = {
    "mistral": {},
    "llama": {"tie_word_embeddings": True},
    "gpt2": {},
    "gpt_neox": {},
    "gemma2": {"head_dim": 8},
    "mixtral": {"num_local_experts": 11},
}


def merger_for(folders, layers_per_group=1, dtype="float32", **settings):
    plan = merge_plan(folders, layers_per_group)
    model = empty_model(load_config(plan.sources[0]), dtype, "cpu")
    return model, Merger(model, plan, **settings)


def test_mistral_7b_has_the_papers_33_weights():
    layout = find_layout(empty_model(MistralConfig()), layers_per_group=4)
    runs = [f"layers {start}-{start + 3}" for start in range(0, 32, 4)]
    assert layout.groups == ("embeddings", *runs, "final norm", "head")
    assert (3 * len(layout.groups), layout.size) == (33, 7_241_732_096)


def test_a_tied_head_has_no_group_and_the_last_run_may_be_short(tmp_path):
    _, merger = merger_for(make_family(tmp_path, "gpt2"), layers_per_group=2)
    assert merger.layout.groups == ("embeddings", "layers 0-1", "layer 2", "final norm")
    assert [s.name for s in merger.layout.slots if s.group == 0] == [
        "transformer.wte.weight",
        "transformer.wpe.weight",
    ]


@pytest.mark.parametrize("kind", ARCHITECTURES)
def test_no_weight_gives_the_base_and_weight_one_gives_that_finetune(tmp_path, kind):
    folders = make_family(tmp_path, kind, **ARCHITECTURES[kind])
    model, merger = merger_for(folders)
    tokens = torch.arange(3, 23)[None]
    for folder, weights in zip(folders, [(0, 0), (1, 0), (0, 1)], strict=True):
        merger.merge([[[weight] * len(merger.layout.groups) for weight in weights]])
        torch.testing.assert_close(
            model(tokens).logits, load(folder)(tokens).logits, atol=1e-4, rtol=1e-4
        )


def test_a_merge_is_written_in_place_from_sources_that_were_read_once(tmp_path):
    folders = make_family(tmp_path / "family")
    model, merger = merger_for(folders, bucket_bytes=1024)
    fresh, once = merger_for(folders)
    for path in (tmp_path / "family").rglob("*.safetensors"):
        with path.open("r+b") as file:
            file.write(bytes(path.stat().st_size))
    shutil.rmtree(tmp_path / "family")
    addresses = [parameter.data_ptr() for parameter in model.parameters()]
    for seed in range(5):
        merger.merge([random_weights(seed, 2, 6)])
    once.merge([random_weights(4, 2, 6)])
    assert [parameter.data_ptr() for parameter in model.parameters()] == addresses
    torch.testing.assert_close(model.state_dict(), fresh.state_dict(), atol=0, rtol=0)
    assert model.lm_head.weight.abs().sum() > 0


def test_pickled_sharded_and_padded_checkpoints_merge_like_plain_ones(tmp_path):
    folders = make_family(tmp_path)
    expected, merger = merger_for(folders)
    merger.merge([random_weights(0, 2, 6)])
    models = [load(folder) for folder in folders]
    torch.save(models[1].state_dict(), folders[1] / "pytorch_model.bin")
    models[2].resize_token_embeddings(512)
    models[2].save_pretrained(tmp_path / "sharded", max_shard_size="50KB")
    (folders[1] / "model.safetensors").unlink()
    model, merger = merger_for([*folders[:2], tmp_path / "sharded"])
    merger.merge([random_weights(0, 2, 6)])
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), atol=0, rtol=0)


def test_per_group_weights_give_mergekits_ties_element_for_element(tmp_path):
    from mergekit.config import MergeConfiguration
    from mergekit.merge import MergeOptions, run_merge

    weights = random_weights(0, 3, 5)
    tensors = ["embed_tokens", "layers.0.", "layers.1.", "layers.2.", "layers.3.", "model.norm"]
    groups = dict(zip([*tensors, "lm_head"], [0, 1, 1, 2, 2, 3, 4], strict=True))
    models = [
        {
            "model": str(folder),
            "parameters": {"weight": [{"filter": f, "value": row[g]} for f, g in groups.items()]},
        }
        for folder, row in zip(DEMO_MODELS[1:], weights, strict=True)
    ]
    config = {
        "merge_method": "ties",
        "base_model": str(DEMO_MODELS[0]),
        "models": models,
        "parameters": {"density": 1.0, "normalize": False},
        "dtype": "float32",
    }
    run_merge(MergeConfiguration.model_validate(config), str(tmp_path), MergeOptions(quiet=True))
    model, merger = merger_for(DEMO_MODELS, layers_per_group=2)
    merger.merge([weights])
    torch.testing.assert_close(model_tensors(model), model_tensors(load(tmp_path)), atol=0, rtol=0)


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 8])
def test_each_tensor_has_one_owner_and_the_shares_are_even(ranks):
    layout = find_layout(empty_model(MistralConfig()), layers_per_group=4)
    shares = layout.shares(ranks)
    assert Counter(slot for share in shares for slot in share) == Counter(layout.slots)
    assert max(sum(slot.size for slot in share) for share in shares) < 1.005 * layout.size / ranks


def test_a_rank_reads_its_own_tensors_and_no_others(monkeypatch):
    read, names = Checkpoint.read, []
    monkeypatch.setattr(
        Checkpoint, "read", lambda self, name: names.append(name) or read(self, name)
    )
    _, merger = merger_for(DEMO_MODELS, rank=1, ranks=4)
    assert Counter(names) == {slot.name: 4 for slot in merger.layout.shares(4)[1]}


GANG = """
import multiprocessing, sys, torch
from pathlib import Path
from tests.workers.test_merger import DEMO_MODELS, merger_for, random_weights
from workers.plan import RankSettings
from workers.rank import join_gang

def work(rank):
    join_gang(RankSettings(), rank, 3, Path(sys.argv[1], "meeting"))
    settings = dict(rank=rank, ranks=3, bucket_bytes=2**14, sources_on_host=True)
    model, merger = merger_for(DEMO_MODELS, dtype="bfloat16", **settings)
    for seeds in ([0, 1, 2], [3, 4], [5]):
        merger.merge([random_weights(seed, 3, 7) for seed in seeds])
    torch.save(model.state_dict(), Path(sys.argv[1], f"{rank}.pt"))
    torch.distributed.barrier()

for rank in range(3):
    multiprocessing.get_context("fork").Process(target=work, args=[rank]).start()
"""


def test_rounds_of_any_size_bring_each_rank_its_candidate_through_small_buckets(tmp_path):
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", GANG, tmp_path], cwd=root, check=True, timeout=120)
    model, merger = merger_for(DEMO_MODELS, dtype="bfloat16")
    for rank, last_seed in enumerate([5, 4, 2]):
        merger.merge([random_weights(last_seed, 3, 7)])
        held = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(held, model.state_dict(), atol=0, rtol=0)
