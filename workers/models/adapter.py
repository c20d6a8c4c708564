"""A LoRA adapter as a finetune: the base's tensors with the adapter's changes added."""

import math
import re
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from workers.errors import InputError
from workers.models.expert_lora import stacked_product, targeted
from workers.models.layout import decoder_prefix, end_names, is_tied
from workers.models.locate import ADAPTER_CONFIG, read_settings
from workers.models.tensor_files import StoredTensors
from workers.plan import Source

_KEY = re.compile(
    r"(?:base_model\.model\.)?(?P<module>.+?)\."
    r"(?:lora_(?P<part>A\.weight|B\.weight|B\.bias|embedding_A|embedding_B)"
    r"|(?:base_layer\.|modules_to_save\.)?(?P<whole>weight|bias))"
)
# With these, a finetune is more than base + scale * B @ A.
_VARIANTS = (
    "use_dora",
    "use_qalora",
    "use_bdlora",
    "layer_replication",
    "trainable_token_indices",
    "alora_invocation_tokens",
    "arrow_config",
)
# Where the decoder and the head stood, in the forms that a vision-language model may be trained in.
_DECODERS = ("model.language_model.", "language_model.model.", "model.")
_OLD_HEAD = "language_model.lm_head"
_UNSCORED = re.compile(
    r"(?:\A|\.)(?:vision\w*|visual|audio_\w+|multi_modal\w+|embed_(?:vision|audio)|mtp)\."
)
_STARTS_THAT_KEEP_THE_BASE = (True, False, None, "gaussian", "eva", "orthogonal")
_REMEDY = "Merge it into its base with peft's merge_and_unload(), and give that model."


