"""A short job on a real model and real questions: SmolLM2-135M, GSM8K and Japanese MGSM.

    python benchmarks/real_model.py --gsm8k gsm8k_train.jsonl --mgsm mgsm_ja.tsv --out runs/real

One finetune learns GSM8K's worked solutions, the other the demo's Japanese word problems. The job
searches on other GSM8K rows, and is tested on the first rows of MGSM.
"""

import argparse
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import yaml
from smollm2 import make_base, make_finetune

from merge_service.demo.problems import all_problems

PROMPT = "Question: {question}\nAnswer:"


def worked(question: str, solution: str) -> str:
    return f"{PROMPT.format(question=question)} {solution}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gsm8k", type=Path, required=True, help="GSM8K's train.jsonl")
    parser.add_argument("--mgsm", type=Path, required=True, help="MGSM's mgsm_ja.tsv")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--questions", type=int, default=24, help="for training, and for the test")
    parser.add_argument("--steps", type=int, default=60, help="of each finetune")
    arguments = parser.parse_args()
    out, count = arguments.out, arguments.questions
    out.mkdir(parents=True, exist_ok=True)

    gsm8k = arguments.gsm8k.read_text(encoding="utf-8").splitlines(keepends=True)
    mgsm = arguments.mgsm.read_text(encoding="utf-8").splitlines(keepends=True)
    (out / "train.jsonl").write_text("".join(gsm8k[:count]), encoding="utf-8")
    (out / "test.tsv").write_text("".join(mgsm[:count]), encoding="utf-8")

    rows = map(json.loads, gsm8k[count:])
    maths = [worked(row["question"], re.sub("<<.*?>>", "", row["answer"])) for row in rows]
    japanese = [worked(p.question, p.solution(p.result)) for p in all_problems("ja")]
    base = make_base(out / "base")
    make_finetune(base, out / "maths", maths, arguments.steps)
    make_finetune(base, out / "japanese", japanese, arguments.steps)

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
