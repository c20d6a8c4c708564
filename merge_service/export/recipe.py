"""recipe.json: all that determines a merged model's weights."""

from importlib.metadata import version
from typing import Self

from pydantic import Field, model_validator

from merge_service.check.checked_job import CheckedMerge
from merge_service.results import Optimum
from merge_service.spec import Dtype
from workers.plan import Weights
from workers.spec import Section, Text

FILE = "recipe.json"
FORMAT = 1


class RecipeSource(Section):
    """One model that went into a merge, and what identifies it."""

    model: Text
    revision: Text | None = None
    fingerprint: Text | None = None


class Recipe(Section):
    """The content of recipe.json. docs/results.md explains its keys."""

    format: int
    made_with: str = ""
    base: RecipeSource
    finetunes: list[RecipeSource] = Field(min_length=1)
    tokenizer: int = Field(0, ge=0)  # 0 is the base, and 1 the first finetune
    dtype: Dtype
    method: Text
    normalize: bool = False
    density: float = Field(1.0, ge=0.001, le=1)
    seed: int = Field(0, ge=0, lt=2**32)
    layers_per_group: int = Field(ge=1)
    split_attention: bool = False
    groups: list[str]
    weights: Weights
    densities: Weights | None = None  # in place of `density`

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        for name, rows in (
            ("weights", self.weights),
            ("densities", self.densities or self.weights),
        ):
            if list(map(len, rows)) != [len(self.groups)] * len(self.finetunes):
                raise ValueError(f"`{name}` needs a row for each finetune, and in it each group.")
        if self.tokenizer > len(self.finetunes):
            raise ValueError("`tokenizer` must be 0 for the base, or the number of a finetune.")
        return self


def make_recipe(job: CheckedMerge, optimum: Optimum, dtype: str) -> Recipe:
    plan = job.merge
    base, *finetunes = (
        RecipeSource(
            model=source.location, revision=source.revision, fingerprint=source.fingerprint
        )
        for source in plan.sources
    )
    return Recipe(
        format=FORMAT,
        made_with=f"merge-service {version('merge-service')}",
        base=base,
        finetunes=finetunes,
        tokenizer=plan.tokenizer,
        dtype=dtype,
        method=plan.method,
        normalize=plan.normalize,
        density=plan.density or 1,
        seed=plan.seed,
        layers_per_group=plan.grouping.layers_per_group,
        split_attention=plan.grouping.split_attention,
        groups=job.layout.groups,
        weights=optimum.weights,
        densities=optimum.densities,
    )
