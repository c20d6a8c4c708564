"""Read a job file, and settle which of its names are local paths."""

import os
from pathlib import Path
from typing import Any

from merge_service import limits
from merge_service.job_text import parse_text
from merge_service.spec import Job, parse_job, salvage_job
from workers.errors import Findings, InputError
from workers.hub_ids import HUB_ID
from workers.tables import READERS

UPLOAD = "upload:"


def load_job(path: Path, findings: Findings | None = None) -> Job:
    """The job in a YAML or JSON file, with its local paths made absolute.

    With `findings`, bad keys are noted there, as long as a job is left without them.
    """
    noted = findings or Findings()
    job = salvage_job(read_job_file(path), noted)
    if findings is None:
        noted.refuse_if_any()
    return resolve_paths(job, path.absolute().parent)


def read_job_file(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(limits.JOB_BYTES + 1)
    except OSError as error:
        raise InputError(f"The job file {path} cannot be read: {error.strerror}.") from None
    return parse_text(content, f"The job file {path}", is_json=path.suffix.lower() == ".json")


def resolve_paths(job: Job, folder: Path) -> Job:
    """Make local paths absolute, starting from `folder`. What stays relative is a hub id."""

    def local(name: str) -> str:
        return os.path.abspath(folder / os.path.expanduser(name))  # noqa: PTH100, PTH111

    def local_or_hub(name: str) -> str:
        # `models/bsae` beside a folder `models` is a misspelt path, not a hub id.
        hub_id = HUB_ID.fullmatch(name)
        is_hub = hub_id and (hub_id["revision"] or not (folder / hub_id["owner"]).is_dir())
        return name if is_hub else local(name)

    # What is left to `auto` stays so.
    data = job.model_dump() | {"optimizer": job.optimizer.model_dump(exclude_unset=True)}
    if "subset" not in job.train.model_fields_set:
        del data["train"]["subset"]
    models = data["models"]
    # It may also be a finetune's short name, which is no path.
    tokenizer = local_or_hub(models["tokenizer"])
    if models["tokenizer"] != "base" and tokenizer in map(local_or_hub, job.models.by_key.values()):
        models["tokenizer"] = tokenizer
    models["base"] = local_or_hub(models["base"])
    models["finetunes"] = [local_or_hub(name) for name in models["finetunes"]]
    for task in data["train"]["tasks"] + data["test"]["tasks"]:
        if (name := task.get("dataset")) and not name.startswith(UPLOAD):
            is_file = Path(name).suffix.lower() in READERS
            task["dataset"] = local(name) if is_file else local_or_hub(name)
        if task.get("include_path"):
            task["include_path"] = local(task["include_path"])
    return parse_job(data)
