"""The process in which math-verify judges answers: one JSON line in, one verdict out.

SymPy evaluates parts of what it parses, and 9^{9^{9^9}} would keep it busy for ever in code that
no exception interrupts. So this process has limits, and can neither write nor start anything.
"""

import json
import logging
import os
import resource
import signal
import sys
from typing import Any

from workers.scorers.math_text import final_part

# Processor time and not the clock's, so that a busy machine changes no score.
_SECONDS = 5
_MEMORY = 4 * 2**30
_FORBIDDEN = ("os.", "subprocess.", "socket.", "ctypes.", "shutil.", "resource.", "signal.")
_HARMLESS = ("os.listdir", "os.scandir")  # an import needs these


def main() -> None:
    """Judge each line of the input, until it ends."""
    logging.disable()
    sys.dont_write_bytecode = True
    _are_equal(r"\boxed{\frac{x}{\sqrt{4}}}", "0.5x")  # the parser is slow the first time
    hard = resource.getrlimit(resource.RLIMIT_AS)[1]
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY if hard < 0 else min(_MEMORY, hard), hard))
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    sys.addaudithook(refuse_side_effects)
    print("ready", flush=True)
    for line in sys.stdin:
        signal.setitimer(signal.ITIMER_PROF, _SECONDS)
        print(_are_equal(*json.loads(line)), flush=True)


def refuse_side_effects(event: str, arguments: tuple[Any, ...]) -> None:
    """Raise for an audit event that would change anything outside this process."""
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR | os.O_CREAT)
    if writes or (event.startswith(_FORBIDDEN) and event not in _HARMLESS):
        raise PermissionError(event)


def _are_equal(answer: str, reference: str) -> bool:
    from math_verify import verify

    return bool(verify(_parsed(reference), _parsed(answer), timeout_seconds=None))


def _parsed(text: str) -> Any:
    from math_verify import parse

    return parse(final_part(text), parsing_timeout=None)


if __name__ == "__main__":
    main()
