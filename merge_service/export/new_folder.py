"""The folder of a model that was merged with no search: whole or absent, and with a short card."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from safetensors import SafetensorError

from merge_service.atomic import staged_folder
from merge_service.check.sources import CheckedSources
from merge_service.export.provenance import front_matter, short_name, sources_section
from merge_service.job.names import finetune_names
from workers.errors import JobFailed, describe


@contextlib.contextmanager
def new_model_folder(
    out: Path, sources: CheckedSources, made_from: str, is_scored: bool = True
) -> Iterator[Path]:
    """Give a folder to write into, which becomes `out`. `made_from` is a file that it will have."""
    plan = sources.plan
    base, *finetunes = plan.sources
    names = [short_name(base), *finetune_names([each.location for each in finetunes])]
    try:
        with staged_folder(out, overwrite=False) as staging:
            yield staging
            paragraphs = [
                front_matter(plan),
                f"# {out.name}",
                f"A `{plan.method}` merge, made with merge-service from `{made_from}`.",
                *sources_section(plan, names, sources.unscored, is_scored),
            ]
            (staging / "README.md").write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")
    except (OSError, SafetensorError) as error:
        raise JobFailed(f"{out} cannot be written ({describe(error)}).") from None
