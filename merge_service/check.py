"""Everything that can be known about a job before any weights are loaded."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from transformers import PreTrainedModel

from merge_service.access import Access
from merge_service.budget import affordable_generations
from merge_service.check_tasks import CheckedTasks, check_tasks
from merge_service.checked import CheckedJob
from merge_service.disk import check_disk
from merge_service.optimizer import Optimizer
from merge_service.results import Problem, WorkerShape
from merge_service.spec import Job
from merge_service.staffing import Staffing, plan_workers
from workers import sources
from workers.compatibility import check_base, check_source
from workers.errors import Findings, suggest
from workers.layout import find_layout
from workers.lengths import Ruler
from workers.machine import this_machine
from workers.memory import Footprint
from workers.methods import METHODS
from workers.plan import MergePlan, Source
from workers.pretrained import load_config, load_tokenizer

# Loading a task seeds the global generators, and building an empty model patches torch.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Site:
    """Where a job is to run. What is left out is not checked."""

    folder: Path | None = None
    staff: Callable[[CheckedJob], Staffing | None] | None = None
    access: Access | None = None
    is_cluster: bool = False


def local_site(folder: Path) -> Site:
    """This machine, for the user's own job."""
    return Site(folder, lambda job: plan_workers(job, [this_machine()]))


def check_job(
    job: Job,
    site: Site | None = None,
    findings: Findings | None = None,
    commits: Mapping[str, str] | None = None,
) -> CheckedJob:
    """Raises all problems at once, with those already in `findings`. Paths must be absolute.

    A job that has begun gives `commits`, which hold its hub models, by key, to where they stood.
    What a key could have allowed is then no reason to refuse it.
    """
    site, findings = site or Site(), findings or Findings()
    with _ONE_AT_A_TIME:
        located = _locate(job, site.access, commits or {}, findings)
        model, widths = _check_sources(located, findings)
        ruler = None
        if model:
            with findings.noting():
                ruler = Ruler(model.config, load_tokenizer(located[0]))
        tasks = check_tasks(job, site.access, ruler, findings, tolerant=commits is not None)
        clusters = _check_search(job, findings)
    if model is None:
        raise findings.refusal()
    checked = _assemble(job, tuple(located), model, widths, tasks, clusters)
    # With a source or a task left out, these can only be too lenient.
    with findings.noting():
        checked = replace(checked, generations=affordable_generations(checked))
    with findings.noting():
        checked = replace(checked, workers=_worker_shape(checked, site))
    with findings.noting():
        if site.folder:
            check_disk(checked, site.folder, downloads_here=not site.is_cluster)
    findings.refuse_if_any()
    return replace(checked, warnings=[Problem.of(warning) for warning in findings.warnings])


def _locate(
    job: Job, access: Access | None, commits: Mapping[str, str], findings: Findings
) -> list[Source]:
    located = []
    for key, name in job.models.by_key.items():
        with findings.noting():
            if access:
                access.admit_model(key, name)
            located.append(sources.locate(key, name, commits.get(key)))
    return located


def _check_sources(
    located: Sequence[Source], findings: Findings
) -> tuple[PreTrainedModel | None, list[float]]:
    """The base without weights, if it is usable, and each source's bytes for each element."""
    model, widths = None, []
    for source in located:
        widths.append(2.0)
        with findings.noting():
            if source.key == "models.base":
                model = check_base(source)
            if model:
                widths[-1] = check_source(source, located[0], model)
            else:
                load_config(source)
    return model, widths


def _check_search(job: Job, findings: Findings) -> int:
    """The number of clusters."""
    if job.merge.method not in METHODS:
        hint = suggest(job.merge.method, METHODS)
        findings.add(f"merge.method: there is no method '{job.merge.method}'. {hint}")
    with findings.noting():
        return Optimizer(job, groups=1, generations=1).most_clusters
    return 1


def _assemble(
    job: Job,
    located: tuple[Source, ...],
    model: PreTrainedModel,
    widths: list[float],
    tasks: CheckedTasks,
    clusters: int,
) -> CheckedJob:
    layout = find_layout(model, job.merge.layers_per_group)
    return CheckedJob(
        spec=job,
        merge=MergePlan(located, job.merge.method, job.merge.layers_per_group),
        questions=tasks.plan,
        footprint=Footprint(model.config, layout, widths, tasks.lengths),
        sizes=tasks.sizes,
        clusters=clusters,
        generations=job.optimizer.generations,
        fingerprints={s.key: str(s.fingerprint) for s in located} | tasks.fingerprints,
        prompt=tasks.prompt,
        shown=tasks.shown,
    )


def _worker_shape(job: CheckedJob, site: Site) -> WorkerShape | None:
    if not (site.staff and (staffing := site.staff(job))):
        return None
    settings, ranks = staffing.plan.settings, staffing.plan.ranks
    return WorkerShape(
        device=settings.device,
        dtype=settings.dtype,
        ranks=ranks,
        batch_size=settings.batch_size,
        memory_bytes=job.footprint.need(settings, ranks).device,
    )
