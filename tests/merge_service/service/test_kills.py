"""What `kill -9` of a real `serve` leaves, and what comes of its jobs. See tests/kills.py."""

from tests.jobs import contents, query
from tests.kills import SCORES


def test_the_kills_came_in_a_generation_in_final_scoring_and_in_export(survivors):
    searching, scoring, exporting = survivors.kills
    assert searching.states[0] == ("running", searching.nth - 1)
    assert scoring.states[:3] == [("succeeded", 35), ("running", 35), ("queued", 0)]
    assert exporting.states[2:] == [("running", 35), ("queued", 0)]
    assert exporting.files == [".model.partial"]


def test_each_job_ends_with_the_undisturbed_result_and_model(survivors):
    for folder in survivors.struck:
        assert sorted(path.name for path in folder.iterdir()) == ["model", "result.json"]
        assert contents(folder / "model") == contents(survivors.undisturbed / "model")
        result = (folder / "result.json").read_text()
        assert result == (survivors.undisturbed / "result.json").read_text()


def test_nothing_that_was_stored_is_scored_again(survivors):
    final = query(survivors.home, SCORES)
    for kill in survivors.kills:
        assert final[: len(kill.scores)] == kill.scores
    # The last coordinator had an export left of the third job, and all of the fourth.
    [(finals,)] = query(survivors.home, "SELECT count(*) / 4 FROM finals")
    assert survivors.scored_at_last == 1 + 35 + finals + 1


def test_no_process_lingers_though_the_ranks_were_frozen(survivors):
    assert [kill.lingering for kill in survivors.kills] == [[], [], []]
    assert survivors.stop[:2] == (0, [])


def test_watch_outlasts_the_restarts_and_prints_plain_lines(survivors):
    stdout, stderr, code = survivors.watched
    assert (code, "(selected)" in stdout) == (0, True)
    assert stderr.index("behind 2 jobs") < stderr.index("behind 1 job")
    assert "\x1b" not in stderr


def test_it_listens_on_loopback_by_default(survivors):
    assert survivors.listening == ["127.0.0.1"]


def test_the_token_is_its_owners_alone_and_in_no_log(survivors):
    token = survivors.home / "token"
    assert token.stat().st_mode & 0o777 == 0o600
    assert token.read_text().strip() not in survivors.stop[2] + survivors.watched[1]
