"""The dashboard: plain ES modules in static/."""

from functools import cache
from pathlib import Path

# What the served page and the report share. The report has its styles inline.
POLICY = (
    "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'"
)


@cache
def assets() -> dict[str, Path]:
    """Return the dashboard's files by name."""
    return {path.name: path for path in Path(__file__).with_name("static").iterdir()}
