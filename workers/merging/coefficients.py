"""From a candidate to the few numbers that the kernel needs for one tensor."""

from collections.abc import Sequence

import torch
from torch import Tensor

from workers.methods import METHODS
from workers.models.layout import Slot
from workers.plan import MergePlan, Weights, snap_density

Coefficients = tuple[Tensor, ...]  # the weights and, if the method thins, its numbers and integers


_DTYPES = (torch.float32, torch.int64)


class TensorCoefficients:
    """Turns a candidate into one tensor's coefficients.

    What the method must know of the whole tensor is measured once, when this is made.
    """

    def __init__(
        self, plan: MergePlan, slot: Slot, sources: Sequence[Tensor], device: torch.device
    ) -> None:
        method = METHODS[plan.method]
        self._plan, self._group, self._device = plan, slot.group, device
        self._weigh = method.weighing(sources, plan.normalize) if method.weighing else None
        self._thinning = None
        if method.thinning and plan.density != 1:
            self._thinning = method.thinning(sources, slot.name, plan.seed, plan.density, device)

    def __call__(self, candidate: Weights) -> Coefficients:
        column, count = [row[self._group] for row in candidate], len(self._plan.sources) - 1
        weights = self._weigh(column[:count]) if self._weigh else column[:count]
        coefficients = [torch.tensor(weights, dtype=torch.float32, device=self._device)]
        if self._thinning:
            densities = list(map(snap_density, column[count:])) or [self._plan.density or 1] * count
            settings = [self._thinning.settings(*each) for each in enumerate(densities)]
            coefficients += _as_tensors(settings, self._device)
        return tuple(coefficients)

    def pull_back(self, candidate: Weights, slopes: list[float]) -> list[float]:
        """Turn derivatives by this tensor's coefficients into those by the candidate's weights."""
        weights = [row[self._group] for row in candidate[: len(self._plan.sources) - 1]]
        return self._weigh.pull_back(weights, slopes) if self._weigh else slopes


def exact_coefficients(
    plan: MergePlan,
    name: str,
    sources: Sequence[Tensor],
    weights: Sequence[float],
    densities: Sequence[float],
) -> Coefficients:
    """Return one tensor's coefficients for any densities, where a search has only hundredths."""
    method, cpu = METHODS[plan.method], torch.device("cpu")
    # At a density of 0 nothing is kept, which is what a weight of 0 adds too.
    weights = [w * (density > 0) for w, density in zip(weights, densities, strict=True)]
    weights = method.weighing(sources, plan.normalize)(weights) if method.weighing else weights
    coefficients = (torch.tensor(weights, dtype=torch.float32),)
    if not (method.thinning and plan.density != 1):
        return coefficients
    settings = []
    for k, density in enumerate(density or 1 for density in densities):
        thinning = method.thinning([sources[0], sources[k + 1]], f"{name} {k}", 0, density, cpu)
        settings.append(thinning.settings(0, density))
    return coefficients + _as_tensors(settings, cpu)


def _as_tensors(settings: Sequence[tuple[object, object]], device: torch.device) -> Coefficients:
    columns = zip(zip(*settings, strict=True), _DTYPES, strict=True)
    return tuple(torch.tensor(values, dtype=dtype, device=device) for values, dtype in columns)
