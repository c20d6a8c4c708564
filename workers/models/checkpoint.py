"""Read single tensors of a source, by the names they have in the model."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    dot_natural_key,
    rename_source_key,
)

from workers.errors import InputError, describe
from workers.models.adapter import Adapter
from workers.models.layout import empty_model, end_names, is_tied, model_tensors, token_tensors
from workers.models.pretrained import load_config
from workers.models.tensor_files import FLOATS, StoredTensors
from workers.plan import Source


@dataclass
class _Origin:
    """The stored tensors behind a model's tensor: one as it is, or those a converter joins."""

    target: str
    converter: WeightConverter | None
    parts: list[tuple[str, str | None]] = field(default_factory=list)  # stored name, its pattern


class _Renamed:
    """Names on disk are not always the model's: experts are fused and heads renamed on loading.

    The rules for that are transformers' own. What the model has no place for, such as stale rotary
    frequencies, is left out.
    """

    def __init__(self, source: Source, model: PreTrainedModel) -> None:
        self._model, self._stored = model, StoredTensors(source)
        self._origins: dict[str, tuple[_Origin, str]] = {}
        self.headers: dict[str, Tensor] = {}
        for origin in self._find_origins():
            try:
                assembled = self._assemble(origin, self._stored.headers.__getitem__)
            except Exception as error:
                raise InputError(
                    f"{source.key}: the parts of {origin.target} do not fit together "
                    f"({describe(error)})."
                ) from None
            self.headers |= assembled
            self._origins |= {name: (origin, name) for name in assembled}

    def read(self, name: str) -> Tensor:
        """The tensor in its stored dtype. It may be mapped from the file: copy it to keep it."""
        origin, stored_as = self._origins[name]
        return self._assemble(origin, self._stored.read)[stored_as]

    def has_two_ends(self) -> bool:
        """Whether it stores both a head and embeddings, and they differ."""
        names = end_names(self._model)
        return set(names) <= self.headers.keys() and not torch.equal(*map(self.read, names))

    def _find_origins(self) -> list[_Origin]:
        rules = get_model_conversion_mapping(self._model)
        renamings = [rule for rule in rules if isinstance(rule, WeightRenaming)]
        converters = [rule for rule in rules if isinstance(rule, WeightConverter)]
        by_pattern = {pattern: rule for rule in converters for pattern in rule.source_patterns}
        wanted = self._model.state_dict()
        origins: dict[str, _Origin] = {}
        for key in sorted(self._stored.headers, key=dot_natural_key):
            target, pattern = rename_source_key(
                key, renamings, converters, self._model.base_model_prefix, wanted
            )
            if target not in wanted and key in wanted:
                target, pattern = key, None
            if target in wanted:
                converter = by_pattern[pattern] if pattern else None
                origins.setdefault(target, _Origin(target, converter)).parts.append((key, pattern))
        return list(origins.values())

    def _assemble(self, origin: _Origin, read: Callable[[str], Tensor]) -> dict[str, Tensor]:
        if origin.converter is None:
            return {origin.target: read(origin.parts[0][0])}
        converter = copy.deepcopy(origin.converter)
        for key, pattern in origin.parts:
            converter.add_tensor(origin.target, key, str(pattern), read(key))  # type: ignore[arg-type]
        converted = converter.convert(origin.target, model=self._model, config=self._model.config)
        return {name: t[0] if isinstance(t, list) else t for name, t in converted.items()}


def has_own_head(source: Source, model: PreTrainedModel) -> bool:
    """Return whether the source stores a head that differs from its embeddings.

    transformers then leaves the head untied, whatever the config says.
    """
    return _Renamed(source, model).has_two_ends()


class Checkpoint(_Renamed):
    """A whole model. It is refused if it does not fit `model`, but for its number of tokens."""

    def __init__(self, source: Source, model: PreTrainedModel) -> None:
        super().__init__(source, model)
        self.config, ends = load_config(source), end_names(model)
        self.rows: int = self.config.get_text_config().vocab_size
        if is_tied(model.config) and self.has_two_ends():
            raise InputError(
                f"{source.key} has a head of its own, though its config says that it is tied. "
                "Download it, and give its folder."
            )
        # Of a tied pair, either may be the one that was saved.
        for name, other in (ends, ends[::-1]) if is_tied(self.config) else ():
            if name not in self.headers and other in self.headers:
                self.headers[name], self._origins[name] = self.headers[other], self._origins[other]
        _refuse_mismatch(source.key, self.headers, self.rows, model)


class AdaptedCheckpoint:
    """The base, as an adapter changes it."""

    def __init__(self, source: Source, base: Checkpoint, model: PreTrainedModel) -> None:
        self._base, self._adapter = base, Adapter(source, empty_model(base.config))
        self.headers = {name: self._adapter.header(name, h) for name, h in base.headers.items()}
        self.rows = self._adapter.rows or base.rows
        _refuse_mismatch(source.key, self.headers, self.rows, model)

    def read(self, name: str) -> Tensor:
        return self._adapter.apply(name, self._base.read(name))


def _refuse_mismatch(
    key: str, headers: Mapping[str, Tensor], rows: int, model: PreTrainedModel
) -> None:
    by_token = token_tensors(model)
    for name, wanted in model_tensors(model).items():
        found = headers.get(name)
        if found is None:
            raise InputError(f"{key} lacks the tensor {name}: a merge needs whole models.")
        if wanted.is_floating_point() and found.dtype not in FLOATS.values():
            raise InputError(f"{key} stores {name} quantized: use the unquantized model.")
        shape = [rows, *wanted.shape[1:]] if name in by_token else list(wanted.shape)
        if list(found.shape) != shape:
            raise InputError(
                f"{key} stores {name} as {list(found.shape)} where {shape} is needed: a merge "
                "needs finetunes of the same base."
            )
