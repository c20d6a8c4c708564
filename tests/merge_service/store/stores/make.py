"""`python -m tests.merge_service.store.stores.make` saves a store of the present version."""

import tempfile
from pathlib import Path

import tests.conftest  # noqa: F401
from merge_service.store.schema import SCHEMA_VERSION
from tests.jobs import hub_job, query
from tests.services import holding, serving
from workers.cluster.launcher import local_ray

target = Path(__file__).with_name(f"version-{SCHEMA_VERSION}.sqlite")
with tempfile.TemporaryDirectory() as scratch, local_ray():
    job = hub_job(Path(scratch))
    with serving(Path(scratch, "home")) as service:
        finished = service.client.wait(service.client.submit(job, "key").id)
        service.client.export(finished.id, Path(scratch, "model"))
        with holding(service, after=6) as reached:
            service.client.submit(job | {"name": "interrupted"})
            reached()
            query(service.home, f"VACUUM INTO '{target}'")
