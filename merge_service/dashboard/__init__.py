"""The dashboard: plain ES modules in static/, and the plotly.js of the installed plotly."""

from functools import cache
from importlib.resources import files
from pathlib import Path

# What the served page and the report share. plotly sets styles inline.
POLICY = (
    "default-src 'none'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'"
)


@cache
def assets() -> dict[str, Path]:
    """Return the dashboard's files by name."""
    own = Path(__file__).with_name("static").iterdir()
    plotly = Path(str(files("plotly")), "package_data", "plotly.min.js")
    return {path.name: path for path in (*own, plotly)}
