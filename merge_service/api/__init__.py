"""The REST service."""

import threading
from importlib.metadata import version

from fastapi import APIRouter, FastAPI
from fastapi_offline import FastAPIOffline

from merge_service.api import errors, exports, jobs, monitoring, submissions
from merge_service.api.guard import Guard
from merge_service.api.schema import DESCRIPTION, complete_schema
from merge_service.coordinator import Coordinator
from merge_service.results import ErrorBody


def create_app(coordinator: Coordinator, token: str) -> FastAPI:
    """Setting `app.state.closing` ends the event streams."""
    app = FastAPIOffline(
        title="merge-service",
        version=version("merge-service"),
        description=DESCRIPTION,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.coordinator, app.state.closing = coordinator, threading.Event()
    app.state.metrics = monitoring.Metrics(coordinator)

    refusals = {"model": ErrorBody, "description": "A refusal, with its cause and remedy."}
    v1 = APIRouter(prefix="/v1", responses={"4XX": refusals, "5XX": refusals})
    for router in (submissions.router, jobs.router, exports.router, monitoring.workers):
        v1.include_router(router)
    app.include_router(v1)
    app.include_router(monitoring.router)
    app.add_middleware(Guard, token=token)
    app.add_middleware(monitoring.Timing, metrics=app.state.metrics)
    errors.install(app)
    complete_schema(app)
    return app
