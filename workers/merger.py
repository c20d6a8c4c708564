"""One rank's share of the sources, and the rounds that write merges into the gang's live models."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor
from transformers import PreTrainedModel

from workers.checkpoint import Checkpoint
from workers.kernel import FUSE_MODELS_FROM, Kernel
from workers.layout import Slot, find_layout, model_tensors
from workers.methods import METHODS
from workers.plan import MergePlan, Weights

BUCKET_BYTES = 2**24
_ALIGNMENT = 64


@dataclass(frozen=True)
class _Piece:
    """A run of a tensor's elements, and its place in a bucket."""

    slot: Slot
    elements: slice
    bytes: slice


class Merger:
    """Every rank of a gang holds one, and all call `merge` together with the same candidates."""

    def __init__(
        self,
        model: PreTrainedModel,
        plan: MergePlan,
        rank: int = 0,
        ranks: int = 1,
        sources_on_host: bool = False,
        bucket_bytes: int = BUCKET_BYTES,
    ) -> None:
        self._model, self._method = model, ""
        self.assign(plan)
        self._rank, self._ranks, self._device = rank, ranks, model.device
        self._live = {name: t.detach().view(-1) for name, t in model_tensors(model).items()}

        shares = self.layout.shares(ranks)
        checkpoints = [Checkpoint(source, model) for source in plan.sources]
        self._sources = {
            slot.name: [self._keep(c.read(slot.name), sources_on_host) for c in checkpoints]
            for slot in shares[rank]
        }
        for name, tensor in self._live.items():
            if not tensor.is_floating_point():
                tensor.copy_(checkpoints[0].read(name).flatten())

        # In each step, every rank works on its next bucket.
        buckets = (self._buckets(share, bucket_bytes) for share in shares)
        self._steps = list(itertools.zip_longest(*buckets, fillvalue=[]))
        largest = max(_length(bucket) for step in self._steps for bucket in step)
        self._outgoing, self._incoming = (
            torch.empty((ranks - 1) * largest, dtype=torch.uint8, device=self._device)
            for _ in range(2)
        )

    def assign(self, plan: MergePlan) -> None:
        """Take a job's method and groups. Its sources must be those that are loaded."""
        self.layout = find_layout(self._model, plan.layers_per_group)
        self._groups = {slot.name: slot.group for slot in self.layout.slots}
        if plan.method != self._method:
            self._method = plan.method
            self.kernel = Kernel(METHODS[plan.method], fuse=self.layout.size >= FUSE_MODELS_FROM)

    def merge(self, candidates: Sequence[Weights]) -> None:
        """Write candidate r into the live model of rank r. There may be fewer than ranks."""
        # [candidate][group] -> one weight for each finetune
        weights = [
            torch.tensor(candidate, dtype=torch.float32, device=self._device).T.contiguous()
            for candidate in candidates
        ]
        me, receivers = self._rank, range(len(candidates))
        for step in self._steps:
            sent = [_length(step[me]) * (r != me and r in receivers) for r in range(self._ranks)]
            outgoing = self._outgoing[: sum(sent)]
            parcels = outgoing.split(sent)
            for piece in step[me]:
                # Sources on the host cross to the device here, once for the whole round.
                sources = [
                    source[piece.elements].to(self._device, non_blocking=True)
                    for source in self._sources[piece.slot.name]
                ]
                for r in receivers:
                    out = self._in_model(piece) if r == me else self._in_parcel(piece, parcels[r])
                    self.kernel(out, sources, weights[r][self._groups[piece.slot.name]])
            if self._ranks > 1:
                self._exchange(step, outgoing, sent, receiving=me in receivers)

    def _keep(self, tensor: Tensor, on_host: bool) -> Tensor:
        """A flat copy in the stored dtype, as a cast would round away small differences."""
        pinned = on_host and self._device.type == "cuda"
        device = "cpu" if on_host else self._device
        kept = torch.empty(tensor.shape, dtype=tensor.dtype, device=device, pin_memory=pinned)
        return kept.copy_(tensor).view(-1)

    def _exchange(
        self, step: Sequence[list[_Piece]], outgoing: Tensor, sent: list[int], receiving: bool
    ) -> None:
        buckets = [bucket if receiving and r != self._rank else [] for r, bucket in enumerate(step)]
        received = [_length(bucket) for bucket in buckets]
        incoming = self._incoming[: sum(received)]
        dist.all_to_all_single(incoming, outgoing, received, sent)
        for bucket, parcel in zip(buckets, incoming.split(received), strict=True):
            for piece in bucket:
                self._in_model(piece).copy_(self._in_parcel(piece, parcel))

    def _in_model(self, piece: _Piece) -> Tensor:
        return self._live[piece.slot.name][piece.elements]

    def _in_parcel(self, piece: _Piece, parcel: Tensor) -> Tensor:
        return parcel[piece.bytes].view(self._live[piece.slot.name].dtype)

    def _buckets(self, share: list[Slot], capacity: int) -> Iterator[list[_Piece]]:
        """Cut a rank's tensors into buckets of at most `capacity` bytes of merged weights."""
        bucket: list[_Piece] = []
        for slot in share:
            width = self._live[slot.name].element_size()
            start = 0
            while start < slot.size:
                offset = _length(bucket)
                count = min(slot.size - start, (capacity - offset) // width)
                place = slice(offset, offset + count * width)
                bucket.append(_Piece(slot, slice(start, start + count), place))
                start += count
                if _length(bucket) >= capacity:
                    yield bucket
                    bucket = []
        if bucket:
            yield bucket


def _length(bucket: list[_Piece]) -> int:
    """A bucket's bytes, padded so that what follows it can be viewed in any dtype."""
    return -(-bucket[-1].bytes.stop // _ALIGNMENT) * _ALIGNMENT if bucket else 0
