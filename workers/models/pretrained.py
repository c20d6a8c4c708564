"""A source's config and tokenizer, as transformers loads them. A model's own code is never run."""

from typing import Any

from transformers import AutoConfig, AutoTokenizer, PreTrainedConfig, PreTrainedTokenizerBase

from workers.errors import InputError, describe
from workers.models.locate import read_settings
from workers.plan import Source


def load_config(source: Source) -> PreTrainedConfig:
    _refuse_other_folders(source, read_settings(source, "config.json"), "configuration_files")
    try:
        config: PreTrainedConfig = AutoConfig.from_pretrained(
            source.location, revision=source.revision, trust_remote_code=False
        )
    except Exception as error:
        raise InputError(f"{source.key}: config.json is unusable ({describe(error)}).") from None
    return config


def load_tokenizer(source: Source) -> PreTrainedTokenizerBase:
    settings = read_settings(source, "tokenizer_config.json")
    _refuse_other_folders(source, settings, "fast_tokenizer_files")
    # These would be opened as paths, wherever they lead. Old configs have stale ones.
    paths = [key for key in settings if key in ("vocab", "merges") or key.endswith("_file")]
    ignored = {key: None for key in paths if isinstance(settings[key], str)}
    try:
        tokenizer: PreTrainedTokenizerBase = AutoTokenizer.from_pretrained(
            source.location, revision=source.revision, trust_remote_code=False, **ignored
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


def _refuse_other_folders(source: Source, settings: dict[str, Any], key: str) -> None:
    if "/" in str(settings.get(key)):
        raise InputError(f"{source.key}: its `{key}` names a file outside its folder.")
