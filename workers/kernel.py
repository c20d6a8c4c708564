"""Apply a merge method to flat tensors, writing the result in place."""

import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from workers.errors import describe
from workers.methods import Method

logger = logging.getLogger(__name__)

# A cold compile takes longer than a whole search spends merging a smaller model.
FUSE_MODELS_FROM = 10_000_000
FUSE_TENSORS_FROM = 2**16

# The plain path works in chunks: on a CPU so that its float32 temporaries stay in the cache, and on
# a GPU to bound them.
CHUNK = {"cpu": 2**17, "cuda": 2**23}


class Kernel:
    """Computes in float32 and rounds once. The fused and the plain path give the same bits."""

    def __init__(self, method: Method, fuse: bool) -> None:
        def write(out: Tensor, sources: Sequence[Tensor], weights: Tensor) -> None:
            base, *finetunes = (source.float() for source in sources)
            out.copy_(method(base, finetunes, weights))

        self._plain = write
        self._fused: Callable[..., None] | None = None
        if fuse:
            # The first option stops a GPU from contracting a * b + c, which rounds differently.
            self._fused = torch.compile(
                write, dynamic=True, options={"emulate_precision_casts": True, "compile_threads": 1}
            )

    @property
    def is_fused(self) -> bool:
        return self._fused is not None

    def __call__(self, out: Tensor, sources: Sequence[Tensor], weights: Tensor) -> None:
        """Merge `sources`, the base first, into `out`."""
        if self._fused is not None and len(out) >= FUSE_TENSORS_FROM:
            try:
                # Detached, a view is compiled for as a plain vector, whatever it is a view of.
                self._fused(out.detach(), [source.detach() for source in sources], weights.detach())
                return
            except Exception as error:
                logger.warning("Merging without the fused kernel: %s", describe(error))
                self._fused = None
        chunk = CHUNK[out.device.type]
        for start in range(0, len(out), chunk):
            part = slice(start, start + chunk)
            self._plain(out[part], [source[part] for source in sources], weights)
