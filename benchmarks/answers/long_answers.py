"""Whether an objective still learns from answers of 100 tokens, when short ones stand beside them.

The toy models write one token. So a long answer here is 100 facts in a row, whose log-likelihoods
add up as those of 100 tokens do. Half the kinds of fact come only in such answers, and the other
half one at a time. The score is the share of single test facts that the fitted merge knows.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from lab import Lab

from merge_service.spec import parse_job
from merge_service.strategies.fitting import Ascent
from workers.engine.objective import log_worth

sys.path.append(str(Path(__file__).parents[1] / "paper"))
from trials import print_table, worded

LENGTHS = [1] * 8 + [100] * 8  # of one step's answers
STEPS, RATE = 40, 0.15
Objective = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
OBJECTIVES: dict[str, Objective] = {
    "Ours": lambda logs, lengths: log_worth(logs, lengths).exp(),
    "The same root, whatever the length": lambda logs, _: log_worth(logs, torch.ones(1)).exp(),
    "Log-likelihood": lambda logs, _: logs,
}


def fitted(lab: Lab, objective: Objective, seed: int) -> list[float]:
    """Return the test accuracy on the kinds with short answers, and on those with long ones."""

    def halves(rows: torch.Tensor) -> list[torch.Tensor]:
        return [rows[rows[:, 2] % 2 == half] for half in (0, 1)]

    draw, train = np.random.default_rng(seed), halves(lab.family.train)
    point, ascent = draw.uniform(0.5, 0.8, lab.shape), Ascent(parse_job(lab.job()))
    for step in range(STEPS):
        rows = [train[n > 1][draw.integers(len(train[n > 1]), size=n)] for n in LENGTHS]
        weights = torch.tensor(point, dtype=torch.float32, requires_grad=True)
        by_token = lab.log_likelihoods(weights, torch.cat(rows))
        logs = torch.stack([each.sum() for each in by_token.split(LENGTHS)])
        objective(logs, torch.tensor(LENGTHS)).sum().backward()
        point = ascent.moved(point, weights.grad.double().numpy(), RATE * (1 - step / STEPS))
    return [100 * lab.right([point], rows).mean() for rows in halves(lab.family.test)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("runs/answers"))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    lab, rows = Lab("facts", arguments.folder), []
    for name, objective in OBJECTIVES.items():
        scores = np.array([fitted(lab, objective, seed) for seed in range(arguments.seeds)])
        rows.append([name, *(worded(each, 1) for each in scores.T)])
    print_table(["Objective", "Answers of one token", "Answers of 100 tokens"], rows)


if __name__ == "__main__":
    main()
