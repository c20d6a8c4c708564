"""Refuse sources that cannot be merged, from their configs and file headers alone."""

from transformers import PreTrainedConfig, PreTrainedModel

from workers.checkpoint import Checkpoint
from workers.errors import InputError, describe
from workers.layout import empty_model
from workers.plan import Source
from workers.pretrained import load_config, load_tokenizer
from workers.sources import is_folder

_MUST_MATCH = {
    "model_type": "the architecture {}",
    "num_hidden_layers": "{} layers",
    "hidden_size": "a width of {}",
    "tie_word_embeddings": "tie_word_embeddings: {}",
}


def check_base(base: Source) -> PreTrainedModel:
    """The base as a model without weights."""
    config = load_config(base)
    _compare(base, config, config)
    try:
        return empty_model(config)
    except Exception as error:
        raise InputError(
            f"{base.key} is not a causal language model that transformers can build "
            f"({describe(error)})."
        ) from None


def check_source(source: Source, base: Source, model: PreTrainedModel) -> float:
    """The source's stored bytes for each element, if it fits the base's `model`.

    A hub model is known by its config. Its headers are checked by the worker that downloads it.
    """
    config = load_config(source)
    _compare(source, config, model.config)
    if config.get_text_config().vocab_size > model.config.get_text_config().vocab_size:
        _compare_tokens(source, base)
    return _width(source, config, model)


def _width(source: Source, config: PreTrainedConfig, model: PreTrainedModel) -> float:
    if not is_folder(source):
        return getattr(config.dtype, "itemsize", 4)
    headers = Checkpoint(source, model).headers.values()
    return sum(tensor.nbytes for tensor in headers) / sum(tensor.numel() for tensor in headers)


def _compare(source: Source, config: PreTrainedConfig, base: PreTrainedConfig) -> None:
    if getattr(config, "quantization_config", None):
        raise InputError(f"{source.key} is quantized: use the unquantized model.")
    for name, wording in _MUST_MATCH.items():
        found, wanted = (getattr(c.get_text_config(), name, None) for c in (config, base))
        if found != wanted:
            raise InputError(
                f"{source.key} has {wording.format(found)} and the base has {wanted}: a merge "
                "needs finetunes of the same base."
            )


def _compare_tokens(source: Source, base: Source) -> None:
    """Extra rows are left out of the merge, which is sound only if they come after the base's."""
    if not load_tokenizer(base).get_vocab().items() <= load_tokenizer(source).get_vocab().items():
        raise InputError(
            f"{source.key} numbers its tokens differently from the base: a merge needs finetunes "
            "that keep the base's vocabulary."
        )
