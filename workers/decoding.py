"""Batched greedy decoding that drops a row from the batch as soon as it is finished.

It calls the model directly, so nothing in a generation_config.json can reach it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from workers.sources import token_ids


class NonFiniteOutput(ArithmeticError):
    def __init__(self) -> None:
        super().__init__("the merged model's output is not finite")


@dataclass(frozen=True)
class Prompt:
    tokens: tuple[int, ...]
    max_new_tokens: int
    stops: tuple[str, ...] = ()


def end_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> list[int]:
    """The end-of-text tokens of the tokenizer and of the model's config."""
    configured = getattr(model.config.get_text_config(), "eos_token_id", None)
    return sorted({*token_ids(tokenizer.eos_token_id), *token_ids(configured)})


@torch.inference_mode()
def decode_batch(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, prompts: Sequence[Prompt]
) -> list[list[int]]:
    """Each prompt's new tokens, up to and including the one that finished it."""
    ends = set(end_tokens(model, tokenizer))
    width = max(len(prompt.tokens) for prompt in prompts)
    padding = [width - len(prompt.tokens) for prompt in prompts]
    rows = [(0,) * pad + prompt.tokens for pad, prompt in zip(padding, prompts, strict=True)]
    tokens = torch.tensor(rows, device=model.device)
    positions = torch.arange(width, device=model.device) - tokens.new_tensor(padding)[:, None]
    mask = (positions >= 0).long()
    positions = positions.clamp(min=0)

    written: list[list[int]] = [[] for _ in prompts]
    active = list(range(len(prompts)))
    cache = None
    while True:
        output = model(
            input_ids=tokens,
            attention_mask=mask,
            position_ids=positions,
            cache=cache,
            use_cache=True,
            logits_to_keep=1,
        )
        cache = output.cache
        top, chosen = output.logits[:, -1].max(dim=-1)
        if not top.isfinite().all():
            raise NonFiniteOutput
        going = []
        for place, (row, token) in enumerate(zip(active, chosen.tolist(), strict=True)):
            written[row].append(token)
            if not _is_finished(written[row], prompts[row], ends, tokenizer):
                going.append(place)
        if not going:
            return written
        if len(going) < len(active):
            keep = tokens.new_tensor(going)
            cache.reorder_cache(keep)
            chosen, mask, positions = chosen[keep], mask[keep], positions[keep]
            active = [active[place] for place in going]
        tokens = chosen[:, None]
        mask = torch.nn.functional.pad(mask, (0, 1), value=1)
        positions = positions[:, -1:] + 1


def _is_finished(
    written: list[int], prompt: Prompt, ends: Collection[int], tokenizer: PreTrainedTokenizerBase
) -> bool:
    return len(written) >= prompt.max_new_tokens or has_ended(written, prompt, ends, tokenizer)


def has_ended(
    written: list[int], prompt: Prompt, ends: Collection[int], tokenizer: PreTrainedTokenizerBase
) -> bool:
    """By an end token or a stop string, and not for lack of room."""
    if written[-1] in ends:
        return True
    if not prompt.stops:
        return False
    # A token is a byte at least. Two more, as a tokenizer may drop a leading space.
    reach = max(len(stop.encode()) for stop in prompt.stops) + 2
    tail = tokenizer.decode(written[-reach:], skip_special_tokens=False)
    return any(stop in tail for stop in prompt.stops)