class Adapter:
    """A LoRA adapter. Opening it reads its header, and refuses it if it does not fit `model`."""

    def __init__(self, source: Source, model: PreTrainedModel) -> None:
        self._key, self._model = source.key, model
        self._settings = read_settings(source, ADAPTER_CONFIG)
        self._refuse_variants()
        self._stored = StoredTensors(source)
        self._parts: dict[str, dict[str, str]] = {}  # by the model's tensor: stored keys, by role
        self._wanted = model.state_dict()
        self._modules = dict(model.named_modules())
        self._decoder = decoder_prefix(model)
        # peft may save a module's untrained original beside it.
        for key in (key for key in self._stored.headers if ".original_module." not in key):
            name, role = self._place(key)
            if name not in self._wanted:
                if _UNSCORED.search(key):
                    continue  # the merge has the base's tower, and the check says so
                raise InputError(
                    f"{self._key} adapts {key}, which the base has no place for. {_REMEDY}"
                )
            if ".modules_to_save." not in self._parts.setdefault(name, {}).get(role, ""):
                self._parts[name][role] = key
        self._ends = end_names(model)
        if self._settings.get("ensure_weight_tying") and is_tied(model.config):
            self._share_embeddings()
        for name in self._parts:
            self._refuse_mismatch(name)

    @property
    def rows(self) -> int | None:
        """How many tokens its embeddings have rows for, if it carries whole embeddings."""
        whole = self._parts.get(self._ends[0], {}).get("whole")
        return len(self._stored.headers[whole]) if whole else None

    @property
    def parts_the_head(self) -> bool:
        """Whether it was trained with a head that differs from its embeddings."""
        embeddings, head = (self._parts.get(name, {}) for name in self._ends)
        return embeddings.keys() != head.keys() or not all(
            torch.equal(self._stored.read(embeddings[role]), self._stored.read(head[role]))
            for role in head
        )

    def header(self, name: str, base: Tensor) -> Tensor:
        parts = self._parts.get(name, {})
        whole = self._stored.headers[parts["whole"]] if "whole" in parts else base
        return whole.float() if parts.keys() - {"whole"} else whole

    def apply(self, name: str, base: Tensor) -> Tensor:
        """Return the base's tensor with the change added, in float32 so as not to lose it."""
        parts = {role: self._stored.read(key) for role, key in self._parts.get(name, {}).items()}
        whole = parts.pop("whole", base)
        if not parts:
            return whole
        scale = self._scale(name)
        if "B.bias" in parts:
            return whole.float() + scale * parts["B.bias"].float()
        return whole.float() + scale * self._product(name, parts)

    def _product(self, name: str, parts: dict[str, Tensor]) -> Tensor:
        if "embedding_A" in parts:
            return (parts["embedding_B"].float() @ parts["embedding_A"].float()).T
        module, shape = self._modules[name.rpartition(".")[0]], self._wanted[name].shape
        if len(shape) == 3 and not name.endswith(".weight"):
            version = self._settings.get("peft_version")
            return stacked_product(parts["A.weight"], parts["B.weight"], module, shape, version)
        product = parts["B.weight"].float() @ parts["A.weight"].float()
        return product.T if isinstance(module, Conv1D) else product

    def _scale(self, name: str) -> float:
        name = re.sub(r"\.bias\Z", ".weight", name)
        parts, shape = self._parts[name], self._wanted[name].shape
        key = parts.get("A.weight") or parts["embedding_A"]
        # By the name that it was trained under. A head may share the embeddings' parts.
        match = _KEY.fullmatch(key)
        assert match
        trained_as, parameter = match["module"].replace(".base_layer", ""), name.rpartition(".")[2]
        module = name.rpartition(".")[0]
        if parameter in targeted(self._modules[module], trained_as, self._settings):
            trained_as += f".{parameter}"
        patterns: dict[str, Any] = self._settings.get("alpha_pattern") or {}
        matching = (a for p, a in patterns.items() if re.fullmatch(rf"(.*\.)?(?:{p})", trained_as))
        alpha = next(matching, self._settings.get("lora_alpha", 8))
        rank = len(self._stored.headers[key]) // (shape[0] if len(shape) == 3 else 1)
        return float(alpha / (math.sqrt(rank) if self._settings.get("use_rslora") else rank))

    def _place(self, key: str) -> tuple[str, str]:
        """Return the tensor that a stored key changes, and its role. The model may lack it."""
        if not (match := _KEY.fullmatch(key)):
            return key, ""
        role, trained_as = match["part"] or "whole", match["module"].replace(".base_layer", "")
        module = self._module_for(trained_as)
        parameter = match["whole"] or ("bias" if role == "B.bias" else "weight")
        if role != "whole" and module in self._modules:
            bare = targeted(self._modules[module], trained_as, self._settings)
            parameter = next(iter(bare[match["module"].count(".base_layer") :]), parameter)
        return f"{module}.{parameter}", role

    def _module_for(self, trained_as: str) -> str:
        moved = (
            self._decoder + trained_as.removeprefix(p)
            for p in _DECODERS
            if trained_as.startswith(p)
        )
        head = (
            [end_names(self._model)[1].removesuffix(".weight")] if trained_as == _OLD_HEAD else []
        )
        return next((n for n in (trained_as, *head, *moved) if n in self._modules), trained_as)

    def _share_embeddings(self) -> None:
        if shared := self._parts.get(self._ends[0]) or self._parts.get(self._ends[1]):
            self._parts |= dict.fromkeys(self._ends, shared)

    def _refuse_variants(self) -> None:
        found = [name for name in _VARIANTS if self._settings.get(name)]
        if (kind := self._settings.get("peft_type")) != "LORA":
            found.append(f"peft_type: {kind}")
        if (start := self._settings.get("init_lora_weights")) not in _STARTS_THAT_KEEP_THE_BASE:
            found.append(f"init_lora_weights: {start}")
        if found:
            raise InputError(f"{self._key} is no plain LoRA adapter ({found[0]}). {_REMEDY}")

    def _refuse_mismatch(self, name: str) -> None:
        headers = {role: self._stored.headers[key] for role, key in self._parts[name].items()}
        shape = headers.pop("whole", self._wanted[name]).shape
        try:
            if headers:
                change = headers["B.bias"] if "B.bias" in headers else self._product(name, headers)
                fits = change.shape == shape and math.isfinite(self._scale(name))
            else:
                fits = True
        except (KeyError, RuntimeError, TypeError, ZeroDivisionError, re.error):
            fits = False
        if not fits:
            raise InputError(
                f"{self._key}: its change to {name} does not fit the base's {list(shape)}. It must "
                "be an adapter of this base."
            )
