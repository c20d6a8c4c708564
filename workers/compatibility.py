"""Refuse sources that cannot be merged, from their configs and file headers alone."""

from collections.abc import Sequence

from transformers import PreTrainedConfig, PreTrainedModel

from workers.checkpoint import Checkpoint
from workers.errors import InputError, describe
from workers.layout import empty_model
from workers.plan import Source
from workers.sources import is_folder, load_config

_MUST_MATCH = {
    "model_type": "the architecture {}",
    "num_hidden_layers": "{} layers",
    "hidden_size": "a width of {}",
    "vocab_size": "{} tokens",
    "tie_word_embeddings": "tie_word_embeddings: {}",
}


def check_sources(sources: Sequence[Source]) -> PreTrainedModel:
    """The base as a model without weights, if all sources fit it.

    The headers of a hub model are checked by the worker that downloads it.
    """
    configs = [load_config(source) for source in sources]
    for source, config in zip(sources, configs, strict=True):
        _compare(source, config, configs[0])
    try:
        model = empty_model(configs[0])
    except Exception as error:
        raise InputError(
            f"{sources[0].key} is not a causal language model that transformers can build "
            f"({describe(error)})."
        ) from None
    for source in filter(is_folder, sources):
        Checkpoint(source, model)
    return model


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
