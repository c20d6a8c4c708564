"""Run a job in an environment that has the runtime dependencies alone: `make test-runtime`.

Its model has only a SentencePiece file for a tokenizer, and its task needs the scorer `math`.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1")

from tests.models import as_version_4, make_family, write_rows

assert not importlib.util.find_spec("mergekit"), "this environment has the development tools"
with tempfile.TemporaryDirectory() as scratch:
    base, finetune = folders = make_family(Path(scratch), "llama", finetunes=1)
    for folder in folders:
        as_version_4(folder)
    rows = [
        {"question": f"what is {n} plus {n}?", "answer": rf"\sqrt{{{4 * n * n}}}"} for n in range(4)
    ]
    task = {"dataset": write_rows(base.parent / "rows.jsonl", rows), "scorer": "math"}
    job = {
        "models": {"base": str(base), "finetunes": [str(finetune)]},
        "optimizer": {"name": "es", "population": 2, "generations": 1},
        "train": {"tasks": [task | {"max_new_tokens": 4}]},
        "workers": {"count": 1},
    }
    (base.parent / "job.json").write_text(json.dumps(job))
    command = Path(sys.executable).with_name("merge-service")
    subprocess.run([command, "run", "job.json", "--out", "out"], cwd=scratch, check=True)
    saved = base.parent / "out" / "model" / "tokenizer.model"
    assert saved.read_bytes() == (base / "tokenizer.model").read_bytes()
