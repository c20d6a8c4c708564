"""What `density` does: keep only some of each finetune's differences from the base.

An element's fate depends on its place in its tensor, and not on how the tensor is cut up.
"""

import hashlib
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from workers.plan import DENSITY_STEPS

_WORD = 2**32


class Thinning(Protocol):
    """Thins the differences of one tensor. `density` is the job's, or None if it is searched."""

    def __init__(
        self,
        sources: Sequence[Tensor],
        name: str,
        seed: int,
        density: float | None,
        device: torch.device,
    ) -> None: ...

    def settings(self, finetune: int, density: float) -> tuple[float, tuple[int, int, int]]:
        """A number and three integers for `thin`."""

    @staticmethod
    def thin(difference: Tensor, places: Tensor, number: Tensor, integers: Tensor) -> Tensor: ...


class Trim:
    """Keep the largest, as TIES does. Among equals the earlier wins.

    One sort for each finetune finds the smallest survivor at every density that may be asked for.
    """

    def __init__(
        self,
        sources: Sequence[Tensor],
        name: str,
        seed: int,
        density: float | None,
        device: torch.device,
    ) -> None:
        base, self._size = sources[0].to(device).float(), len(sources[0])
        steps = [step / DENSITY_STEPS for step in range(1, DENSITY_STEPS)]
        kept = [self._kept(each) for each in (steps if density is None else [density])]
        self._smallest = []
        for finetune in sources[1:]:
            if len(kept) == 1 and base.device.type == "cpu":
                sizes = (finetune.float() - base).abs_()
                self._smallest.append({kept[0]: _last_kept(sizes.numpy(), kept[0])})
                continue
            sizes, places = (
                (finetune.to(device).float() - base).abs_().sort(descending=True, stable=True)
            )
            last = torch.tensor(kept, device=base.device) - 1
            found = zip(sizes[last].tolist(), places[last].tolist(), strict=True)
            self._smallest.append(dict(zip(kept, found, strict=True)))
            del sizes, places  # before the next sort needs the room

    def settings(self, finetune: int, density: float) -> tuple[float, tuple[int, int, int]]:
        size, place = (-1.0, 0) if density == 1 else self._smallest[finetune][self._kept(density)]
        return size, (place, 0, 0)

    @staticmethod
    def thin(difference: Tensor, places: Tensor, number: Tensor, integers: Tensor) -> Tensor:
        size = difference.abs()
        is_cut = (size < number) | ((size == number) & (places > integers[0]))
        return torch.where(is_cut, 0.0, difference)

    def _kept(self, density: float) -> int:
        return max(1, int(density * self._size))


def _last_kept(sizes: np.ndarray, count: int) -> tuple[float, int]:
    """Find the size and the place of the smallest survivor, far sooner than by a sort."""
    np.nan_to_num(sizes, copy=False, nan=np.inf, posinf=np.inf)  # a sort puts a NaN first too
    size = np.partition(sizes, len(sizes) - count)[len(sizes) - count]
    return float(size), int(np.flatnonzero(sizes == size)[count - (sizes > size).sum() - 1])


class Drop:
    """Keep each with probability `density`, and scale it by 1 / density: DARE (Yu et al., 2024).

    The draw is a hash of seed, tensor, finetune and place, and so the same on any device or rank.
    """

    def __init__(
        self,
        sources: Sequence[Tensor],
        name: str,
        seed: int,
        density: float | None,
        device: torch.device,
    ) -> None:
        digests = (hashlib.sha256(f"{seed} {name} {k}".encode()) for k in range(len(sources) - 1))
        self._keys = [divmod(int.from_bytes(each.digest()[:8]), _WORD) for each in digests]

    def settings(self, finetune: int, density: float) -> tuple[float, tuple[int, int, int]]:
        return 1 / density, (*self._keys[finetune], round(density * _WORD))

    @staticmethod
    def thin(difference: Tensor, places: Tensor, number: Tensor, integers: Tensor) -> Tensor:
        # Words of 32 bits and factors of 31, so that no product overflows.
        draw = (places ^ integers[0]) & (_WORD - 1)
        draw = ((draw ^ (draw >> 16)) * 0x21F0AAAD) & (_WORD - 1)
        draw = ((draw ^ (draw >> 15) ^ integers[1]) * 0x735A2D97) & (_WORD - 1)
        draw = ((draw ^ (draw >> 15)) * 0x21F0AAAD) & (_WORD - 1)
        return torch.where((draw ^ (draw >> 16)) < integers[2], number * difference, 0.0)
