"""Apply a merge method to flat tensors, writing the result in place."""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from workers.errors import describe
from workers.merging.coefficients import Coefficients
from workers.methods import METHODS
from workers.methods.method import Elements
from workers.plan import MergePlan

logger = logging.getLogger(__name__)

# A cold compile takes longer than a whole search spends merging a smaller model.
FUSE_MODELS_FROM = 10_000_000
FUSE_TENSORS_FROM = 2**16

# The plain path works in chunks: on a CPU so that its float32 temporaries stay in the cache, and on
# a GPU to bound them.
CHUNK = {"cpu": 2**17, "cuda": 2**23}

_LARGEST_FLOAT16 = torch.finfo(torch.float16).max


class Kernel:
    """Merges in float32 and rounds once. The fused and the plain path give the same bits."""

    def __init__(self, plan: MergePlan, fuse: bool) -> None:
        method, normalize = METHODS[plan.method], plan.normalize
        thinning = method.thinning if plan.density != 1 else None
        self._thins = thinning is not None

        def write(out: Tensor, sources: Sequence[Tensor], coefficients: Coefficients) -> None:
            base, *finetunes = (source.float() for source in sources)
            differences = [finetune - base for finetune in finetunes]
            if thinning:
                _, numbers, integers, start = coefficients
                places = start + torch.arange(len(out), device=out.device)
                differences = [
                    thinning.thin(difference, places, numbers[k], integers[k])
                    for k, difference in enumerate(differences)
                ]
            merged = method.combine(
                Elements(base, finetunes, differences), coefficients[0], normalize
            )
            if out.dtype == torch.float16:
                merged = merged.clamp(-_LARGEST_FLOAT16, _LARGEST_FLOAT16)
            out.copy_(merged)

        self._plain = write
        self._fused: Callable[..., None] | None = None
        if fuse:
            # The first option stops a GPU from contracting a * b + c, which rounds differently.
            # A worker goes through many jobs' kernels, and torch stops compiling after eight.
            torch.compiler.reset()
            self._fused = torch.compile(
                write, dynamic=True, options={"emulate_precision_casts": True, "compile_threads": 1}
            )

    @property
    def is_fused(self) -> bool:
        return self._fused is not None

    def __call__(
        self, out: Tensor, sources: Sequence[Tensor], coefficients: Coefficients, start: int = 0
    ) -> None:
        """Merge `sources`, the base first, into `out`. They begin at `start` in their tensor."""
        if self._fused is not None and len(out) >= FUSE_TENSORS_FROM:
            try:
                # Detached, a view is compiled for as a plain vector, whatever it is a view of.
                detached = [source.detach() for source in sources]
                self._fused(out.detach(), detached, self._placed(coefficients, start))
                return
            except Exception as error:
                logger.warning("Merging without the fused kernel: %s", describe(error))
                self._fused = None
        chunk = CHUNK[out.device.type]
        for offset in range(0, len(out), chunk):
            part = slice(offset, offset + chunk)
            placed = self._placed(coefficients, start + offset)
            self._plain(out[part], [source[part] for source in sources], placed)

    def _placed(self, coefficients: Coefficients, start: int) -> Coefficients:
        return (
            (*coefficients, torch.tensor([start], device=coefficients[0].device))
            if self._thins
            else coefficients
        )
