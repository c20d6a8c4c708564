"""Spherical interpolation (Shoemake, 1985) of each tensor, from the base (0) to a finetune (1)."""

import math
from collections.abc import Sequence

from torch import Tensor

from workers.methods.linear import combine, slopes
from workers.methods.method import Method

__all__ = ["SLERP", "Arc", "combine"]

# Nearer than this, the arc is as good as its chord, and its formula divides by almost nothing.
_STRAIGHT = 0.9995
_CHUNK = 2**20


class Arc:
    """Turns a place on the arc into the shares of the base and of the finetune."""

    def __init__(self, sources: Sequence[Tensor], normalize: bool) -> None:
        across = base_size = finetune_size = 0.0
        for pair in zip(*(source.split(_CHUNK) for source in sources), strict=True):
            base, finetune = (chunk.double() for chunk in pair)
            across += float(base @ finetune)
            base_size += float(base @ base)
            finetune_size += float(finetune @ finetune)
        cosine = across / (math.sqrt(base_size * finetune_size) or 1)
        self._angle = None if abs(cosine) > _STRAIGHT else math.acos(cosine)

    def __call__(self, weights: Sequence[float]) -> list[float]:
        shares = [1 - weights[0], weights[0]]
        if self._angle is None:
            return shares
        return [math.sin(share * self._angle) / math.sin(self._angle) for share in shares]

    def pull_back(self, weights: Sequence[float], slopes: Sequence[float]) -> list[float]:
        if (angle := self._angle) is None:
            return [slopes[1] - slopes[0]]
        base, finetune = (math.cos(share * angle) for share in (1 - weights[0], weights[0]))
        return [(finetune * slopes[1] - base * slopes[0]) * angle / math.sin(angle)]


SLERP = Method(
    combine,
    normalizes=None,
    weighing=Arc,
    finetunes=1,
    name="slerp",
    interpolates=True,
    slopes=slopes,
)
