"""TIES (Yadav et al., 2023) as the paper uses it: sign consensus, with no trimming or dropout."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor


def ties(base: Tensor, finetunes: Sequence[Tensor], weights: Tensor) -> Tensor:
    """Add to the base the weighted differences whose sign is that of their sum (zero is plus).

    The result is not normalised, so that weights may sum to more than one.
    """
    differences = [weights[k] * (finetune - base) for k, finetune in enumerate(finetunes)]
    plus = reduce(torch.add, differences) >= 0
    agreeing = [torch.where((d >= 0) == plus, d, 0.0) for d in differences]
    return base + reduce(torch.add, agreeing)
