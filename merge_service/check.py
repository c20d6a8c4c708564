"""Everything that can be known about a job before any weights are loaded."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from merge_service.access import Access
from merge_service.budget import affordable_generations, note_short_search
from merge_service.check_sources import CheckedSources, check_sources
from merge_service.check_tasks import CheckedTasks, check_tasks
from merge_service.checked import CheckedJob, chooser
from merge_service.disk import check_disk
from merge_service.mergekit_yaml import translation_of
from merge_service.optimizer import optimizer_for
from merge_service.results import Problem, WorkerShape
from merge_service.spec import Job
from merge_service.staffing import Staffing, plan_workers
from workers.errors import Findings
from workers.layout import find_layout
from workers.machine import this_machine
from workers.memory import Footprint
from workers.methods import METHODS
from workers.methods.thinning import Trim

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
        sources = check_sources(job, site.access, commits or {}, findings)
        tasks = check_tasks(job, site.access, sources, findings, tolerant=commits is not None)
        clusters = 1
        with findings.noting():
            clusters = optimizer_for(job, groups=1, generations=1).most_clusters
    if sources is None:
        raise findings.refusal()
    checked = _assemble(job, sources, tasks, clusters)
    # With a source or a task left out, these can only be too lenient.
    with findings.noting():
        checked = replace(checked, generations=affordable_generations(checked))
        note_short_search(checked, findings)
    with findings.noting():
        checked = replace(checked, workers=_worker_shape(checked, site))
    with findings.noting():
        if site.folder:
            check_disk(checked, site.folder, downloads_here=not site.is_cluster)
    findings.refuse_if_any()
    return replace(checked, warnings=[Problem.of(warning) for warning in findings.warnings])


def _assemble(job: Job, sources: CheckedSources, tasks: CheckedTasks, clusters: int) -> CheckedJob:
    plan, layout = sources.plan, find_layout(sources.model, sources.plan.grouping)
    sorts = METHODS[plan.method].thinning is Trim and plan.density != 1
    fingerprints = {source.key: str(source.fingerprint) for source in plan.sources}
    if isinstance(ends := getattr(sources.model.config.get_text_config(), "eos_token_id", 0), list):
        fingerprints["models.tokenizer's end tokens"] = str(ends)
    if plan.tokenizer:
        fingerprints["models.tokenizer"] = plan.sources[plan.tokenizer].key
    return CheckedJob(
        spec=job,
        merge=plan,
        questions=tasks.plan,
        footprint=Footprint(sources.model.config, layout, sources.widths, tasks.lengths, sorts),
        translation=translation_of(sources, layout),
        sizes=tasks.sizes,
        clusters=clusters,
        generations=job.optimizer.generations,
        fingerprints=fingerprints | tasks.fingerprints,
        prompt=tasks.prompt,
        shown=tasks.shown,
        chosen_by=chooser(job, clusters, tasks.sizes["train"]),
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
