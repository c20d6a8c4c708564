import pytest

from merge_service.score import check_lineups, score_on_ray
from merge_service.spec import parse_job
from merge_service.terminal.tables import print_scorecard
from workers.errors import InputError

SCORES = {"subset_score", "train_score", "test_score", "test_interval"}


def test_the_sources_score_as_the_baselines_of_a_run(ray, finished, capsys):
    job, _, result = finished
    scorecard = score_on_ray(*check_lineups(parse_job(job), []), only_subset=False)
    assert scorecard.models == result.baselines
    timing = scorecard.timing
    assert timing.job_seconds > timing.candidate_seconds * result.evaluations / timing.ranks > 0
    print_scorecard(scorecard)
    assert f"job's {result.evaluations} candidates" in capsys.readouterr().out


def test_an_export_scores_as_the_merge_that_was_selected(ray, finished):
    job, out, result = finished
    (model,) = score_on_ray(*check_lineups(parse_job(job), [str(out / "model")]), False).models
    assert model.model_dump(include=SCORES) == result.selected.model_dump(include=SCORES)


def test_a_model_that_cannot_be_scored_is_named(finished):
    with pytest.raises(InputError, match=r"^absent: there is no folder"):
        check_lineups(parse_job(finished[0]), ["./absent"])
