"""A result as rows of text, for the terminal and for the model card."""

from merge_service.results import Result, Scores


def score_rows(result: Result) -> list[list[str]]:
    """A header, a row for each optimum, and a row for each baseline."""
    named: list[tuple[str, Scores]] = [
        (f"cluster {optimum.cluster}{' (selected)' if optimum.selected else ''}", optimum)
        for optimum in result.optima
    ]
    named += [(baseline.name, baseline) for baseline in result.baselines]
    rows = [["Model", "Subset", "Train", "Test", "95% interval"]]
    for name, scores in named:
        cells = [
            "failed" if score is None and scores.error else format_score(score)
            for score in (scores.subset_score, scores.train_score, scores.test_score)
        ]
        interval = " to ".join(map(format_score, scores.test_interval or [None]))
        rows.append([name, *cells, interval])
    return rows


def format_score(score: float | None) -> str:
    return "-" if score is None else f"{score:.3f}"
