import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# Before any library is imported: no network, and nothing from or to the user's own caches.
_HUB_HOME = tempfile.TemporaryDirectory(prefix="hf-")
os.environ.update(
    HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", HF_HOME=_HUB_HOME.name, JAX_PLATFORMS="cpu"
)

# Compiling and importing take most of the tests' time.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
gc.set_threshold(50_000)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ray():
    """The one Ray that all tests in this process share."""
    from workers.launcher import local_ray

    with local_ray():
        import ray

        yield ray


@pytest.fixture(scope="session")
def finished(ray, tmp_path_factory):
    """A small job, its folder, and its result from an undisturbed run on one rank."""
    from tests.jobs import run_shared, small_job

    folder = tmp_path_factory.mktemp("finished")
    job = small_job(folder, optimizer={"generations": 9})
    out = tmp_path_factory.mktemp("out")
    return job, out, run_shared(job, out)


@pytest.fixture
def published_data():
    """The folder with MGSM and GSM8K as published, which are not part of this repository."""
    if "MERGE_SERVICE_TEST_DATA" not in os.environ:
        pytest.skip("MERGE_SERVICE_TEST_DATA is not set")
    return Path(os.environ["MERGE_SERVICE_TEST_DATA"])
