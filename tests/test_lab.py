"""The benchmark of `auto` scores its models as a worker would."""

from pathlib import Path

import numpy as np
import torch

from tests.jobs import checked
from tests.models import write_rows
from workers.plan import RankSettings, Work
from workers.rank import Rank


def test_a_merge_in_the_lab_answers_as_on_a_rank(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks" / "answers")
    import families
    from lab import Lab

    fit = families._fit
    monkeypatch.setattr(
        families, "_fit", lambda m, w, rows, steps, r: fit(m, w, rows, steps // 20, r)
    )
    with torch.random.fork_rng():
        lab = Lab("order", tmp_path)
    model, questions = lab.family.model, lab.family.test[:200]
    for name, weights in lab.family.sources.items():
        model.save(weights, tmp_path / name)
    words = [[model.words[token] for token in row] for row in questions]
    rows = [{"question": " ".join(row[:-1]), "answer": row[-1]} for row in words]
    task = {"prompt": "{question}", "scorer": "exact", "max_new_tokens": 1}
    base, *finetunes = (str(tmp_path / name) for name in lab.family.sources)
    job = checked(
        {
            "models": {"base": base, "finetunes": finetunes},
            "merge": {"layers_per_group": 1},
            "train": {"tasks": [task | {"dataset": write_rows(tmp_path / "rows.jsonl", rows)}]},
        }
    )
    rank = Rank(job.merge, job.questions, RankSettings())
    for point in np.random.default_rng(0).uniform(-0.2, 1, (3, *lab.shape)).tolist():
        outcome = rank.score([Work(point, "train")])
        assert list(outcome.question_scores) == lab.right([point], questions)[0].tolist()
        assert 0 < outcome.score < 1
