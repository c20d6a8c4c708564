"""The REST routes."""

import secrets
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from merge_service.check import check_job
from merge_service.coordinator import Coordinator
from merge_service.job_file import resolve_paths
from merge_service.results import Result, Status
from merge_service.spec import Job, explain
from workers.errors import InputError
from workers.plan import WorkerStatus
from workers.spec import NamedTask

Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class Problem(BaseModel):
    message: str
    field: str | None = None


class ErrorBody(BaseModel):
    error: Problem


class JobList(BaseModel):
    jobs: list[Status]


class WorkerList(BaseModel):
    workers: list[WorkerStatus]


def create_app(coordinator: Coordinator, token: str) -> FastAPI:
    def authorize(credentials: Credentials) -> None:
        offered = credentials.credentials if credentials else ""
        if not secrets.compare_digest(offered.encode(), token.encode()):
            message = "Send the service's token as `Authorization: Bearer TOKEN`."
            raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})

    v1 = APIRouter(
        prefix="/v1", dependencies=[Depends(authorize)], responses={"4XX": {"model": ErrorBody}}
    )

    @v1.post("/jobs", status_code=201)
    def submit_job(job: Job) -> Status:
        """Check a job and queue it. Relative paths start from the coordinator's working folder."""
        _refuse_task_definitions(job)
        checked = check_job(resolve_paths(job, Path.cwd()))
        return get_job(coordinator.submit(checked))

    @v1.get("/jobs")
    def list_jobs() -> JobList:
        return JobList(jobs=coordinator.statuses())

    @v1.get("/jobs/{id}")
    def get_job(id: str) -> Status:
        for status in coordinator.statuses(id):
            return status
        raise HTTPException(404, f"There is no job '{id}'.")

    @v1.get("/jobs/{id}/result")
    def get_result(id: str) -> Result:
        status = get_job(id)
        if result := coordinator.result(id):
            return result
        raise HTTPException(409, f"The job has no result: its state is {status.state}.")

    @v1.get("/workers")
    def list_workers() -> WorkerList:
        """Those of the running job."""
        return WorkerList(workers=coordinator.workers())

    # FastAPI's documentation pages load their scripts from outside.
    app = FastAPI(
        title="merge-service", version=version("merge-service"), docs_url=None, redoc_url=None
    )
    app.include_router(v1)

    @app.get("/healthz")
    def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.exception_handler(HTTPException)
    def refuse(_: Request, error: HTTPException) -> JSONResponse:
        body = ErrorBody(error=Problem(message=error.detail))
        return JSONResponse(body.model_dump(), error.status_code, error.headers)

    @app.exception_handler(InputError)
    def refuse_input(_: Request, error: InputError) -> JSONResponse:
        body = ErrorBody(error=Problem(message=str(error), field=error.field))
        return JSONResponse(body.model_dump(), 422)

    @app.exception_handler(RequestValidationError)
    def refuse_body(request: Request, error: RequestValidationError) -> JSONResponse:
        first = error.errors()[0]
        if first["type"] == "json_invalid" or not isinstance(error.body, dict):
            problem = InputError("The body must be a JSON object, sent as application/json.")
        else:
            problem = explain({**first, "loc": first["loc"][1:]})
        return refuse_input(request, problem)

    return app


def _refuse_task_definitions(job: Job) -> None:
    for section, tasks in (("train", job.train.tasks), ("test", job.test.tasks)):
        for index, task in enumerate(tasks):
            if isinstance(task, NamedTask) and task.include_path:
                raise InputError(
                    f"{section}.tasks[{index}].include_path: a task definition can run code, so "
                    "only `merge-service run` takes one."
                )
