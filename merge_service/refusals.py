"""Requests that are well formed, and cannot be met."""

from workers.errors import InputError


class NotFound(InputError):
    pass


class Conflict(InputError):
    """The job is not in a state for it."""


class TooLarge(InputError):
    pass


class QueueFull(InputError):
    pass
