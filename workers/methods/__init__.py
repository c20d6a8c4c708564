"""Merge methods: element-wise expressions in float32, which the kernel can fuse."""

from collections.abc import Callable, Sequence

from torch import Tensor

from workers.methods.ties import ties

# (base, finetunes, one weight for each finetune) -> merged
Method = Callable[[Tensor, Sequence[Tensor], Tensor], Tensor]

METHODS: dict[str, Method] = {
    "ties": ties,
}
