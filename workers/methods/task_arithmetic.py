"""Task arithmetic (Ilharco et al., 2023): the base plus the weighted differences."""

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


TASK_ARITHMETIC = Method(combine, name="task_arithmetic", normalizes_in_evolve=False)
DARE_LINEAR = Method(combine, Drop, needs_density=True, name="dare_linear", in_evolve=False)
