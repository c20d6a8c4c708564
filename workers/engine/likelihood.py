"""Log-likelihoods, with a context computed once for all its continuations."""

from collections.abc import Sequence

import torch

from workers.engine.prompts import Tokens
from workers.engine.slots import Feed, Slots

# As lm-eval has it: the log-probability, and whether greedy decoding would write just that.
Likelihood = tuple[float, bool]
Pair = tuple[Tokens, Tokens]  # a context and a continuation; neither is empty


def likelihoods(slots: Slots, pairs: Sequence[Pair]) -> dict[Pair, Likelihood]:
    """Return the log-likelihood of each pair's continuation after its context."""
    choices: dict[Tokens, list[Tokens]] = {}
    for context, continuation in dict.fromkeys(pairs):
        choices.setdefault(context, []).append(continuation)
    contexts = sorted(choices, key=len)
    shared = slots.share_prefix(contexts)
    found: dict[Pair, Likelihood] = {}
    for at in range(0, len(contexts), slots.count):
        found |= _batch(slots, {c: choices[c] for c in contexts[at : at + slots.count]}, shared)
    return found


def _batch(
    slots: Slots, choices: dict[Tokens, list[Tokens]], shared: int
) -> dict[Pair, Likelihood]:
    # Those with most to feed come first, so that each turn takes the first so many slots.
    longer = {context: [c for c in each if len(c) > 1] for context, each in choices.items()}
    contexts = sorted(choices, key=lambda context: -len(longer[context]))
    pairs = [(context, each) for context in contexts for each in choices[context]]

    logits = torch.cat(list(slots.run(0, [Feed(c[shared:], shared, 1) for c in contexts])))
    rows = [row for row, context in enumerate(contexts) for _ in choices[context]]
    firsts = _read(logits, rows, [continuation[0] for _, continuation in pairs])
    by_token = {pair: [first] for pair, first in zip(pairs, firsts, strict=True)}

    for turn in range(len(longer[contexts[0]])):
        pairs = [(c, longer[c][turn]) for c in contexts if turn < len(longer[c])]
        feeds = [Feed(each[:-1], len(context), len(each) - 1) for context, each in pairs]
        asked = [(pair, token) for pair in pairs for token in pair[1][1:]]
        for logits in slots.run(0, feeds):
            now, asked = asked[: len(logits)], asked[len(logits) :]
            read = _read(logits, range(len(now)), [token for _, token in now])
            for (pair, _), likelihood in zip(now, read, strict=True):
                by_token[pair].append(likelihood)
    return {
        pair: (sum(each[0] for each in tokens), all(each[1] for each in tokens))
        for pair, tokens in by_token.items()
    }


def _read(logits: torch.Tensor, rows: Sequence[int], tokens: Sequence[int]) -> list[Likelihood]:
    logs, cells = logits.log_softmax(dim=-1, dtype=torch.float32), (list(rows), list(tokens))
    best = logs.argmax(dim=-1).tolist()
    is_best = [best[row] == token for row, token in zip(*cells, strict=True)]
    return list(zip(logs[cells].tolist(), is_best, strict=True))
