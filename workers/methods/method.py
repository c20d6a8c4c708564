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
    """Turns a tensor's weights into coefficients, for a method that does not use them as given."""

    def __init__(self, sources: Sequence[Tensor], normalize: bool) -> None: ...

    def __call__(self, weights: Sequence[float]) -> list[float]: ...

    def pull_back(self, weights: Sequence[float], slopes: Sequence[float]) -> list[float]:
        """Turn an objective's derivatives by the coefficients into those by the weights."""


@dataclass(frozen=True)
class Method:
    """A merge method: its arithmetic, and all that the rest of the project must know of it."""

    combine: Callable[[Elements, Tensor, bool], Tensor]  # with the weights, and `normalize`
    thinning: type[Thinning] | None = None  # what `density` does
    normalizes: bool | None = False  # by default; None if it cannot
    weighing: type[Weighing] | None = None
    needs_density: bool = False
    finetunes: int | None = None  # if it takes just so many
    name: str = ""  # in a job, and in mergekit
    # Whether its one weight is a place between the base (0) and a finetune (1): mergekit's `t`.
    interpolates: bool = False
    # For a mean of the finetunes, which leaves the base out: whether these weights give a mean.
    has_mean: Callable[[Sequence[float], bool], bool] | None = None
    # The derivative of each merged element by each coefficient. Fitting by gradient needs it.
    slopes: Callable[[Elements, Tensor, bool], Sequence[Tensor]] | None = None
    in_evolve: bool = True  # whether mergekit-evolve has it
    normalizes_in_evolve: bool = True  # by default
    normalizes_in_mergekit: bool = False  # by default, in a plain configuration

    def uniform_weight(self, finetunes: int) -> float:
        """The weight that gives each model an equal part in the merge."""
        return 1 / (finetunes + self.interpolates)
