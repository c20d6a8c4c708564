"""A model's tensors, and the groups that share a merge weight. Found from the model itself."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import nn
from transformers import AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel
from transformers.initialization import no_init_weights


@dataclass(frozen=True)
class Slot:
    """One tensor of the model."""

    name: str
    shape: tuple[int, ...]
    group: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    groups: tuple[str, ...]
    slots: tuple[Slot, ...]

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    def shares(self, ranks: int) -> list[list[Slot]]:
        """Which tensors each rank owns: largest first, each to the rank that has least so far."""
        shares: list[list[Slot]] = [[] for _ in range(ranks)]
        sizes = [0] * ranks
        for slot in sorted(self.slots, key=lambda slot: -slot.size):
            rank = sizes.index(min(sizes))
            shares[rank].append(slot)
            sizes[rank] += slot.size
        return shares


def empty_model(
    config: PreTrainedConfig, dtype: str = "float32", device: torch.device | str = "meta"
) -> PreTrainedModel:
    """A model whose weights are allocated and not filled. On the meta device it costs nothing."""
    with torch.device(device), no_init_weights():
        model: PreTrainedModel = AutoModelForCausalLM.from_config(
            copy.deepcopy(config),
            dtype=getattr(torch, dtype),
            trust_remote_code=False,
            # In a config, either may name a kernel on the hub, which would be fetched and run.
            attn_implementation=None,
            experts_implementation=None,
        )
    model.tie_weights()
    model.eval().requires_grad_(False)
    return model


def model_tensors(model: PreTrainedModel) -> dict[str, torch.Tensor]:
    """All that a checkpoint fills, by name. A tied tensor appears once, under its first name."""
    first_names: dict[int, str] = {}
    return {
        name: tensor
        for name, tensor in model.state_dict(keep_vars=True).items()
        if first_names.setdefault(id(tensor), name) == name
    }


def find_layout(model: PreTrainedModel, layers_per_group: int) -> Layout:
    layers = _layer_stack(model)
    runs = [
        range(start, min(start + layers_per_group, len(layers)))
        for start in range(0, len(layers), layers_per_group)
    ]
    run_names = [f"layers {r[0]}-{r[-1]}" if len(r) > 1 else f"layer {r[0]}" for r in runs]

    # In order of precedence: a tied head is part of the embeddings.
    owners: list[tuple[nn.Module | None, str]] = [(model.get_input_embeddings(), "embeddings")]
    owners += [(layers[i], name) for run, name in zip(runs, run_names, strict=True) for i in run]
    owners += [(model.get_output_embeddings(), "head")]
    owners += [(m, "embeddings") for m in model.modules() if isinstance(m, nn.Embedding)]
    group_by_id: dict[int, str] = {}
    for module, group in owners:
        for tensor in module.state_dict(keep_vars=True).values() if module else ():
            group_by_id.setdefault(id(tensor), group)

    members = [
        (name, tuple(tensor.shape), group_by_id.get(id(tensor), "final norm"))
        for name, tensor in model_tensors(model).items()
        if tensor.is_floating_point()
    ]
    used = {group for _, _, group in members}
    groups = tuple(g for g in ("embeddings", *run_names, "final norm", "head") if g in used)
    return Layout(groups, tuple(Slot(name, shape, groups.index(g)) for name, shape, g in members))


def _layer_stack(model: PreTrainedModel) -> nn.ModuleList:
    """The list of modules that holds most of the parameters."""
    stacks = [module for module in model.modules() if isinstance(module, nn.ModuleList)]
    return max(stacks, key=lambda stack: sum(p.numel() for p in stack.parameters()))
