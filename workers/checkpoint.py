"""Read single tensors of a source, by the names they have in the model."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch
from safetensors import safe_open
from transformers import PreTrainedModel
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    dot_natural_key,
    rename_source_key,
)

from workers.errors import InputError, describe
from workers.layout import model_tensors
from workers.plan import Source
from workers.sources import weight_files

_FLOATS = {"BF16": torch.bfloat16, "F16": torch.float16, "F32": torch.float32, "F64": torch.float64}


@dataclass
class _Origin:
    """The stored tensors behind a model's tensor: one as it is, or those a converter joins."""

    target: str
    converter: WeightConverter | None
    parts: list[tuple[str, str | None]] = field(default_factory=list)  # stored name, its pattern


class Checkpoint:
    """Opening one reads the files' headers alone, and refuses a source that does not fit `model`.

    Names on disk are not always the model's: experts are fused and heads renamed on loading. The
    rules for that are transformers' own.
    """

    def __init__(self, source: Source, model: PreTrainedModel) -> None:
        self._source = source
        self._model = model
        ends = filter(None, [model.get_input_embeddings(), model.get_output_embeddings()])
        by_token = {id(parameter) for module in ends for parameter in module.parameters()}
        self._token_rows = {n: len(p) for n, p in model.named_parameters() if id(p) in by_token}
        self._paths: dict[str, Path] = {}
        stored: dict[str, torch.Tensor] = {}
        for path in weight_files(source):
            header = self._header(path)
            stored |= header
            self._paths |= dict.fromkeys(header, path)

        self._origins: dict[str, _Origin] = {}
        self.headers: dict[str, torch.Tensor] = {}  # meta tensors: a shape and a dtype
        for origin in self._find_origins():
            for name, tensor in self._assemble(origin, stored.__getitem__).items():
                self._origins[name], self.headers[name] = origin, self._trim(name, tensor)
        self._refuse_mismatch()

    def read(self, name: str) -> torch.Tensor:
        """The tensor in its stored dtype. It may be mapped from the file: copy it to keep it."""
        return self._trim(name, self._assemble(self._origins[name], self._read_stored)[name])

    def _trim(self, name: str, tensor: torch.Tensor) -> torch.Tensor:
        """Leave out the rows of tokens that a finetune added."""
        return tensor[: self._token_rows[name]] if name in self._token_rows else tensor

    def _header(self, path: Path) -> dict[str, torch.Tensor]:
        try:
            if path.suffix != ".safetensors":
                return dict(torch.load(path, map_location="meta", weights_only=True, mmap=True))
            with safe_open(path, framework="pt") as file:
                slices = {key: file.get_slice(key) for key in file.keys()}  # noqa: SIM118
                return {
                    key: torch.empty(
                        part.get_shape(),
                        dtype=_FLOATS.get(part.get_dtype(), torch.int64),
                        device="meta",
                    )
                    for key, part in slices.items()
                }
        except Exception as error:
            raise InputError(
                f"{self._source.key}: {path} is not a whole weights file ({describe(error)}). "
                "Fetch it again; in a git clone, run `git lfs pull`."
            ) from None

    def _read_stored(self, key: str) -> torch.Tensor:
        path = self._paths[key]
        tensor: torch.Tensor
        if path.suffix == ".safetensors":
            with safe_open(path, framework="pt") as file:
                tensor = file.get_tensor(key)
        else:
            tensor = torch.load(path, map_location="cpu", weights_only=True, mmap=True)[key]
        return tensor.detach()

    def _find_origins(self) -> list[_Origin]:
        rules = get_model_conversion_mapping(self._model)
        renamings = [rule for rule in rules if isinstance(rule, WeightRenaming)]
        converters = [rule for rule in rules if isinstance(rule, WeightConverter)]
        by_pattern = {pattern: rule for rule in converters for pattern in rule.source_patterns}
        wanted = self._model.state_dict()
        origins: dict[str, _Origin] = {}
        for key in sorted(self._paths, key=dot_natural_key):
            target, pattern = rename_source_key(
                key, renamings, converters, self._model.base_model_prefix, wanted
            )
            if target not in wanted and key in wanted:
                target, pattern = key, None
            if target in wanted:
                converter = by_pattern[pattern] if pattern else None
                origins.setdefault(target, _Origin(target, converter)).parts.append((key, pattern))
        return list(origins.values())

    def _assemble(
        self, origin: _Origin, read: Callable[[str], torch.Tensor]
    ) -> dict[str, torch.Tensor]:
        if origin.converter is None:
            return {origin.target: read(origin.parts[0][0])}
        converter = copy.deepcopy(origin.converter)
        for key, pattern in origin.parts:
            converter.add_tensor(origin.target, key, str(pattern), read(key))  # type: ignore[arg-type]
        converted = converter.convert(origin.target, model=self._model, config=self._model.config)
        return {name: t[0] if isinstance(t, list) else t for name, t in converted.items()}

    def _refuse_mismatch(self) -> None:
        key = self._source.key
        for name, wanted in model_tensors(self._model).items():
            found = self.headers.get(name)
            if found is None:
                raise InputError(f"{key} lacks the tensor {name}: a merge needs whole models.")
            if wanted.is_floating_point() and found.dtype not in _FLOATS.values():
                raise InputError(f"{key} stores {name} quantized: use the unquantized model.")
            if found.shape != wanted.shape:
                raise InputError(
                    f"{key} stores {name} as {list(found.shape)} where the base's config needs "
                    f"{list(wanted.shape)}: a merge needs finetunes of the same base."
                )
