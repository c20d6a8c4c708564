"""One rank of a worker: a share of the sources, one whole live model, and the job's questions."""

import logging
import os
import socket
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from workers.errors import ExportFailed, InputError, describe
from workers.evaluation.evaluator import Evaluator
from workers.evaluation.lm_adapter import Responder, is_out_of_memory
from workers.merging.merger import Merger
from workers.merging.tokenizer_files import save_tokenizer
from workers.models.layout import empty_model
from workers.models.locate import verify
from workers.models.merged_config import merged_config
from workers.models.pretrained import load_tokenizer
from workers.plan import MergePlan, Outcome, QuestionPlan, RankSettings, Weights, Work

logger = logging.getLogger(__name__)

# It ends an exchange that is stuck though all ranks live. It must outlast a cold compile.
_EXCHANGE_TIMEOUT = timedelta(minutes=10)


class Rank:
    """Merges and scores. A gang's ranks first call `join_gang`, and then make the same calls."""

    def __init__(
        self,
        merge: MergePlan,
        questions: QuestionPlan,
        settings: RankSettings,
        rank: int = 0,
        ranks: int = 1,
    ) -> None:
        self._rank, self._plan, self._tokenizer = rank, merge, merge.sources[merge.tokenizer]
        for source in merge.sources:
            verify(source)
        device = _claim_device(settings, rank)
        self.model = empty_model(merged_config(merge), settings.dtype, device)
        self.merger = Merger(self.model, merge, rank, ranks, settings.sources == "host")
        self._watch = self.merger.watch
        self._ask(questions, settings)

    def assign(self, merge: MergePlan, questions: QuestionPlan, settings: RankSettings) -> None:
        """Take on another job, which has the same sources, device and dtype."""
        verify(self._tokenizer)  # it is read again
        torch.set_num_threads(settings.threads)
        self._ask(questions, settings)
        self.merger.assign(merge)

    def score(self, round: Sequence[Work]) -> Outcome | None:
        """Merge a round's candidates, and score the one that falls to this rank, if one does."""
        self._watch.take()  # of a round without a candidate for this rank, or of an export
        with self._watch.phase("merge"):
            self.merger.merge([work.weights for work in round])
        if self._rank >= len(round):
            return None
        with self._watch.phase("scoring"):
            outcome = self._evaluate(round[self._rank])
        return replace(outcome, seconds=self._watch.take())

    def export(self, weights: Weights, folder: Path) -> None:
        """Merge, and let rank 0 save the model with its tokenizer."""
        self.merger.merge([weights])
        if self._rank == 0:
            try:
                self._save(folder)
            except Exception as error:
                raise ExportFailed(describe(error)) from error

    def _evaluate(self, work: Work) -> Outcome:
        try:
            return self.evaluator.score(work.split, work.earlier, work.turn)
        except Exception as error:
            if is_out_of_memory(error) or isinstance(error, torch.AcceleratorError):
                raise
            # The gang is still in step, so this is the candidate's failure and not the worker's.
            logger.exception("A candidate could not be scored")
            return Outcome(error=describe(error))

    def _ask(self, questions: QuestionPlan, settings: RankSettings) -> None:
        tokenizer = load_tokenizer(self._tokenizer)
        responder = Responder(self.model, tokenizer, settings.batch_size, self._watch)
        self.evaluator = Evaluator(questions, responder)

    def _save(self, folder: Path) -> None:
        save_tokenizer(self.model, self._plan, folder)
        self.model.save_pretrained(folder, max_shard_size="5GB")


def join_gang(settings: RankSettings, rank: int, ranks: int, meeting: Path) -> None:
    """Form the gang's process group. All ranks are on one node, and give the same new file."""
    device = _claim_device(settings, rank)
    if ranks == 1:
        return
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    os.environ.update(GLOO_SOCKET_IFNAME=loopback, NCCL_SOCKET_IFNAME=loopback)
    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        # Meeting over TCP would listen on every interface, and look up host names.
        init_method=f"file://{meeting}",
        rank=rank,
        world_size=ranks,
        timeout=_EXCHANGE_TIMEOUT,
    )


def _claim_device(settings: RankSettings, rank: int) -> torch.device:
    torch.set_num_threads(settings.threads)
    if settings.device == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise InputError(
            f"workers.device: Ray gave this worker a GPU, but torch {torch.__version__} cannot use "
            "it. Install a CUDA build of torch, or set `workers.device: cpu`."
        )
    torch.cuda.set_device(rank)
    return torch.device("cuda", rank)
