"""A source's config and tokenizer, as transformers loads them. A model's own code is never run."""

from transformers import AutoConfig, AutoTokenizer, PreTrainedConfig, PreTrainedTokenizerBase

from workers.errors import InputError, describe
from workers.plan import Source


def load_config(source: Source) -> PreTrainedConfig:
    try:
        config: PreTrainedConfig = AutoConfig.from_pretrained(
            source.location, revision=source.revision, trust_remote_code=False
        )
    except Exception as error:
        raise InputError(f"{source.key}: config.json is unusable ({describe(error)}).") from None
    return config


def load_tokenizer(source: Source) -> PreTrainedTokenizerBase:
    try:
        tokenizer: PreTrainedTokenizerBase = AutoTokenizer.from_pretrained(
            source.location, revision=source.revision, trust_remote_code=False
        )
        # For some model types, transformers makes an empty tokenizer when the files are missing.
        if not tokenizer.decode(tokenizer.encode("a"), skip_special_tokens=True):
            raise ValueError("it has no vocabulary")
    except Exception as error:
        raise InputError(
            f"{source.key}: {source.location} has no usable tokenizer ({describe(error)}). "
            "Save the tokenizer beside the weights."
        ) from None
    return tokenizer
