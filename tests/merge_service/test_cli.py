"""The installed command, as a user runs it. Each run starts a Ray of its own."""

import ipaddress
import json
import os
import re
import shutil
import signal
import socket
import sqlite3

import httpx
import pytest

from tests.jobs import command, session_of, small_job, wait_until, write_job


def without_base(job):
    job["models"]["base"] = "absent"


def with_wrong_column(job):
    job["train"]["tasks"][0]["answer"] = "anwser"


def with_unknown_key(job):
    job["merge"]["layers_per_grop"] = 2


def with_empty_table(job):
    os.truncate(job["test"]["tasks"][0]["dataset"], 0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (without_base, "models.base: there is no folder"),
        (with_wrong_column, "no column 'anwser' in line 1. Did you mean 'answer'?"),
        (with_unknown_key, "Did you mean 'layers_per_group'?"),
        (with_empty_table, "has no rows"),
    ],
)
def test_bad_input_gives_one_line_and_exit_code_2(tmp_path, spoil, message):
    job = small_job(tmp_path)
    spoil(job)
    with command("run", write_job(tmp_path, job), "--out", tmp_path / "out") as process:
        stdout, stderr = process.communicate()
    assert (process.returncode, stdout, len(stderr.splitlines())) == (2, "", 1)
    assert message in stderr
    assert not (tmp_path / "out").exists()


def stored_scores(out):
    try:
        with sqlite3.connect(f"file:{out}/jobs.sqlite?mode=ro", uri=True) as database:
            return database.execute("SELECT count(*) FROM candidates").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


@pytest.mark.parametrize("moment", ["while Ray starts", "while searching"])
def test_ctrl_c_leaves_no_process_behind(tmp_path, moment):
    job = write_job(tmp_path, small_job(tmp_path, optimizer={"generations": 9999}))
    with command("run", job, "--out", tmp_path / "out") as process:
        if moment == "while searching":
            wait_until(lambda: stored_scores(tmp_path / "out"))
        else:
            wait_until(lambda: any(p.name() == "raylet" for p in session_of(process)))
        os.killpg(process.pid, signal.SIGINT)
        process.wait(60)
        assert session_of(process) == []
        assert process.returncode == 130
        assert "Traceback" not in process.stderr.read()


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_run_beside_a_users_workers_py_works_and_stays_on_loopback(tmp_path):
    for name in ("workers.py", "optimizers.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module was imported')")
    write_job(tmp_path, small_job(tmp_path, workers={"ranks": 2}))
    calls = "trace=connect,bind,sendto,sendmsg,sendmmsg"
    strace = ["strace", "-f", "--seccomp-bpf", "-s", "0", "-e", calls, "-o", "trace"]
    with command("run", "job.yaml", "--out", "out", prefix=strace, cwd=tmp_path) as process:
        stdout, stderr = process.communicate()
    assert process.returncode == 0, stderr
    assert re.search(r"cluster \d \(selected\).*uniform", stdout, re.DOTALL)
    assert (tmp_path / "out" / "model" / "model.safetensors").exists()

    pattern = r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"'
    found = set(re.findall(pattern, (tmp_path / "trace").read_text()))
    addresses = {ipaddress.ip_address(text.removeprefix("::ffff:")) for text in found}
    assert addresses
    assert all(address.is_loopback for address in addresses), addresses


def test_serve_takes_a_job_and_stops_cleanly(tmp_path):
    with command("serve", "--home", tmp_path / "home", "--port", 0) as process:
        url = re.search(r"http://127\.0\.0\.1:\d+", process.stderr.readline())[0]
        token = tmp_path / "home" / "token"
        assert token.stat().st_mode & 0o777 == 0o600
        headers = {"Authorization": f"Bearer {token.read_text().strip()}"}
        with httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as client:
            job = "/v1/jobs/" + client.post("/v1/jobs", json=small_job(tmp_path)).json()["id"]
            wait_until(lambda: client.get(job).json()["finished_at"])
            status, result = client.get(job).json(), client.get(f"{job}/result").json()
        assert (status["state"], status["evaluations"]) == ("succeeded", 28)
        with open(f"{status['folder']}/result.json") as file:  # noqa: PTH123
            assert json.load(file) == result
        process.terminate()
        assert process.wait(60) == 0
        assert session_of(process) == []


@pytest.mark.parametrize("option", ["--port", "--ray-address"])
def test_a_port_that_cannot_be_used_gives_one_line(tmp_path, option):
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        arguments = [option, port if option == "--port" else f"127.0.0.1:{port}"]
        with command("serve", "--home", tmp_path, "--port", 0, *arguments) as process:
            _, stderr = process.communicate()
    assert (process.returncode, len(stderr.splitlines())) == (2, 1)
    assert option in stderr
