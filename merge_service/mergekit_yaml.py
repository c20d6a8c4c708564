"""A recipe as a configuration from which `mergekit-yaml` makes the same weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import yaml
from transformers.core_model_loading import revert_weight_conversion

from merge_service.check_sources import CheckedSources
from workers.layout import Layout, model_tensors
from workers.methods import METHODS
from workers.methods.linear import has_mean
from workers.methods.thinning import Drop

if TYPE_CHECKING:
    from merge_service.recipe import Recipe, RecipeSource

FILE = "mergekit.yaml"


@dataclass(frozen=True)
class Translation:
    """mergekit's filters, each with its group, or why no configuration can give these weights."""

    filters: Sequence[tuple[str, int]] = ()
    obstacle: str | None = None
    trims: bool = False

    @property
    def note(self) -> str:
        if self.obstacle:
            return f"No mergekit configuration gives these weights: {self.obstacle}."
        ties = " Where differences of one size straddle the density, it keeps others of them."
        same = f"So does `mergekit-yaml {FILE} DIR`, if mergekit can read the sources."
        return same + ties * self.trims


def translation_of(sources: CheckedSources, layout: Layout) -> Translation:
    plan, model = sources.plan, sources.model
    tensors = model_tensors(model)
    # mergekit knows some tensors by their names on disk, and some by those in the model.
    stored = {
        slot: [slot.name, *revert_weight_conversion(model, {slot.name: tensors[slot.name]})]
        for slot in layout.slots
    }
    is_thinned = plan.density != 1
    if is_thinned and METHODS[plan.method].thinning is Drop:
        return Translation(obstacle="DARE's masks are drawn differently there")
    if not sources.are_alike:
        return Translation(obstacle="the sources differ in their tokens or heads, or are adapters")

    # A filter is any part of a name, and the first that fits wins.
    prefix, filters = f"{model.base_model_prefix}.", {}
    for slot in layout.slots:
        for parts in (name.removeprefix(prefix).split(".") for name in stored[slot]):
            if slot.in_layer:
                number = next(at for at, part in enumerate(parts) if part.isdecimal())
                parts = [*parts[: number + 1 + plan.grouping.split_attention], ""]
            filters[".".join(parts)] = slot.group
    ordered = sorted(filters.items(), key=lambda pair: _order(*pair))
    for slot, names in stored.items():
        if any(next((g for f, g in ordered if f in n), None) != slot.group for n in names):
            return Translation(obstacle="its filters cannot tell this model's groups apart")
    return Translation(ordered, trims=is_thinned)


def _order(text: str, group: int) -> tuple[bool, int]:
    """Layers first, as they stand. Then the rest, a longer name before one that it holds."""
    return not text.endswith("."), group if text.endswith(".") else -len(text)


def mergekit_yaml(recipe: "Recipe", translation: Translation) -> str:
    def by_tensor(values: Sequence[float]) -> list[dict[str, Any]]:
        # The last is for a tied head, which mergekit may look at.
        listed = [{"filter": text, "value": values[group]} for text, group in translation.filters]
        return [*listed, {"value": values[0]}]

    base, rows = _reference(recipe.base), list(recipe.weights)
    models: list[dict[str, Any]] = [{"model": _reference(each)} for each in recipe.finetunes]
    config: dict[str, Any] = {"merge_method": recipe.method, "base_model": base}
    config |= {"dtype": "float32", "out_dtype": recipe.dtype}
    if recipe.method == "slerp":
        config["parameters"] = {"t": by_tensor(rows[0])}
    else:
        config["parameters"] = {"normalize": recipe.normalize}
        if recipe.method == "linear":
            # Where the finetunes have no mean, the base stands in.
            means = [has_mean(column, recipe.normalize) for column in zip(*rows, strict=True)]
            rows = [
                [weight * mean for weight, mean in zip(row, means, strict=True)] for row in rows
            ]
            models, rows = [{"model": base}, *models], [[float(not mean) for mean in means], *rows]
        for index, model in enumerate(models):
            model["parameters"] = {"weight": by_tensor(rows[index])}
            if recipe.densities:
                model["parameters"]["density"] = by_tensor(recipe.densities[index])
        if recipe.density != 1 and not recipe.densities:
            config["parameters"]["density"] = recipe.density
    config["models"] = models
    return yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True)


def _reference(source: "RecipeSource") -> str:
    return f"{source.model}@{source.revision}" if source.revision else source.model
