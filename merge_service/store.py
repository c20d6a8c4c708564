"""The job store: one SQLite file, written as each score arrives."""

import dataclasses
import json
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import TypeAdapter

from merge_service.results import Result, State, Status
from merge_service.spec import Job
from workers.errors import InputError
from workers.plan import Outcome, Weights, Work

SCHEMA_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    spec TEXT NOT NULL,
    fingerprints TEXT NOT NULL,
    dtype TEXT,
    state TEXT NOT NULL,
    error TEXT,
    created_at TEXT NOT NULL,
    finished_at TEXT,
    planned_evaluations INTEGER NOT NULL,
    evaluations INTEGER NOT NULL DEFAULT 0,
    best_score REAL,
    search_seconds REAL NOT NULL DEFAULT 0,
    result TEXT
);
CREATE TABLE candidates (
    job TEXT NOT NULL REFERENCES jobs (id),
    generation INTEGER NOT NULL,
    position INTEGER NOT NULL,
    weights TEXT NOT NULL,
    score REAL,
    outcome TEXT NOT NULL,
    PRIMARY KEY (job, generation, position)
);
-- The scoring that follows the search: of the clusters' offers, and of the baselines.
CREATE TABLE finals (
    job TEXT NOT NULL REFERENCES jobs (id),
    split TEXT NOT NULL,
    weights TEXT NOT NULL,
    outcome TEXT NOT NULL,
    PRIMARY KEY (job, split, weights)
);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_OUTCOME = TypeAdapter(Outcome)


@dataclass(frozen=True)
class Candidate:
    weights: Weights
    outcome: Outcome


@dataclass(frozen=True)
class StoredJob:
    spec: Job
    fingerprints: dict[str, str]
    search_seconds: float
    dtype: str | None  # what `auto` came to, once there are scores


class Store:
    """Any thread may call it. Each call is one transaction."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        try:
            self._connection = sqlite3.connect(path, check_same_thread=False)
            (version,) = self._connection.execute("PRAGMA user_version").fetchone()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path} cannot be opened as a job store: {error}.") from None
        if version > SCHEMA_VERSION:
            self._connection.close()
            raise InputError(f"{path} was written by a newer merge-service: upgrade to open it.")
        self._connection.row_factory = sqlite3.Row
        self._connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA foreign_keys = ON;"
        )
        if version == 0:
            self._connection.executescript(_SCHEMA)

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def add_job(self, spec: Job, fingerprints: dict[str, str], planned_evaluations: int) -> str:
        job = secrets.token_hex(6)
        self._run(
            "INSERT INTO jobs (id, name, spec, fingerprints, planned_evaluations, state, "
            "created_at) VALUES (?, ?, ?, ?, ?, 'queued', ?)",
            *(job, spec.name, spec.model_dump_json(), json.dumps(fingerprints)),
            *(planned_evaluations, _now()),
        )
        return job

    def job(self, job: str) -> StoredJob:
        (row,) = self._run(
            "SELECT spec, fingerprints, search_seconds, iif(evaluations, dtype, NULL) FROM jobs "
            "WHERE id = ?",
            job,
        )
        return StoredJob(Job.model_validate_json(row[0]), json.loads(row[1]), row[2], row[3])

    def set_spec(self, job: str, spec: Job) -> None:
        self._run(
            "UPDATE jobs SET name = ?, spec = ? WHERE id = ?",
            spec.name,
            spec.model_dump_json(),
            job,
        )

    def set_dtype(self, job: str, dtype: str) -> None:
        self._run("UPDATE jobs SET dtype = ? WHERE id = ?", dtype, job)

    def set_state(
        self, job: str, state: State, error: str | None = None, result: Result | None = None
    ) -> None:
        self._run(
            "UPDATE jobs SET state = ?, error = ?, finished_at = ?, result = coalesce(?, result) "
            "WHERE id = ?",
            *(state, error, None if state in ("queued", "running") else _now()),
            *(result.model_dump_json() if result else None, job),
        )

    def statuses(self, job: str | None = None) -> list[Status]:
        """Of all jobs, oldest first, or of the one that is named."""
        rows = self._run(
            "SELECT id, name, state, error, created_at, finished_at, evaluations, "
            "planned_evaluations, best_score FROM jobs WHERE id = coalesce(?, id) ORDER BY number",
            job,
        )
        return [Status(**dict(row)) for row in rows]

    def result(self, job: str) -> Result | None:
        (row,) = self._run("SELECT result FROM jobs WHERE id = ?", job)
        return Result.model_validate_json(row[0]) if row[0] else None

    def add_candidate(
        self, job: str, generation: int, position: int, candidate: Candidate, search_seconds: float
    ) -> None:
        weights, outcome = json.dumps(candidate.weights), candidate.outcome
        with self._transaction() as database:
            database.execute(
                "INSERT INTO candidates VALUES (?, ?, ?, ?, ?, ?)",
                (job, generation, position, weights, outcome.score, _dump(outcome)),
            )
            database.execute(
                "UPDATE jobs SET evaluations = evaluations + 1, search_seconds = :seconds, "
                "best_score = coalesce(max(best_score, :score), best_score, :score) "
                "WHERE id = :job",
                {"seconds": search_seconds, "score": outcome.score, "job": job},
            )

    def candidates(self, job: str, generation: int) -> dict[int, Candidate]:
        """Those of a generation that are scored, by position."""
        rows = self._run(
            "SELECT position, weights, outcome FROM candidates WHERE job = ? AND generation = ?",
            *(job, generation),
        )
        return {r[0]: Candidate(json.loads(r[1]), _OUTCOME.validate_json(r[2])) for r in rows}

    def forget_generation(self, job: str, generation: int) -> None:
        with self._transaction() as database:
            deleted = database.execute(
                "DELETE FROM candidates WHERE job = ? AND generation = ?", (job, generation)
            )
            database.execute(
                "UPDATE jobs SET evaluations = evaluations - ? WHERE id = ?",
                (deleted.rowcount, job),
            )

    def add_final(self, job: str, work: Work, outcome: Outcome) -> None:
        self._run(
            "INSERT OR REPLACE INTO finals VALUES (?, ?, ?, ?)",
            *(job, work.split, json.dumps(work.weights), _dump(outcome)),
        )

    def final(self, job: str, work: Work) -> Outcome | None:
        rows = self._run(
            "SELECT outcome FROM finals WHERE job = ? AND split = ? AND weights = ?",
            *(job, work.split, json.dumps(work.weights)),
        )
        return _OUTCOME.validate_json(rows[0][0]) if rows else None

    def _run(self, statement: str, *values: object) -> list[sqlite3.Row]:
        with self._transaction() as database:
            return database.execute(statement, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._connection:
            yield self._connection


def _dump(outcome: Outcome) -> str:
    return json.dumps(dataclasses.asdict(outcome), separators=(",", ":"))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
