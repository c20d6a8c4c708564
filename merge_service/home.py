"""A coordinator's folder: its store, its token and its jobs' files."""

import fcntl
import os
import secrets
from pathlib import Path
from typing import Self

from merge_service.store import Store
from workers.errors import InputError

STORE_FILE = "jobs.sqlite"


class Home:
    """Open for one coordinator at a time.

    The home of `run` holds a single job, whose files stand in the folder itself.
    """

    def __init__(self, folder: Path, single_job: bool = False) -> None:
        self.folder, self._single_job = folder.expanduser().absolute(), single_job
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock = (self.folder / ".lock").open("w")
        except OSError as error:
            raise InputError(f"{folder} cannot be used as a folder: {error.strerror}.") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.store = Store(self.folder / STORE_FILE)
        except BlockingIOError:
            self._lock.close()
            raise InputError(
                f"{folder} is in use by another merge-service: stop it, or choose another folder."
            ) from None
        except InputError:
            self._lock.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.store.close()
        self._lock.close()

    def job_folder(self, job: str) -> Path:
        return self.folder if self._single_job else self.folder / "jobs" / job

    @property
    def token_file(self) -> Path:
        return self.folder / "token"

    def token(self) -> str:
        """The bearer token that is kept here, made on first use and readable by its owner alone."""
        if not (self.token_file.exists() and self.token_file.read_text().strip()):
            self.token_file.unlink(missing_ok=True)
            descriptor = os.open(self.token_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            with os.fdopen(descriptor, "w") as file:
                file.write(secrets.token_urlsafe(32) + "\n")
        return self.token_file.read_text().strip()
