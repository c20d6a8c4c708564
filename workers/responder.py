"""Answer lm-eval's requests with the live model."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import torch
from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM
from lm_eval.models.utils import normalize_gen_kwargs, postprocess_generated_text
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from workers.decoding import NonFiniteOutput, Prompt, decode_batch, end_tokens, has_ended

logger = logging.getLogger(__name__)


class CutOff(str):
    """An answer that ran into max_new_tokens. To lm-eval it is text like any other."""


def likelihood_batch(batch_size: int) -> int:
    """Log-likelihoods need logits at every position, and fill a device with far fewer rows."""
    return max(1, batch_size // 8)


def is_out_of_memory(error: Exception) -> bool:
    # torch's allocator for the CPU has no exception class of its own.
    return isinstance(error, torch.OutOfMemoryError) or "CPUAllocator" in str(error)


class Responder:
    """Tokens and log-likelihoods are lm-eval's own; text comes from our decoder."""

    def __init__(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, batch_size: int
    ) -> None:
        self._model, self._tokenizer = model, tokenizer
        self._lm = HFLM(pretrained=model, tokenizer=tokenizer, backend="causal")
        self.batch_size = batch_size
        self._tokens: dict[str, tuple[int, ...]] = {}

    def respond(self, requests: Sequence[Instance]) -> list[Any]:
        """One response for each request. They must all be of one type.

        Running out of memory halves the batch, for these requests and all later ones.
        """
        while True:
            try:
                return self._respond(requests)
            except RuntimeError as error:
                if not is_out_of_memory(error) or self.batch_size == 1:
                    raise
            # Only out here has the traceback let go of the failed batch's tensors.
            torch.cuda.empty_cache()
            self.batch_size //= 2
            logger.warning("Out of memory: the batch size is now %d", self.batch_size)

    def _respond(self, requests: Sequence[Instance]) -> list[Any]:
        kind = requests[0].request_type
        if kind == "generate_until":
            return self._generate([self._prompt(*request.args) for request in requests])
        self._lm.batch_size_per_gpu = likelihood_batch(self.batch_size)
        responses: list[Any] = getattr(self._lm, kind)(list(requests), disable_tqdm=True)
        if any(math.isnan(r[0] if isinstance(r, tuple) else r) for r in responses):
            raise NonFiniteOutput
        return responses

    def _prompt(self, context: str, generation_kwargs: dict[str, Any]) -> Prompt:
        if context not in self._tokens:
            self._tokens[context] = tuple(
                self._lm.tok_encode(context) or [self._lm.prefix_token_id]
            )
        settings = normalize_gen_kwargs(generation_kwargs)
        # As in lm-eval, a prompt that leaves no room for the answer loses its beginning.
        room = self._lm.max_length - settings["max_gen_toks"]
        stops = tuple(stop for stop in settings["until"] if stop)
        return Prompt(self._tokens[context][-room:], settings["max_gen_toks"], stops)

    def _generate(self, prompts: list[Prompt]) -> list[str]:
        # Prompts of like length share a batch, to spare padding.
        waiting = sorted(dict.fromkeys(prompts), key=lambda prompt: -len(prompt.tokens))
        texts: dict[Prompt, str] = {}
        ends = end_tokens(self._model, self._tokenizer)
        for start in range(0, len(waiting), self.batch_size):
            batch = waiting[start : start + self.batch_size]
            written = decode_batch(self._model, self._tokenizer, batch)
            for prompt, tokens in zip(batch, written, strict=True):
                stops = [*prompt.stops, self._tokenizer.eos_token or ""]
                # An end token need not be a special one, which decoding would leave out.
                said = self._lm.tok_decode([token for token in tokens if token not in ends])
                text = postprocess_generated_text(said, stops, None)
                is_short = len(tokens) < prompt.max_new_tokens
                is_whole = is_short or has_ended(tokens, prompt, ends, self._tokenizer)
                texts[prompt] = text if is_whole else CutOff(text)
        return [texts[prompt] for prompt in prompts]
