"""The files that stand beside a model's config and weights, and that a merge of it needs too."""

import fnmatch
from collections.abc import Iterable, Sequence

# They go together, and come from the source whose tokenizer the merge has.
OF_THE_TOKENIZER = (
    "tokenizer*.json",
    "tokenizer*.model*",
    "tokenizer.*.jinja",
    "special_tokens_map.json",
    "added_tokens.json",
    "vocab*.json",
    "vocab*.txt",
    "*.vocab",
    "merges.txt",
    "bpe.codes",
    "*piece*.model",
    "sp*.model",
    "*.spm",
    "*.tiktoken",
    "tekken*.json",
    "chat_template*.jinja",
    "chat_template.json",
    "additional_chat_templates/*.jinja",
    "system_prompt.txt",
    "generation_config.json",
)
OF_THE_PROCESSOR = ("*processor_config.json", "normalizer.json")
LICENCES = ("*licen[cs]e*", "copying*", "notice*", "use_policy*")
CARD = "README.md"
_CONFIGS = ("config.json", "config.*.json", "adapter_config.json")
_NEVER = ("*.py", "*.pyc", "*.sh", "*.ipynb", "*.bin", "*.pt", "*.pth", "*.safetensors", "*.gguf")


def matching(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """Return the names that fit a pattern, whatever their case. Code and weights never do."""

    def fits(name: str, patterns: Sequence[str]) -> bool:
        alike = (each for each in patterns if each.count("/") == name.count("/"))
        return any(fnmatch.fnmatchcase(name.lower(), each) for each in alike)

    return sorted(name for name in names if fits(name, patterns) and not fits(name, _NEVER))


def small_files(names: Iterable[str]) -> list[str]:
    """Return all of a repository's files that its model needs, but for its weights."""
    return matching(names, (*_CONFIGS, *OF_THE_TOKENIZER, *OF_THE_PROCESSOR))
