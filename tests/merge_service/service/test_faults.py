"""A rank of a real gang is killed, or frozen, in the middle of a generation."""

import signal

import psutil
import pytest

from merge_service.store.home import Home
from tests.jobs import checked, wait_until


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(signal.SIGKILL, "a rank"), (signal.SIGSTOP, "rank 1 gave no sign of life")],
)
@pytest.mark.slow
def test_the_gang_is_rebuilt_and_the_result_is_the_undisturbed_one(
    finished, tmp_path, fault, cause
):
    from merge_service.service.coordinator import Coordinator

    job, _, undisturbed = finished
    workers = {"count": 1, "ranks": 2, "hang_timeout": 3}
    struck = {}
    with Home(tmp_path) as home, Coordinator(home) as coordinator:
        add_candidate = home.store.scores.add_candidate

        def add_and_strike(job_id, generation, *rest):
            add_candidate(job_id, generation, *rest)
            if generation == 2 and not struck:
                (worker,) = coordinator.workers()
                struck.update(worker=worker, ranks=[psutil.Process(pid) for pid in worker.pids])
                struck["ranks"][1].send_signal(fault)

        home.store.scores.add_candidate = add_and_strike
        job_id = coordinator.submit(checked(job | {"workers": workers}))
        wait_until(lambda: coordinator.status(job_id).finished_at)
        assert coordinator.result(job_id) == undisturbed
    assert struck["worker"].losses == 1
    assert cause in struck["worker"].error
    assert psutil.wait_procs(struck["ranks"], timeout=30)[1] == []
