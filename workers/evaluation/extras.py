"""Say what to install when an lm-eval task needs a module that is missing."""

import re
from importlib.metadata import requires

from workers.errors import describe

_PACKAGES = {"antlr4": "antlr4_python3_runtime", "dotenv": "python_dotenv"}
_FOR_DEVELOPERS = ("dev", "tasks")


def explained(error: BaseException, task: str) -> str:
    """Describe a task's error as the end of a sentence, with the remedy for a missing module."""
    cause: BaseException | None = error
    while cause and not (isinstance(cause, ImportError) and cause.name):
        cause = cause.__cause__ or cause.__context__
    if not isinstance(cause, ImportError):
        return f"({describe(error)})."
    module = str(cause.name).partition(".")[0]
    extras = _extras_with(_PACKAGES.get(module, module))
    extras.sort(key=lambda extra: extra.replace("-", "_") not in task)
    remedy = f"Run `pip install 'lm-eval[{extras[0]}]'`" if extras else "Install it"
    return f"without the module '{module}'. {remedy}, on the workers too."


def _extras_with(package: str) -> list[str]:
    found = (
        re.match(r"""([\w.-]+).*extra == ["'](.+)["']""", r) for r in requires("lm-eval") or ()
    )
    return [
        each[2]
        for each in found
        if each and each[1].lower().replace("-", "_") == package and each[2] not in _FOR_DEVELOPERS
    ]
