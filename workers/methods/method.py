"""What a merge method is made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from workers.methods.thinning import Thinning


@dataclass
class Elements:
    """The same elements of every source, in float32."""

    base: Tensor
    finetunes: Sequence[Tensor]
    differences: Sequence[Tensor]  # from the base, after any thinning


class Weighing(Protocol):
    """For a method that does not use a tensor's weights as they are."""

    def __init__(self, sources: Sequence[Tensor], normalize: bool) -> None: ...

    def __call__(self, weights: Sequence[float]) -> list[float]: ...


@dataclass(frozen=True)
class Method:
    combine: Callable[[Elements, Tensor, bool], Tensor]  # with the weights, and `normalize`
    thinning: type[Thinning] | None = None  # what `density` does
    normalizes: bool | None = False  # by default; None if it cannot
    weighing: type[Weighing] | None = None
    needs_density: bool = False
    finetunes: int | None = None  # if it takes just so many
