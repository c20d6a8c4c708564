"""`python -m merge_service`, the same as `merge-service`."""

import sys
from pathlib import Path

# `python -m` puts the working folder first on the path, where a user's workers.py would hide ours.
if Path(sys.path[0]).resolve() == Path.cwd() != Path(__file__).resolve().parents[1]:
    del sys.path[0]

from merge_service.cli import main

main()
