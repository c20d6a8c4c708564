"""How many tokens a job's questions take."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

from lm_eval.models.utils import normalize_gen_kwargs, resolve_max_length
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from workers.errors import InputError
from workers.questions import BuiltTask

# Tokenizing all of a large task would take long. The longest in tokens is among the longest texts.
_TEXTS_TO_TOKENIZE = 64


@dataclass(frozen=True)
class Lengths:
    """The most of any task."""

    generated_rows: int = 0
    prompt: int = 0
    with_answer: int = 0
    likelihood: int = 0  # a context and its continuation


def measure(
    tasks: Sequence[BuiltTask], config: PreTrainedConfig, tokenizer: PreTrainedTokenizerBase
) -> Lengths:
    """It refuses a task whose answers alone would fill the model's context."""
    context = resolve_max_length(config, tokenizer)

    def longest(texts: list[str]) -> int:
        texts = heapq.nlargest(_TEXTS_TO_TOKENIZE, texts, key=lambda text: len(text.encode()))
        return min(context, max((len(tokenizer.encode(text)) for text in texts), default=0))

    rows = prompt = with_answer = likelihood = 0
    for task in tasks:
        for questions in task.sets:
            requests = [request for question in questions.questions for request in question]
            compared = [r.args for r in requests if r.request_type != "generate_until"]
            likelihood = max(likelihood, longest(["".join(map(str, args)) for args in compared]))
            if generated := [r.args for r in requests if r.request_type == "generate_until"]:
                answer = normalize_gen_kwargs(generated[0][1])["max_gen_toks"]
                if answer >= context:
                    raise InputError(
                        f"{task.plan.key}.max_new_tokens: {answer} leaves no room for a prompt in "
                        f"the model's context of {context} tokens. Lower it."
                    )
                tokens = min(context - answer, longest([args[0] for args in generated]))
                rows, prompt = max(rows, len(generated)), max(prompt, tokens)
                with_answer = max(with_answer, tokens + answer)
    return Lengths(rows, prompt, with_answer, likelihood)
