import numpy as np
import pytest
from scipy import stats

from workers.evaluation import intervals
from workers.evaluation.intervals import by_parts


@pytest.mark.parametrize("correct", [0, 1, 110, 250])
def test_wilson_equals_scipys(correct):
    expected = stats.binomtest(correct, 250).proportion_ci(method="wilson")
    assert intervals.wilson(correct, 250) == pytest.approx(tuple(expected))


def test_the_bootstrap_of_a_mean_is_near_the_normal_interval():
    values = np.random.default_rng(0).normal(size=400)
    expected = stats.norm.interval(0.95, values.mean(), stats.sem(values))
    assert intervals.bootstrap(values, np.mean) == pytest.approx(expected, abs=0.01)


def test_the_combined_interval_covers_the_true_score_95_times_in_100():
    rng = np.random.default_rng(0)
    rates, sizes, shares = np.array([0.2, 0.7]), np.array([60, 200]), [0.75, 0.25]
    covered = []
    for correct in rng.binomial(sizes, rates, (2000, 2)):
        parts = list(map(intervals.wilson, correct, sizes))
        low, high = intervals.combine(correct / sizes, parts, shares)
        covered.append(low <= rates @ shares <= high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("count", [40, 250, 3000])
def test_a_slow_metric_gets_the_interval_of_its_standard_error_from_few_questions(count):
    values, read = np.random.default_rng(count).normal(30, 10, count).tolist(), []

    def aggregate(part):
        read.extend(part)
        return float(np.mean(part))

    low, high = by_parts(values, aggregate, float(np.mean(values)))
    assert (high - low) / 2 == pytest.approx(1.96 * 10 / count**0.5, rel=0.4)
    assert len(read) <= max(3000, 2 * count)
