"""The exit codes."""

import sys
from typing import NoReturn

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


def fail(message: str, code: int) -> NoReturn:
    """Print the message on stderr, and exit with the code."""
    print(message, file=sys.stderr)
    sys.exit(code)
