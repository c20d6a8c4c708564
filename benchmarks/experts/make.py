"""Make the tutorial's models and tables: SmolLM2-135M-Instruct, and LoRA experts of it.

DATA holds the published files that docs/tutorial.md lists.
"""

import argparse
import os
import sys
from pathlib import Path

os.environ.update(TQDM_DISABLE="1", TRANSFORMERS_VERBOSITY="error")
sys.path.append(str(Path(__file__).parents[1]))

from smollm2 import make_base
from tasks import ROWS, TASKS, write_tables
from training import train_expert

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, required=True)
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--tasks", nargs="+", choices=TASKS, default=["intents", "banking"])
parser.add_argument("--share", type=float, default=1, help="of the usual number of rows")
arguments = parser.parse_args()
sizes = {part: round(arguments.share * count) for part, count in ROWS.items()}
write_tables(arguments.data, arguments.out, seed=0, tasks=arguments.tasks, sizes=sizes)
print("Unpacking the base model.", flush=True)
base = make_base(arguments.out / "base")
for task in arguments.tasks:
    print(f"Training the expert for {task} on {sizes['expert']} rows.", flush=True)
    train_expert(base, arguments.out / "expert" / f"{task}.jsonl", arguments.out / task, seed=0)
