import pytest
import torch
from transformers import AutoTokenizer

from tests.models import DEMO_MODELS, load, make_family
from workers.decoding import NonFiniteOutput, Prompt, decode_batch

TOKENIZER = AutoTokenizer.from_pretrained(DEMO_MODELS[0])


@torch.no_grad()
def one_by_one(model, prompt):
    """Greedy decoding with no batch, no padding and no cache."""
    new = []
    while len(new) < prompt.max_new_tokens and TOKENIZER.eos_token_id not in new:
        logits = model(torch.tensor([[*prompt.tokens, *new]]), use_cache=False).logits
        new.append(int(logits[0, -1].argmax()))
    return new


@pytest.mark.parametrize(
    ("kind", "settings"), [("mistral", {"sliding_window": 8}), ("llama", {}), ("gpt2", {})]
)
def test_rows_of_very_different_length_decode_as_they_would_alone(tmp_path, kind, settings):
    model = load(make_family(tmp_path, kind, finetunes=0, **settings)[0])
    shapes = [(1, 20), (40, 3), (7, 1), (19, 12)]
    prompts = [Prompt(tuple(range(50, 50 + length)), limit) for length, limit in shapes]
    assert decode_batch(model, TOKENIZER, prompts) == [one_by_one(model, p) for p in prompts]


def test_finished_rows_leave_the_batch():
    model = load(DEMO_MODELS[3])
    sizes = []
    model.lm_head.register_forward_hook(lambda _, __, logits: sizes.append(len(logits)))
    tokens = tuple(
        TOKENIZER.encode("太郎は石を3個持っていて、4個もらいました。全部で何個ですか。\n")
    )
    prompts = [Prompt(tokens, 50), Prompt(tokens, 2), Prompt(tokens, 50, stops=("4=",))]
    whole, limited, stopped = decode_batch(model, TOKENIZER, prompts)
    assert whole[-1] == TOKENIZER.eos_token_id
    assert (TOKENIZER.decode(limited), TOKENIZER.decode(stopped)) == ("3+", "3+4=")
    assert sizes == [3, 3, 2, 2] + [1] * (len(whole) - 4)


def test_a_model_that_gives_nan_is_an_error_and_not_an_answer():
    model = load(DEMO_MODELS[0])
    model.lm_head.weight.data[5] = torch.nan
    with pytest.raises(NonFiniteOutput):
        decode_batch(model, TOKENIZER, [Prompt((1, 9), 4)])
