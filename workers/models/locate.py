"""Find a source's files, in a folder or on the hub."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from huggingface_hub import file_exists, hf_hub_download, try_to_load_from_cache
from huggingface_hub.errors import EntryNotFoundError, GatedRepoError, RevisionNotFoundError

from workers.errors import FetchFailed, InputError, describe
from workers.hub_ids import split_hub_id
from workers.plan import Source

# In order of preference, so that a repository with both formats is fetched once.
_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_ADAPTER_FILES = ("adapter_model.safetensors", "adapter_model.bin")
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer.model", "vocab.json", "vocab.txt", "spiece.model")
ADAPTER_CONFIG = "adapter_config.json"
_SMALL_FILES = ("*config.json", "tokenizer*.*", "vocab.*", "merges.txt", "*_tokens*.json")


def locate(key: str, name: str, commit: str | None = None) -> Source:
    """The source that a job calls `name`. A hub id is pinned, so all workers get one commit."""
    if Path(name).is_absolute():
        source = Source(key, name)
    else:
        repository, revision = split_hub_id(key, name)
        source = Source(key, repository, commit or revision)
    try:
        return _pinned(source, name)
    except OSError as error:
        raise InputError(f"{key}: {name} cannot be read: {error.strerror}.") from None


def _pinned(source: Source, name: str) -> Source:
    key, config = source.key, _file(source, "config.json")
    # With both configs, it is an adapter unless it has whole weights too.
    if (adapter := _file(source, ADAPTER_CONFIG)) and not (config and _has_whole_weights(source)):
        source, config = replace(source, is_adapter=True), adapter
    if config is None:
        if not is_folder(source):
            raise InputError(
                f"{key}: '{name}' is not a folder, and no such model could be fetched from the "
                "hub or found in its cache. Check the spelling and the connection."
            )
        if any(Path(name).glob("*.gguf")):
            raise InputError(f"{key}: {name} holds a quantized GGUF file: use the original model.")
        raise InputError(f"{key}: {name} has no config.json: give the folder of a saved model.")
    if is_folder(source):
        written = max(path.stat().st_mtime_ns for path in weight_files(source))
        source = replace(source, fingerprint=_fingerprint(source), written=written)
    else:
        source = replace(source, revision=config.parent.name, fingerprint=config.parent.name)
    ends = token_ids(read_settings(source, "generation_config.json").get("eos_token_id"))
    has_tokenizer = any(_file(source, name) for name in _TOKENIZER_FILES)
    return replace(source, has_tokenizer=has_tokenizer, end_tokens=tuple(ends))


def token_ids(setting: object) -> list[int]:
    """Return a config's token setting as a list, whether it holds none, one or several."""
    listed = setting if isinstance(setting, list) else [setting]
    return [token for token in listed if isinstance(token, int)]


def is_folder(source: Source) -> bool:
    return Path(source.location).is_absolute()


def verify(source: Source) -> None:
    """Refuse a folder that is not the one the job was checked with."""
    if is_folder(source) and source.fingerprint not in (None, _fingerprint(source)):
        raise InputError(f"{source.key}: {source.location} is not the model that was submitted.")


def weight_files(source: Source) -> list[Path]:
    """The files that hold the weights. Those of a hub model are downloaded."""
    names = _ADAPTER_FILES if source.is_adapter else _WEIGHT_FILES
    cached = None if is_folder(source) or source.is_adapter else _cached_format(source)
    for path in _present(source, [cached] if cached else names):
        is_index = path.suffix == ".json"
        return [_shard(source, name) for name in _shard_names(source, path)] if is_index else [path]
    raise _lacks(source, f"has no weights ({' or '.join(names)}, whole or in shards)")


def _present(source: Source, names: Sequence[str]) -> Iterator[Path]:
    """Lazily, as looking at a hub model's file fetches it."""
    files = (_file(source, name + ending) for name in names for ending in ("", ".index.json"))
    return filter(None, files)


def read_settings(source: Source, name: str) -> dict[str, Any]:
    """One of the source's JSON files, or nothing if it has none that can be read."""
    try:
        settings = json.loads(path.read_bytes()) if (path := _file(source, name)) else {}
    except (ValueError, RecursionError):
        return {}
    return settings if isinstance(settings, dict) else {}


def needs_download(source: Source) -> bool:
    """Whether its weights are still to come. An adapter's are small, and fetched at once."""
    return not (is_folder(source) or source.is_adapter or _cached_format(source))


def _cached_format(source: Source) -> str | None:
    """The first of a hub model's formats of which all files are here."""

    def cached(name: str) -> Path | None:
        found = try_to_load_from_cache(source.location, name, revision=source.revision)
        return Path(found) if isinstance(found, str) else None

    for name in _WEIGHT_FILES:
        index = cached(f"{name}.index.json")
        if cached(name) or (index and all(map(cached, _shard_names(source, index)))):
            return name
    return None


def _has_whole_weights(source: Source) -> bool:
    """It fetches none of them."""
    if is_folder(source):
        return any(_present(source, _WEIGHT_FILES))
    names = (name + ending for name in _WEIGHT_FILES for ending in ("", ".index.json"))
    with contextlib.suppress(OSError):  # offline
        return bool(_cached_format(source)) or any(
            file_exists(source.location, name, revision=source.revision) for name in names
        )
    return False


def _fingerprint(source: Source) -> str:
    """A hash of config and tokenizer, and of samples of the weights, which take long to read."""
    folder, digest = Path(source.location), hashlib.sha256()
    for path in sorted(path for pattern in _SMALL_FILES for path in folder.glob(pattern)):
        digest.update(path.read_bytes())
    for path in weight_files(source):
        size = path.stat().st_size
        digest.update(str(size).encode())
        with path.open("rb") as file:
            for offset in range(0, size, max(4096, size // 1024)):
                file.seek(offset)
                digest.update(file.read(4096))
    return digest.hexdigest()[:16]


def _shard_names(source: Source, index: Path) -> list[str]:
    try:
        shards = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
        outside = [name for name in shards if "/" in name]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{source.key}: {index} is damaged: fetch it again.") from None
    if outside:
        raise InputError(f"{source.key}: {index} names a shard outside its folder: {outside[0]}.")
    return shards


def _shard(source: Source, name: str) -> Path:
    if path := _file(source, name):
        return path
    raise _lacks(source, f"lacks its shard {name}")


def _lacks(source: Source, what: str) -> InputError:
    start = f"{source.key}: {source.location} {what}"
    if is_folder(source):
        return InputError(f"{start}: give a whole model's folder.")
    return FetchFailed(f"{start}, or else the hub cannot be reached.")


def _file(source: Source, name: str) -> Path | None:
    if is_folder(source):
        if not Path(source.location).is_dir():
            raise InputError(
                f"{source.key}: there is no folder {source.location}. Give a model's folder, or "
                "a hub id such as owner/name."
            )
        path = Path(source.location, name)
        return path if path.is_file() else None
    try:
        return Path(hf_hub_download(source.location, name, revision=source.revision))
    except EntryNotFoundError:
        return None
    except GatedRepoError:
        raise InputError(
            f"{source.key}: {source.location} is gated: accept its terms on the hub, then run "
            "`hf auth login` or set HF_TOKEN."
        ) from None
    except RevisionNotFoundError:
        raise InputError(
            f"{source.key}: {source.location} has no revision '{source.revision}'."
        ) from None
    except Exception as error:
        raise FetchFailed(
            f"{source.key}: '{source.location}' is not a folder, and {name} cannot be fetched "
            f"from the hub ({describe(error)})."
        ) from None
