"""Find a source's files, in a folder or on the hub."""

import hashlib
import json
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download, try_to_load_from_cache
from huggingface_hub.errors import EntryNotFoundError, GatedRepoError

from workers.errors import FetchFailed, InputError, describe
from workers.hub_ids import split_hub_id
from workers.plan import Source

# In order of preference, so that a repository with both formats is fetched once.
_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_SMALL_FILES = ("config.json", "tokenizer*.*", "vocab.*", "merges.txt", "*_tokens*.json")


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
    if config is None:
        raise InputError(
            f"{key}: {name} has no config.json: give the folder that save_pretrained wrote."
            if is_folder(source)
            else f"{key}: '{name}' is not a folder, and no such model could be fetched from the "
            "hub or found in its cache. Check the spelling and the connection."
        )
    if is_folder(source):
        written = max(path.stat().st_mtime_ns for path in weight_files(source))
        return Source(key, name, fingerprint=_fingerprint(source), written=written)
    commit = config.parent.name
    return Source(key, source.location, revision=commit, fingerprint=commit)


def is_folder(source: Source) -> bool:
    return Path(source.location).is_absolute()


def verify(source: Source) -> None:
    """Refuse a folder that is not the one the job was checked with."""
    if is_folder(source) and source.fingerprint not in (None, _fingerprint(source)):
        raise InputError(f"{source.key}: {source.location} is not the model that was submitted.")


def weight_files(source: Source) -> list[Path]:
    """The files that hold the weights. Those of a hub model are downloaded."""
    for name in _WEIGHT_FILES:
        if single := _file(source, name):
            return [single]
        if index := _file(source, f"{name}.index.json"):
            return [_shard(source, shard) for shard in _shard_names(source, index)]
    raise _lacks(source, f"has no weights ({' or '.join(_WEIGHT_FILES)}, whole or in shards)")


def read_settings(source: Source, name: str) -> dict[str, Any]:
    """One of the source's JSON files, or nothing if it has none that can be read."""
    try:
        settings = json.loads(path.read_bytes()) if (path := _file(source, name)) else {}
    except (ValueError, RecursionError):
        return {}
    return settings if isinstance(settings, dict) else {}


def needs_download(source: Source) -> bool:
    names = (name + ending for name in _WEIGHT_FILES for ending in ("", ".index.json"))
    return not is_folder(source) and not any(
        isinstance(try_to_load_from_cache(source.location, name, revision=source.revision), str)
        for name in names
    )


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
    except Exception as error:
        raise FetchFailed(
            f"{source.key}: '{source.location}' is not a folder, and {name} cannot be fetched "
            f"from the hub ({describe(error)})."
        ) from None
