"""A job, as its file and the body of POST /v1/jobs state it. docs/job-file.md explains the keys."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationError

from workers.errors import InputError
from workers.spec import Section, Task, Text


def _ascending(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError("write it as [lowest, highest].")
    return bounds


Range = Annotated[tuple[float, float], AfterValidator(_ascending)]


class Models(Section):
    base: Text
    finetunes: list[Text] = Field(min_length=1)
    dtype: Literal["auto", "float32", "bfloat16", "float16"] = "auto"

    @property
    def by_key(self) -> dict[str, str]:
        """The base, then the finetunes."""
        finetunes = {f"models.finetunes[{i}]": name for i, name in enumerate(self.finetunes)}
        return {"models.base": self.base, **finetunes}


class Merge(Section):
    method: str = "ties"
    layers_per_group: int = Field(4, ge=1)
    weight_range: Range = (-0.2, 2.0)


class Optimizer(Section):
    """A setting that is left out takes the optimizer's own default."""

    name: str = "schedpol"
    population: int = Field(128, ge=2)
    generations: int = Field(60, ge=1)
    init_range: Range = (0.5, 0.8)
    sigma: float | None = Field(None, gt=0)
    beta: float | None = Field(None, gt=0)
    clusters: int | None = Field(None, ge=1)
    kappa: float | None = Field(None, ge=1e-6)
    alpha: float | None = Field(None, ge=0)
    attraction: float | None = Field(None, gt=0, le=1)
    distance_noise: bool | None = None
    ovi_generations: int | None = Field(None, ge=0)
    success_share: float | None = Field(None, gt=0, lt=1)
    memory: int | None = Field(None, ge=1)


class Train(Section):
    subset: int = Field(64, ge=1)
    tasks: list[Task] = Field(min_length=1)


class Test(Section):
    tasks: list[Task] = Field(default_factory=list)


class Workers(Section):
    count: int | None = Field(None, ge=1)
    ranks: int | None = Field(None, ge=1)
    device: Literal["auto", "cpu", "cuda"] = "auto"
    threads: int | None = Field(None, ge=1)
    batch_size: int | None = Field(None, ge=1)
    sources: Literal["device", "host"] = "device"
    memory_gb: float | None = Field(None, gt=0)
    hang_timeout: float = Field(30, ge=3)


class Budget(Section):
    hours: float | None = Field(None, gt=0)
    evaluations: int | None = Field(None, ge=1)
    answers: int | None = Field(None, ge=1)


class Job(Section):
    name: Text = "merge"
    seed: int = Field(0, ge=0, lt=2**32)
    models: Models
    merge: Merge = Merge()
    optimizer: Optimizer = Optimizer()
    train: Train
    test: Test = Test()
    workers: Workers = Workers()
    budget: Budget = Budget()


def parse_job(data: Any) -> Job:
    try:
        return Job.model_validate(data)
    except ValidationError as error:
        raise explain(error.errors()[0]) from None


def explain(error: Mapping[str, Any]) -> InputError:
    """One of pydantic's errors, in the words of a job file."""
    path = [part for part in error["loc"] if not str(part).startswith("<")]
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "unknown_key":
        path.append(error["ctx"]["key"])
    elif error["type"] == "missing" and isinstance(path[-1] if path else "", str):
        message = "this key is required."
    elif error["type"] in ("model_type", "model_attributes_type"):
        message = f"it should hold keys with values, not {_brief(error['input'])}."
    elif error["type"] != "value_error":
        message = f"{message[0].lower()}{message[1:]} (found {_brief(error['input'])})."
    where = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    return InputError(f"{where.removeprefix('.') or 'The job'}: {message}")


def _brief(value: Any) -> str:
    return "nothing" if value is None else f"{value!r:.60}"
