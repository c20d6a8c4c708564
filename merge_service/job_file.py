"""Read a job file, and settle which of its names are local paths."""

import json
import os
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from merge_service.spec import Job, parse_job
from workers.errors import InputError
from workers.tables import READERS

_HUB_ID = re.compile(r"(?P<owner>\w[\w.-]*)/\w[\w.-]*(?P<revision>@.+)?", re.ASCII)
_BOOL = "tag:yaml.org,2002:bool"
_SURPRISING = (_BOOL, "tag:yaml.org,2002:timestamp")


class _Loader(yaml.SafeLoader):
    """YAML in which `no` is a word (Norwegian), a date is text, and a key may not be repeated."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [(tag, pattern) for tag, pattern in resolvers if tag not in _SURPRISING]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(None, None, f"'{key.value}' is repeated", key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(_BOOL, re.compile("^(?:true|false)$", re.IGNORECASE), list("tTfF"))


def load_job(path: Path) -> Job:
    """The job in a YAML or JSON file, with its local paths made absolute."""
    try:
        content = path.read_bytes()
        is_json = path.suffix.lower() == ".json"
        data = (
            json.loads(content, object_pairs_hook=_once) if is_json else yaml.load(content, _Loader)
        )
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except yaml.MarkedYAMLError as error:
        line = f" in line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path} is not valid YAML{line}: {error.problem}.") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{path} is not UTF-8 text: save it as UTF-8.") from None
    except ValueError as error:
        raise InputError(f"{path} cannot be parsed: {error}.") from None
    return resolve_paths(parse_job(data), path.absolute().parent)


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"'{repeated[0]}' is repeated")
    return dict(pairs)


def resolve_paths(job: Job, folder: Path) -> Job:
    """Make local paths absolute, starting from `folder`. What stays relative is a hub id."""

    def local(name: str) -> str:
        return os.path.abspath(folder / os.path.expanduser(name))  # noqa: PTH100, PTH111

    def local_or_hub(name: str) -> str:
        # `models/bsae` beside a folder `models` is a misspelt path, not a hub id.
        hub_id = _HUB_ID.fullmatch(name)
        is_hub = hub_id and (hub_id["revision"] or not (folder / hub_id["owner"]).is_dir())
        return name if is_hub else local(name)

    data = job.model_dump()
    models = data["models"]
    models["base"] = local_or_hub(models["base"])
    models["finetunes"] = [local_or_hub(name) for name in models["finetunes"]]
    for task in data["train"]["tasks"] + data["test"]["tasks"]:
        if name := task.get("dataset"):
            is_file = Path(name).suffix.lower() in READERS
            task["dataset"] = local(name) if is_file else local_or_hub(name)
        if task.get("include_path"):
            task["include_path"] = local(task["include_path"])
    return parse_job(data)
