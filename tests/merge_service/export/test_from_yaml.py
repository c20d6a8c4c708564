"""An ordinary mergekit file gives what mergekit gives, or is refused for a named reason."""

import pytest
import torch
import yaml
from click.testing import CliRunner
from mergekit.scripts.run_yaml import main as mergekit_yaml

from merge_service.export.rebuild import rebuild
from tests.models import make_family, stored_tensors
from workers.errors import InputError

BY_PART = [
    {"filter": "self_attn", "value": [0, 0.5, 0.3, 0.7, 1]},
    {"filter": "mlp", "value": [1, 0.2]},
    {"value": [0.4, 0.9]},
]


def model(name, **parameters):
    return {"model": name, "parameters": parameters}


def part(first, end, *models, **parameters):
    return {
        "sources": [m | {"layer_range": [first, end]} for m in models],
        "parameters": parameters,
    }


BASE, FIRST, SECOND = "./base", "./finetune0", "./finetune1"
TWO = [model(FIRST, weight=BY_PART, density=[1, 0.337]), model(SECOND, weight=0.6, density=0.5)]
PLAIN = [model(FIRST, weight=BY_PART), model(SECOND, weight="-3e-1")]
CONFIGS = {
    "ties": {"models": [model(BASE), *TWO], "parameters": {"int8_mask": True}},
    "ties scaled": {"models": TWO, "parameters": {"normalize": False, "lambda": [0.5, 1.5]}},
    "task_arithmetic": {"models": [PLAIN[0], model(SECOND)], "parameters": {"weight": 0.2}},
    "dare_ties": {"models": PLAIN},
    "linear": {"models": [model(BASE, weight=1), *PLAIN], "base_model": None},
    "linear with an unlisted base": {"models": PLAIN, "parameters": {"weight": 1}},
    "slerp": {"slices": [part(0, 4, model(BASE), model(FIRST))], "parameters": {"t": BY_PART}},
    "task_arithmetic in slices": {
        "slices": [
            part(0, 1, model(BASE), model(FIRST, weight=[0.1, 0.8])),
            part(1, 4, model(BASE), model(FIRST), weight=[0.3, 0.9]),
        ]
    },
}


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    return make_family(tmp_path_factory.mktemp("family"), num_hidden_layers=4)[0].parent


@pytest.fixture
def merge(family, tmp_path, monkeypatch):
    monkeypatch.chdir(family)

    def merge(method, dtype=None, **keys):
        config = {"merge_method": method, "base_model": BASE} | keys
        (tmp_path / "mix.yaml").write_text(yaml.safe_dump(config))
        return " ".join(w.message for w in rebuild(tmp_path / "mix.yaml", tmp_path / "ours", dtype))

    return merge


@pytest.mark.parametrize("name", CONFIGS)
def test_gradients_filters_and_defaults_are_mergekits(merge, tmp_path, name):
    warned = merge(name.split()[0], **CONFIGS[name])
    assert "counts it among the models" in warned if "unlisted" in name else warned == ""
    arguments = [str(tmp_path / "mix.yaml"), str(tmp_path / "theirs"), "--quiet"]
    assert CliRunner().invoke(mergekit_yaml, arguments, catch_exceptions=False).exit_code == 0
    ours, theirs = (stored_tensors(tmp_path / folder) for folder in ("ours", "theirs"))
    torch.testing.assert_close(ours, theirs, atol=2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("keys", "flag", "dtype"),
    [
        ({"out_dtype": "float16"}, None, torch.float16),
        ({"out_dtype": "float16"}, "bfloat16", torch.bfloat16),
    ],
)
def test_the_flag_decides_the_dtype_and_else_the_file(merge, tmp_path, keys, flag, dtype):
    merge("ties", flag, models=TWO, **keys)
    assert {tensor.dtype for tensor in stored_tensors(tmp_path / "ours").values()} == {dtype}


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("model_stock", {"models": TWO}, "no 'model_stock' here, so use mergekit"),
        ("ties", {"models": TWO, "base_model": None}, "base_model: ties needs one"),
        ("ties", {"models": [model(FIRST)]}, "parameters.weight: there is none for"),
        ("ties", {"models": TWO, "parameters": {"rescale": True}}, "never rescales"),
        ("ties", {"models": TWO, "chat_template": "chatml"}, "chat_template"),
        ("ties", {"models": TWO, "tokenizer": {"pad_to_multiple_of": 8}}, "tokenizer.pad_to"),
        ("ties", {"modules": {}}, "modules"),
        ("ties", {"slices": [part(0, 3, *TWO), part(2, 4, *TWO)]}, "To stack, drop or shift"),
        ("ties", {"slices": [part(0, 3, *TWO)]}, "To stack, drop or shift"),
        ("ties", {"slices": [part(0, 2, *TWO), part(2, 4, TWO[0])]}, "the same models"),
        ("ties", {"models": [model(f"{FIRST}+{SECOND}", weight=1)]}, "adapts another model"),
        ("slerp", {"models": TWO, "parameters": {"t": 0.5}}, "to one finetune"),
        ("linear", {"models": [model(BASE, weight=0), model(FIRST, weight=0)]}, "give no mean"),
    ],
)
def test_what_cannot_be_done_is_named(merge, tmp_path, method, keys, message):
    with pytest.raises(InputError, match=message):
        merge(method, **keys)
    assert not (tmp_path / "ours").exists()


def test_what_has_no_effect_or_differs_from_mergekit_is_warned_of(merge):
    weight = [{"filter": "attn_q", "value": 1}, {"value": 0.5}]
    warnings = merge(
        "dare_linear", models=[model(FIRST, weight=weight, density=0.5, gamma=1)], name="x"
    )
    for words in (
        "'attn_q' fits no tensor",
        "gamma: dare_linear",
        "name: this key",
        "DARE drops",
    ):
        assert words in warnings
