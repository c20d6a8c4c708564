"""The failures that a user can act on, and how they are worded."""

import difflib
import re
from collections.abc import Iterable


class InputError(Exception):
    """Something is wrong with a job or its files. The message is one line: where, what, remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.splitlines()))

    @property
    def field(self) -> str | None:
        """The job key that the message starts with, such as models.finetunes[1]."""
        start = re.match(r"[a-z_][\w.\[\]-]*(?=[: ])", str(self))
        return start[0] if start else None


class FetchFailed(InputError):
    """A file did not come from the hub. It may on another try."""


class JobFailed(Exception):
    """A job cannot go on, for the reason in the message."""


class ExportFailed(Exception):
    """A model could not be written. The worker that merged it is unharmed."""


class Stopped(Exception):
    """The work was called off from outside. Nothing has failed."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    names = list(known)
    if nearest := difflib.get_close_matches(name, names, n=1):
        return f"Did you mean '{nearest[0]}'?"
    more = ", ..." if len(names) > 30 else "."
    return f"Choose from: {', '.join(names[:30])}{more}"


def describe(error: BaseException) -> str:
    """A library's exception in one line."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return f"{type(error).__name__}: {lines[0][:400]}" if lines else type(error).__name__
