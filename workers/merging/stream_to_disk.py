"""Write a merge to a folder with no live model, a tensor at a time."""

import json
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor
from transformers import PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion

from workers.merging.coefficients import TensorCoefficients
from workers.merging.kernel import Kernel
from workers.merging.tokenizer_files import save_tokenizer
from workers.models.aligned_sources import AlignedSources
from workers.models.layout import find_layout, model_tensors
from workers.plan import MergePlan, Weights

_LEAST_SHARD_BYTES = 2**26


def write_merge(plan: MergePlan, model: PreTrainedModel, weights: Weights, folder: Path) -> None:
    """Save the merge with the bits that a worker would give. `model` is on the meta device."""
    sizes = [tensor.nbytes for tensor in model_tensors(model).values()]
    most = max(_LEAST_SHARD_BYTES, *sizes)
    shards: list[list[str]] = []
    held: dict[str, Tensor] = {}

    def write_shard() -> None:
        stored = revert_weight_conversion(model, held)
        # Experts come apart into views of one tensor, which safetensors refuses.
        apart = {name: t if name in held else t.contiguous().clone() for name, t in stored.items()}
        save_file(apart, folder / str(len(shards)), {"format": "pt"})
        shards.append(list(apart))
        held.clear()

    for name, tensor in _merged(plan, model, weights):
        if sum(each.nbytes for each in held.values()) + tensor.nbytes > most:
            write_shard()
        held[name] = tensor
    write_shard()
    _name_shards(folder, shards, sum(sizes))

    save_tokenizer(model, plan, folder)
    model.config.architectures = [type(model).__name__]
    model.config.save_pretrained(folder)
    model.generation_config.save_pretrained(folder)


def _merged(
    plan: MergePlan, model: PreTrainedModel, weights: Weights
) -> Iterator[tuple[str, Tensor]]:
    aligned, kernel = AlignedSources(plan, model), Kernel(plan, fuse=False)
    slots = {slot.name: slot for slot in find_layout(model, plan.grouping).slots}
    for name, wanted in model_tensors(model).items():
        sources = [source.flatten() for source in aligned.read(name)]
        out = torch.empty(wanted.shape, dtype=wanted.dtype)
        if name in slots:
            kernel(
                out.view(-1),
                sources,
                TensorCoefficients(plan, slots[name], sources, out.device)(weights),
            )
        else:
            out.view(-1).copy_(sources[0])
        del sources
        yield name, out


def _name_shards(folder: Path, shards: list[list[str]], size: int) -> None:
    if len(shards) == 1:
        (folder / "0").rename(folder / "model.safetensors")
        return
    places: dict[str, str] = {}
    for number, names in enumerate(shards):
        file = f"model-{number + 1:05}-of-{len(shards):05}.safetensors"
        (folder / str(number)).rename(folder / file)
        places |= dict.fromkeys(names, file)
    index = {"metadata": {"total_size": size}, "weight_map": places}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2) + "\n")
