"""An ordinary mergekit configuration, with fixed weights: its keys, gradients and filters."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from merge_service.job_file import read_job_file
from merge_service.spec import Dtype, explain
from workers.errors import InputError, Problems


class _Part(BaseModel):
    """Other keys are kept, to be named."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)


class Setting(BaseModel):
    """A parameter's value for the tensors whose names hold `filter`. A list is a gradient."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    value: list[float] = Field(min_length=1)
    filter: str | None = None

    @field_validator("value", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    def fits(self, name: str) -> bool:
        return self.filter in (None, "*") or str(self.filter) in name

    def at(self, depth: float) -> float:
        """Return the gradient's value at a depth from 0, the first layer, to 1, the last."""
        place = depth * (len(self.value) - 1)
        low, high = self.value[int(place)], self.value[min(int(place) + 1, len(self.value) - 1)]
        return (1 - place % 1) * low + place % 1 * high


class Scope(_Part):
    """A part of the file that may have parameters."""

    parameters: dict[str, list[Setting]] = {}

    @field_validator("parameters", mode="before")
    @classmethod
    def _as_settings(cls, parameters: Any) -> Any:
        def settings(given: Any) -> Any:
            if isinstance(given, list) and all(isinstance(each, dict) for each in given):
                return given
            return [given if isinstance(given, dict) else {"value": given}]

        if not isinstance(parameters, dict):
            return parameters or {}
        return {name: settings(given) for name, given in parameters.items()}


class Input(Scope):
    model: str
    layer_range: tuple[int, int] | None = None


class Slice(Scope):
    sources: list[Input] = Field(min_length=1)
    base_model: str | None = None


class Tokenizer(_Part):
    source: str = "union"


class Config(Scope):
    """The whole file. `models` is the same as one slice of all layers."""

    merge_method: str
    models: list[Input] = []
    slices: list[Slice] = []
    base_model: str | None = None
    dtype: Dtype | None = None
    out_dtype: Dtype | None = None
    tokenizer_source: str | None = None
    tokenizer: Tokenizer | None = None

    @property
    def all_slices(self) -> list[Slice]:
        return self.slices or [Slice(sources=self.models)]

    def scopes(self) -> Iterator[tuple[str, Scope]]:
        """Yield each part that may have parameters, after the start of its keys' names."""
        yield "", self
        yield from ((f"models[{at}].", each) for at, each in enumerate(self.models))
        for number, part in enumerate(self.slices):
            yield f"slices[{number}].", part
            yield from (
                (f"slices[{number}].sources[{at}].", s) for at, s in enumerate(part.sources)
            )


def value_of(scopes: Sequence[Scope], parameter: str, tensor: str, depth: float) -> float | None:
    """Return a parameter for one tensor, from the first scope with a setting that fits it."""
    settings = (each for scope in scopes for each in scope.parameters.get(parameter, ()))
    return next((each.at(depth) for each in settings if each.fits(tensor)), None)


def read_config(path: Path) -> Config:
    """Read the file, or refuse it if it is of another kind."""
    data = read_job_file(path)
    keys = data if isinstance(data, dict) else {}
    if "merge_method" not in keys and ("genome" in keys or "train" in keys):
        command = "import" if "genome" in keys else "run"
        raise InputError(f"{path} describes a search: give it to `merge-service {command}`.")
    if "modules" in keys:
        raise InputError(
            "modules: only the decoder is merged, by `models` or `slices`. Use mergekit."
        )
    try:
        config = Config.model_validate(data)
    except ValidationError as invalid:
        raise Problems([explain(e, "The configuration") for e in invalid.errors()]) from None
    if bool(config.models) == bool(config.slices):
        raise InputError("models: the configuration needs either `models` or `slices`.")
    return config
