import contextlib

import pytest
from fastapi.testclient import TestClient

from merge_service.home import Home
from tests.jobs import small_job, wait_until

pytestmark = pytest.mark.usefixtures("ray")


@contextlib.contextmanager
def service(folder):
    from merge_service.api import create_app
    from merge_service.coordinator import Coordinator

    with Home(folder) as home, Coordinator(home) as coordinator:
        yield TestClient(create_app(coordinator, "key"), headers={"Authorization": "Bearer key"})


@pytest.fixture
def client(tmp_path):
    with service(tmp_path / "home") as client:
        yield client


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer wrong", "Basic key"])
def test_every_route_under_v1_wants_the_token(client, header):
    paths = client.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths for method in paths[path] if path.startswith("/v1")]
    assert len(routes) >= 4
    for method, path in routes:
        assert client.request(method, path, headers={"Authorization": header}).status_code == 401
    assert client.get("/healthz", headers={"Authorization": header}).status_code == 200


@pytest.mark.parametrize(
    ("sections", "field"),
    [
        ({"optimizer": {"sigm": 1}}, "optimizer.sigm"),
        ({"workers": {"memory_gb": 0.1}}, "workers"),
        ({"models": {"base": "/absent"}}, "models.base"),
        ({"test": {"tasks": [{"task": "t", "include_path": "."}]}}, "test.tasks[0].include_path"),
    ],
)
def test_a_bad_job_is_refused_with_its_field_and_not_stored(client, tmp_path, sections, field):
    response = client.post("/v1/jobs", json=small_job(tmp_path, **sections))
    assert (response.status_code, response.json()["error"]["field"]) == (422, field)
    assert client.get("/v1/jobs").json() == {"jobs": []}


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"models: {}", b"\xff"])
def test_a_body_that_is_no_job_gets_the_same_shape_of_error(client, body):
    response = client.post("/v1/jobs", content=body, headers={"Content-Type": "application/json"})
    assert response.is_client_error
    assert "body" in response.json()["error"]["message"]


def test_jobs_queue_in_order_and_go_on_after_a_restart(finished, tmp_path):
    job, _, result = finished
    with service(tmp_path / "home") as client:
        first, second = ("/v1/jobs/" + client.post("/v1/jobs", json=job).json()["id"] for _ in "12")
        wait_until(lambda: client.get(first).json()["evaluations"] > 1)
        running = client.get(first).json()
        assert (running["state"], client.get(second).json()["state"]) == ("running", "queued")
        assert 0 < running["progress"] < 1
        assert client.get(f"{first}/result").status_code == 409
        assert client.get("/v1/jobs/absent").status_code == 404
    with service(tmp_path / "home") as client:
        wait_until(lambda: client.get(first).json()["finished_at"])
        assert client.get(first).json()["evaluations"] == result.evaluations
        assert client.get(f"{first}/result").json() == result.model_dump(mode="json")
        wait_until(lambda: client.get(second).json()["state"] == "running")


def test_a_job_that_waits_for_resources_says_which(client, tmp_path, ray):
    from workers.nodes import demanding

    with demanding({"CPU": ray.cluster_resources()["CPU"]}, 1):
        wait_until(lambda: "CPU" not in ray.available_resources())
        job = small_job(tmp_path, workers={"threads": 1})
        job = "/v1/jobs/" + client.post("/v1/jobs", json=job).json()["id"]
        waiting_for = wait_until(lambda: client.get(job).json()["waiting_for"])
        assert waiting_for == "1 CPU and 1.0 GB of memory to be free on one node"
        assert client.get(job).json()["stage"] == f"waiting for {waiting_for}"
    wait_until(lambda: client.get("/v1/workers").json()["workers"][0]["state"] == "loading")
    assert client.get(job).json()["waiting_for"] is None
