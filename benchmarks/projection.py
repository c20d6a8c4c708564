"""Project the paper's job to more GPUs. It is arithmetic on Mistral-7B's shapes: nothing is timed.

python benchmarks/projection.py [--link-gb-per-second 20]
"""

import argparse
import math

from transformers import MistralConfig

from workers.models.layout import empty_model, find_layout
from workers.plan import Grouping

POPULATION, GENERATIONS, RANKS, SOURCES = 128, 60, 4, 4
SECONDS_PER_CANDIDATE = 12  # the paper's figure, for an H100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--link-gb-per-second", type=float, default=20, help="out of each GPU")
    parser.add_argument("--memory-gb-per-second", type=float, default=1000)
    arguments = parser.parse_args()

    model = 2 * find_layout(empty_model(MistralConfig()), Grouping(4)).size / 1e9  # GB in bfloat16
    # In a round, a rank merges its share once for each candidate and sends all but one away.
    touched, sent = model * (SOURCES + 1), model * (RANKS - 1) / RANKS
    merging, sending = touched / arguments.memory_gb_per_second, sent / arguments.link_gb_per_second
    round_seconds = SECONDS_PER_CANDIDATE + merging + sending
    print(
        f"In a round each GPU reads and writes {touched:.1f} GB ({merging:.2f} s) and sends "
        f"{sent:.1f} GB ({sending:.2f} s): {round_seconds:.1f} s in all.\n"
    )
    print("| GPUs | Workers in use | Rounds a generation | The search |\n|---|---|---|---|")
    for gpus in (4, 32, 128, 256):
        workers = min(gpus, POPULATION) // RANKS
        rounds = math.ceil(POPULATION / (workers * RANKS))
        hours = GENERATIONS * rounds * round_seconds / 3600
        duration = f"{hours:.1f} h" if hours >= 1 else f"{60 * hours:.0f} min"
        print(f"| {gpus} | {workers} | {rounds} | {duration} |")


if __name__ == "__main__":
    main()
