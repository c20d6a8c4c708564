"""The answer's final expression equals the reference's, as the math-verify library judges it.

The library works in a process of its own, which ends itself if one judgement takes too long.
"""

import contextlib
import functools
import json
import logging
import re
import subprocess
import sys
import threading

logger = logging.getLogger(__name__)

_SIMPLE = re.compile(r"\s*(?:-?\d{1,30}(?:\.\d{1,30})?|-?\\d?frac\{\d{1,30}\}\{\d{1,30}\})\s*")


class _Judge:
    """Asks the judging process, and starts another when it has ended."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._one_at_a_time = threading.Lock()

    def are_equal(self, answer: str, reference: str) -> bool:
        with self._one_at_a_time:
            if self._process is None or self._process.poll() is not None:
                self._process = _start()
            assert self._process.stdin and self._process.stdout
            print(json.dumps([answer, reference]), file=self._process.stdin, flush=True)
            if verdict := self._process.stdout.readline():
                return verdict == "True\n"
            with contextlib.suppress(OSError):
                self._process.communicate()
            logger.warning("This took too long to judge, and counts as wrong: %r", answer[-200:])
            return False


def _start() -> "subprocess.Popen[str]":
    command = [sys.executable, "-P", "-m", "workers.scorers.math_process"]
    # In a session of its own, it is spared the Ctrl-C of a terminal. It ends with its input.
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
    )
    assert process.stdout
    if process.stdout.readline() != "ready\n":
        process.communicate()
        raise RuntimeError("math-verify could not be started. Try `pip install math-verify`")
    return process


_JUDGE = _Judge()


def accepts(reference: str) -> bool:
    return bool(_SIMPLE.fullmatch(reference)) or is_correct(reference, reference)


@functools.lru_cache(maxsize=2**12)
def is_correct(answer: str, reference: str) -> bool:
    return bool(answer.strip()) and _JUDGE.are_equal(answer, reference)
