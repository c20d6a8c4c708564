"""TIES (Yadav et al., 2023): only the differences that agree in sign are added."""

from functools import reduce

import torch
from torch import Tensor

from workers.methods.method import Elements, Method
from workers.methods.thinning import Drop, Trim


def combine(elements: Elements, weights: Tensor, normalize: bool) -> Tensor:
    """Add to the base the weighted differences whose sign is that of their sum (zero is plus)."""
    weighted = [weights[k] * difference for k, difference in enumerate(elements.differences)]
    plus = reduce(torch.add, weighted) >= 0
    # Clamping is far quicker than choosing by sign, finetune by finetune.
    gains = reduce(torch.add, [difference.clamp(min=0) for difference in weighted])
    losses = reduce(torch.add, [difference.clamp(max=0) for difference in weighted])
    total = torch.where(plus, gains, losses)
    if normalize:
        agrees = [(difference >= 0) == plus for difference in weighted]
        shares = [
            torch.where(agrees[k] & (d != 0), weights[k], 0.0) for k, d in enumerate(weighted)
        ]
        divisor = reduce(torch.add, shares)
        total = total / torch.where(divisor == 0, 1.0, divisor)
    return elements.base + total


def slopes(elements: Elements, weights: Tensor, normalize: bool) -> list[Tensor]:
    """Return each difference where the election keeps it. The election itself has no slope.

    A weight of zero counts as just above zero, so that it can leave that point.
    """
    differences = elements.differences
    plus = reduce(torch.add, [weights[k] * each for k, each in enumerate(differences)]) >= 0
    is_kept = [
        ((torch.where(weights[k] < 0, -each, each) > 0) == plus) & (each != 0)
        for k, each in enumerate(differences)
    ]
    kept = [torch.where(is_kept[k], each, 0.0) for k, each in enumerate(differences)]
    if not normalize:
        return kept
    divisor = reduce(
        torch.add, [torch.where(is_kept[k], weights[k], 0.0) for k in range(len(kept))]
    )
    divisor = torch.where(divisor == 0, 1.0, divisor)
    mean = reduce(torch.add, [weights[k] * each for k, each in enumerate(kept)]) / divisor
    return [torch.where(is_kept[k], (each - mean) / divisor, 0.0) for k, each in enumerate(kept)]


TIES = Method(combine, Trim, name="ties", slopes=slopes, normalizes_in_mergekit=True)
DARE_TIES = Method(combine, Drop, needs_density=True, name="dare_ties", slopes=slopes)
