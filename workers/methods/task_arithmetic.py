"""Task arithmetic (Ilharco et al., 2023): the base plus the weighted differences."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from workers.methods.method import Elements, Method
from workers.methods.thinning import Drop


def combine(elements: Elements, weights: Tensor, normalize: bool) -> Tensor:
    """Add the weighted differences to the base."""
    total = reduce(torch.add, [weights[k] * each for k, each in enumerate(elements.differences)])
    if normalize:
        divisor = reduce(torch.add, [weights[k] for k in range(len(elements.differences))])
        total = total / torch.where(divisor.abs() < 1e-8, 1.0, divisor)
    return elements.base + total


def slopes(elements: Elements, weights: Tensor, normalize: bool) -> Sequence[Tensor]:
    """Return the differences, less their weighted mean if the weights are normalized."""
    differences = elements.differences
    if not normalize:
        return differences
    divisor = reduce(torch.add, [weights[k] for k in range(len(differences))])
    is_zero = divisor.abs() < 1e-8
    divisor = torch.where(is_zero, 1.0, divisor)
    total = reduce(torch.add, [weights[k] * each for k, each in enumerate(differences)])
    mean = torch.where(is_zero, 0.0, total / divisor)
    return [(each - mean) / divisor for each in differences]


TASK_ARITHMETIC = Method(combine, name="task_arithmetic", slopes=slopes, normalizes_in_evolve=False)
DARE_LINEAR = Method(
    combine, Drop, needs_density=True, name="dare_linear", slopes=slopes, in_evolve=False
)
