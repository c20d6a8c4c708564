"""Make a local job fit to be sent: its paths absolute, and its tables uploaded."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from merge_service import limits
from merge_service.job_file import read_job_file, resolve_paths
from merge_service.spec import Job, salvage_job
from workers.errors import Findings, InputError
from workers.tables import READERS


def prepare(
    job: Job | dict[str, Any] | Path | str, upload: Callable[[Path], str], findings: Findings
) -> dict[str, Any]:
    """A table that is not here is left as it is named: the service may have it."""
    folder, data = Path.cwd(), job
    if isinstance(job, Path | str):
        folder, data = Path(job).absolute().parent, read_job_file(Path(job))
    elif isinstance(job, Job):
        data = job.model_dump()
    # Defaults are left to the service, which may be of another version.
    resolved = resolve_paths(salvage_job(data, findings), folder)
    sendable = resolved.model_dump(mode="json", exclude_defaults=True)
    if resolved.is_auto:  # then a size that is left out is not the default
        sendable["optimizer"] |= resolved.optimizer.model_dump(
            include={"population", "generations"}
        )
        sendable["train"]["subset"] = resolved.train.subset
    for section in ("train", "test"):
        for index, task in enumerate(sendable.get(section, {}).get("tasks", [])):
            if name := task.get("dataset"):
                key = f"{section}.tasks[{index}].dataset"
                task["dataset"] = _sent(key, Path(name), upload) or name
    return sendable


def _sent(key: str, table: Path, upload: Callable[[Path], str]) -> str | None:
    is_table = table.is_absolute() and table.suffix.lower() in READERS
    try:
        if not (is_table and table.is_file()):
            return None
        if table.stat().st_size > limits.UPLOAD_BYTES:
            raise InputError(f"{key}: {table} is larger than {limits.UPLOAD_BYTES:,} bytes.")
        return upload(table)
    except OSError as error:
        raise InputError(f"{key}: {table} cannot be read: {error.strerror}.") from None
