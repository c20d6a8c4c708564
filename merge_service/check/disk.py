"""Whether the disks have room for a job."""

import shutil
from pathlib import Path

from huggingface_hub.constants import HF_HUB_CACHE

from merge_service.check.checked_job import CheckedJob, CheckedMerge
from workers.errors import InputError, format_bytes
from workers.models.locate import needs_download


def check_disk(job: CheckedMerge, folder: Path, downloads_here: bool) -> None:
    """Refuse the job if `folder`, or the hub's cache, has too little room for it.

    On a cluster, other machines download the sources, and `downloads_here` is false.
    """
    what = "the model and the scores" if isinstance(job, CheckedJob) else "the model"
    needs = [(folder, job.disk_bytes, what)]
    widths = zip(job.merge.sources, job.footprint.source_widths, strict=True)
    if downloads_here and (width := sum(w for source, w in widths if needs_download(source))):
        needs.append((Path(HF_HUB_CACHE), int(width * job.layout.size), "the downloads"))
    for place, _, _ in needs:
        disk = _existing(place)
        sharing = [n for n in needs if _existing(n[0]).stat().st_dev == disk.stat().st_dev]
        needed, free = sum(size for _, size, _ in sharing), shutil.disk_usage(disk).free
        if needed > free:
            raise InputError(
                f"The disk of {place} has {format_bytes(free)} free, and needs "
                f"{format_bytes(needed)} for {', and '.join(what for _, _, what in sharing)}: "
                "make room there."
            )


def _existing(path: Path) -> Path:
    path = path.expanduser().absolute()
    return next(folder for folder in (path, *path.parents) if folder.exists())
