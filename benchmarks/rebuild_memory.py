"""The peak memory of `merge-service merge`, above what it takes for the demo's toy models.

    python benchmarks/rebuild_memory.py BASE FINETUNE...

The peak is the kernel's high-water mark of resident memory, so it includes mapped files. It needs
GNU time.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from merge_service.demo import JOB_FILE
from workers.models.layout import empty_model, find_layout
from workers.models.pretrained import load_config
from workers.plan import Grouping, Source

COMMAND = Path(sys.executable).with_name("merge-service")


def measure(folders: list[Path]) -> int:
    base, *finetunes = ({"model": str(folder.absolute())} for folder in folders)
    layout = find_layout(empty_model(load_config(Source("base", base["model"]))), Grouping(4))
    recipe = {"format": 1, "base": base, "finetunes": finetunes, "dtype": "float32"}
    recipe |= {"method": "ties", "layers_per_group": 4, "groups": layout.groups}
    recipe["weights"] = [[0.5] * len(layout.groups)] * len(finetunes)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "recipe.json").write_text(json.dumps(recipe))
        began = time.monotonic()
        # By way of a small process, as a child starts with its parent's high-water mark.
        command = [
            "/usr/bin/time",
            "--format=%M",
            COMMAND,
            "merge",
            folder,
            "--out",
            f"{folder}/out",
        ]
        done = subprocess.run(command, check=True, capture_output=True, text=True)
    peak = 1024 * int(done.stderr.split()[-1])
    largest = max(slot.size for slot in layout.slots)
    print(
        f"{len(folders)} sources of {4 * layout.size / 1e6:.0f} MB, the largest tensor "
        f"{4 * largest / 1e6:.0f} MB: peak {peak / 1e6:.0f} MB, {time.monotonic() - began:.0f} s"
    )
    return peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    folders = parser.parse_args().folders
    idle = measure([JOB_FILE.with_name("models") / name for name in ("base", "japanese")])
    print(f"Above the toy's: {(measure(folders) - idle) / 1e6:.0f} MB")
