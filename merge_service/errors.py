"""Requests that are well formed, and cannot be met."""

import errno
import sqlite3

from workers.errors import InputError


class NotFound(InputError):
    pass


class Conflict(InputError):
    """The job's present state does not allow the request."""


class TooLarge(InputError):
    pass


class QueueFull(InputError):
    pass


def is_write_failure(error: Exception) -> bool:
    """Return whether the error means that the disk is full or cannot be written."""
    refusals = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG)
    is_refusal = isinstance(error, OSError) and error.errno in refusals
    return is_refusal or isinstance(error, sqlite3.OperationalError)
