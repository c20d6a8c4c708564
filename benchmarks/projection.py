"""Project the paper's job to more GPUs. It is arithmetic on Mistral-7B's shapes: nothing is timed.

python benchmarks/projection.py [--link-gb-per-second 20]
"""

import argparse
import math
from pathlib import Path

from transformers import MistralConfig

from merge_service.job_file import load_job
from merge_service.strategies.fitted_auto import FittedAuto
from merge_service.strategies.fitting import STEP_EXAMPLES, Material
from workers.engine.learning import part_size
from workers.models.layout import empty_model, find_layout
from workers.plan import Grouping

POPULATION, GENERATIONS, RANKS, SOURCES = 128, 60, 4, 4
SECONDS_PER_CANDIDATE = 12  # the paper's figure, for an H100
AUTO_JOB = Path(__file__).parents[1] / "configs" / "mistral-ja-math-auto.yaml"
TRAIN_QUESTIONS, LONGEST, EXAMPLE_TOKENS = 1069, 1424, 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--link-gb-per-second", type=float, default=20, help="out of each GPU")
    parser.add_argument("--memory-gb-per-second", type=float, default=1000)
    parser.add_argument("--teraflops", type=float, default=300, help="that a backward pass reaches")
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
    print_auto(model, round_seconds, merging, sending, arguments.teraflops)


def print_auto(
    model: float, round_seconds: float, merging: float, sending: float, teraflops: float
) -> None:
    """The same four GPUs under `auto`. A candidate takes as long on few questions as on 64."""
    job, material = load_job(AUTO_JOB), Material(("own",), ((),), part_size(LONGEST))
    job = job.sized(FittedAuto.sizes_with(job, material))
    allowance = FittedAuto.allowance(job, material, TRAIN_QUESTIONS)
    population, subset = job.optimizer.population, job.train.subset
    generations = (job.budget.answers - allowance.choice) // (
        population * subset + allowance.examples
    )
    scoring = generations * math.ceil(population / RANKS) * round_seconds
    # Forward, forward again and backward are eight operations for each weight and token.
    passing = 8 * (model / 2) * EXAMPLE_TOKENS * material.part_size / (1000 * teraflops)
    rounds = generations * allowance.examples / (RANKS * material.part_size)
    steps = generations * allowance.examples / STEP_EXAMPLES
    fitting = rounds * (passing + sending + merging) + steps * (merging + sending)
    print(
        f"\nauto: {generations} generations of {population} candidates on {subset} questions take "
        f"{scoring / 60:.0f} min, and {generations * allowance.examples:,} examples "
        f"{fitting / 60:.0f} min."
    )


if __name__ == "__main__":
    main()
