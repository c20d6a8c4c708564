"""The command line. Each command imports what it needs, so that --help answers at once."""

import contextlib
import io
import logging
import os
import signal
import sys
from pathlib import Path
from types import FrameType
from typing import Annotated, NoReturn

import typer

from merge_service.demo import JOB_FILE
from merge_service.display import print_result
from merge_service.job_file import load_job
from merge_service.spec import Job
from workers.errors import InputError, JobFailed

app = typer.Typer(
    help="Evolutionary merging of language models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_OUT_HELP = "The folder for result.json, model/ and the stored scores."
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help=f"{_OUT_HELP} Default: runs/demo-SEED")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The search's seed.")] = 0,
) -> None:
    """Merge the bundled toy models. It needs no GPU and no download."""
    job = load_job(JOB_FILE).model_copy(update={"seed": seed})
    _run(job, out or Path("runs", f"demo-{seed}"))


@app.command()
def run(
    job_file: Annotated[Path, typer.Argument(help="The job, in YAML or JSON.")],
    out: Annotated[Path, typer.Option(help=_OUT_HELP)],
) -> None:
    """Run a job on this machine. The same command again resumes it."""
    _run(load_job(job_file), out)


@app.command()
def serve(
    home: Annotated[
        Path, typer.Option(help="The folder for the store and the jobs' files.")
    ] = Path("~/.merge-service"),
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    ray_address: Annotated[
        str | None,
        typer.Option(help="Join the Ray cluster that this machine is in: HOST:PORT, or auto."),
    ] = None,
) -> None:
    """Take jobs over REST."""
    from merge_service.serve import serve

    try:
        serve(home, host, port, ray_address)
    except KeyboardInterrupt:
        print("Stopped. Unfinished jobs go on at the next start.", file=sys.stderr)


def _run(job: Job, out: Path) -> None:
    try:
        from merge_service.run import run_job

        # Ray and some lm-eval tasks print, and stdout is for the result.
        with contextlib.redirect_stdout(sys.stderr):
            result = run_job(job, out)
    except KeyboardInterrupt:
        _fail("Interrupted. The same command goes on from the stored scores.", 130)
    print_result(result)
    print(f"The selected merge is in {out / 'model'}, and all scores in {out / 'result.json'}.")


def _fail(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)


def _interrupt(number: int, frame: FrameType | None) -> None:
    # A second Ctrl-C must not cut short the stopping of Ray's processes.
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    if error is None:
        raise KeyboardInterrupt


def quiet_libraries() -> None:
    """Keep stderr for our own progress and errors. It must precede the libraries' import."""
    os.environ.setdefault("TQDM_DISABLE", "1")
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    os.environ.setdefault("HF_DATASETS_DISABLE_PROGRESS_BARS", "1")
    for library in ("TRANSFORMERS", "DATASETS", "HF_HUB"):
        os.environ.setdefault(f"{library}_VERBOSITY", "error")
    logging.getLogger("lm_eval").setLevel(logging.ERROR)


def main() -> None:
    quiet_libraries()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show must not cost the user the table.
        sys.stdout.reconfigure(errors="replace")
    for number in _STOP_SIGNALS:
        # Under nohup, SIGHUP is ignored and must stay so.
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _interrupt)
    try:
        app()
    except InputError as error:
        _fail(f"error: {error}", 2)
    except JobFailed as error:
        _fail(f"The job failed: {error}", 1)
