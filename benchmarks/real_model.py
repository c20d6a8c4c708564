"""A short job on a real model and real questions: SmolLM2-135M, GSM8K and Japanese MGSM.

    python benchmarks/real_model.py --gsm8k gsm8k_train.jsonl --mgsm mgsm_ja.tsv --out runs/real

The job searches on rows of GSM8K that no finetune has seen, and is tested on the first of MGSM.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import yaml
from smollm2 import HELD_OUT, PROMPT, make_real_family


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gsm8k", type=Path, required=True, help="GSM8K's train.jsonl")
    parser.add_argument("--mgsm", type=Path, required=True, help="MGSM's mgsm_ja.tsv")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    out, count = arguments.out, HELD_OUT
    out.mkdir(parents=True, exist_ok=True)

    gsm8k = arguments.gsm8k.read_text(encoding="utf-8").splitlines(keepends=True)
    mgsm = arguments.mgsm.read_text(encoding="utf-8").splitlines(keepends=True)
    (out / "train.jsonl").write_text("".join(gsm8k[:count]), encoding="utf-8")
    (out / "test.tsv").write_text("".join(mgsm[:count]), encoding="utf-8")

    make_real_family(out, arguments.gsm8k)

    task = {"prompt": PROMPT, "stop": ["\nQuestion:"], "max_new_tokens": 96}
    job = {
        "name": "smollm2",
        "models": {"base": "base", "finetunes": ["maths", "japanese"]},
        "merge": {"layers_per_group": 10},
        "optimizer": {"population": 8, "generations": 3, "clusters": 2, "sigma": 0.2},
        "train": {"subset": 12, "tasks": [{"dataset": "train.jsonl", **task}]},
        "test": {"tasks": [{"dataset": "test.tsv", "columns": ["question", "answer"], **task}]},
    }
    (out / "job.yaml").write_text(yaml.safe_dump(job))
    began = time.monotonic()
    command = ["run", str(out / "job.yaml"), "--out", str(out / "run")]
    subprocess.run([sys.executable, "-m", "merge_service", *command], check=True)
    print(f"The job took {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    main()
