"""Write a job's files: result.json, and model/ with its recipe and model card."""

from pathlib import Path
from typing import TYPE_CHECKING

from merge_service.atomic import staged_folder, write_text
from merge_service.check.checked_job import CheckedMerge
from merge_service.export.mergekit_yaml import write_recipe
from merge_service.export.provenance import front_matter, short_name, sources_section
from merge_service.export.recipe import make_recipe
from merge_service.formatting import (
    LENGTHS,
    baseline_note,
    floor_note,
    front_rows,
    length_rows,
    score_rows,
    scoring_notes,
)
from merge_service.job.names import task_names
from merge_service.results import Optimum, Result
from workers.plan import Weights

if TYPE_CHECKING:
    from workers.cluster.pool import Pool


def write_outputs(job: CheckedMerge, result: Result, pool: "Pool", folder: Path) -> None:
    """Write model/ and then result.json. Each appears whole or not at all."""
    write_model(job, result, result.selected, pool, folder / "model")
    write_text(folder / "result.json", result.model_dump_json(indent=2) + "\n")


def write_model(
    job: CheckedMerge,
    result: Result,
    optimum: Optimum,
    pool: "Pool",
    folder: Path,
    scored_in: str | None = None,
) -> None:
    """Have the workers save one optimum, and add its recipe and its model card."""
    with staged_folder(folder) as staging:
        pool.export(optimum.point, staging)
        recipe = make_recipe(job, optimum, pool.plan.settings.dtype)
        write_recipe(recipe, job.translation, staging)
        is_other = scored_in not in (None, recipe.dtype)
        rounding = f" The scores are of the merge in {scored_in}, and this is it in {recipe.dtype}."
        card = make_card(job, result, optimum, rounding * is_other)
        (staging / "README.md").write_text(card, encoding="utf-8")


def make_card(job: CheckedMerge, result: Result, optimum: Optimum, rounding: str = "") -> str:
    """Return the Markdown of the model card."""
    spec, base = job.spec, job.merge.sources[0]
    base_name = short_name(base)
    tested = ", ".join(task_names(spec.test.tasks))
    paragraphs = [
        front_matter(job.merge),
        f"# {spec.name}",
        f"A `{spec.merge.method}` merge of {', '.join(result.finetunes)} into {base_name}, made "
        "with merge-service.",
        "## Scores",
        f"`{spec.optimizer.name}` scored {result.evaluations:,} candidates on "
        f"{job.sizes['subset']:,} of the {job.sizes['train']:,} training questions "
        f"({', '.join(task_names(spec.train.tasks))}), with seed {spec.seed}. "
        f"{'Each generation had other questions. ' * job.strategy.asks_new_questions}"
        f"{_fitting(result)}"
        f"{_standing(result, optimum)} "
        + (
            f"The {job.sizes['test']:,} test questions ({tested}) chose nothing."
            if tested
            else "The job had no test questions."
        ),
        *filter(None, [floor_note(result, optimum), baseline_note(result) * optimum.selected]),
        _table(score_rows(result)),
        *(note.replace("<", "&lt;") for note in scoring_notes(result.scoring)),
        *([f"{LENGTHS}:", _table(lengths)] if (lengths := length_rows(result)) else []),
        *(["## The front between the tasks", _table(front_rows(result))] if result.front else []),
        f"Answers were decoded greedily{' by vLLM' * (result.engine == 'vllm')}, as with "
        f"`do_sample=False`.{rounding}",
        *sources_section(job.merge, [base_name, *result.finetunes], job.unscored),
        "## Weights",
        _by_group(result, optimum.weights),
        *(["## Densities", _by_group(result, optimum.densities)] if optimum.densities else []),
        "## Making it again",
        "`merge-service merge recipe.json --out DIR` rebuilds this model from its sources. "
        + job.translation.note,
    ]
    return "\n\n".join(paragraphs) + "\n"


def _by_group(result: Result, values: Weights) -> str:
    rows = [
        [group, *(f"{row[at]:.3f}" for row in values)] for at, group in enumerate(result.groups)
    ]
    return _table([["Group", *result.finetunes], *rows])


def _fitting(result: Result) -> str:
    fitted = f"The weights were fitted by gradient on {result.examples:,} examples. "
    sample = f"The training scores are of {result.reported_questions or 0:,} questions. "
    return fitted * bool(result.examples) + sample * bool(result.reported_questions)


def _standing(result: Result, optimum: Optimum) -> str:
    if not result.final:
        return f"The search had not ended: this model was cluster {optimum.cluster}'s best so far."
    if optimum not in result.optima:
        return f"This model is point {result.front.index(optimum)} of the front between the tasks."
    selected = f", selected by the {result.chosen_by}" if optimum.selected else ""
    return f"This model is the optimum of cluster {optimum.cluster}{selected}."


def _table(rows: list[list[str]]) -> str:
    header, *body = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *body])
