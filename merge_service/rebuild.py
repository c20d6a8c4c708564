"""`merge-service merge`: a model from its recipe."""

import json
from pathlib import Path

from pydantic import ValidationError
from safetensors import SafetensorError

from merge_service.atomic import staged_folder, vacant_folder
from merge_service.check_sources import check_sources
from merge_service.display import print_warnings
from merge_service.job_file import resolve_paths
from merge_service.mergekit_yaml import translation_of
from merge_service.recipe import FILE, FORMAT, Recipe, write_recipe
from merge_service.results import Problem
from merge_service.spec import Job, explain, parse_job
from workers.errors import Findings, InputError, JobFailed, Problems, describe
from workers.layout import empty_model, find_layout
from workers.methods import METHODS
from workers.streaming import write_merge


def rebuild(path: Path, out: Path) -> None:
    """Relative paths in the recipe start from its folder."""
    path, out, findings = path / FILE if path.is_dir() else path, vacant_folder(out), Findings()
    recipe = _load(path)
    sources = check_sources(
        resolve_paths(_as_job(recipe), path.absolute().parent), None, {}, findings
    )
    if sources is None or findings.problems:
        raise findings.refusal()
    for named, found in zip([recipe.base, *recipe.finetunes], sources.plan.sources, strict=True):
        if named.fingerprint not in (None, found.fingerprint):
            findings.add(
                f"{found.key}: {found.location} is not the model that the recipe was made with. To "
                "merge it all the same, remove its `fingerprint`."
            )
    layout = find_layout(sources.model, sources.plan.grouping)
    if list(layout.groups) != recipe.groups:
        findings.add(f"groups: these sources have {', '.join(layout.groups)}.")
    findings.refuse_if_any()
    print_warnings([Problem.of(warning) for warning in findings.warnings])
    model = empty_model(sources.model.config, recipe.dtype)
    try:
        with staged_folder(out, overwrite=False) as staging:
            write_merge(sources.plan, model, recipe.weights + (recipe.densities or []), staging)
            write_recipe(recipe, translation_of(sources, layout), staging)
    except (OSError, SafetensorError) as error:
        raise JobFailed(f"{out} cannot be written ({describe(error)}).") from None


def _load(path: Path) -> Recipe:
    try:
        data = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"The recipe {path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"The recipe {path} is not JSON ({describe(error)}).") from None
    if not (isinstance(data, dict) and isinstance(data.get("format"), int)):
        raise InputError(f"The file {path} is no recipe: give a merged model's {FILE}.")
    if data["format"] > FORMAT:
        raise InputError(f"The recipe {path} is of a newer merge-service: upgrade to use it.")
    try:
        return Recipe.model_validate(data)
    except ValidationError as invalid:
        raise Problems([explain(error, "The recipe") for error in invalid.errors()]) from None


def _as_job(recipe: Recipe) -> Job:
    """As far as the check of sources looks at one."""
    base, *finetunes = names = [
        f"{source.model}@{source.revision}" if source.revision else source.model
        for source in (recipe.base, *recipe.finetunes)
    ]
    merge = recipe.model_dump(include={"method", "layers_per_group", "split_attention"})
    if method := METHODS.get(recipe.method):
        if method.normalizes is not None or recipe.normalize:
            merge["normalize"] = recipe.normalize
        if method.thinning or recipe.densities or recipe.density != 1:
            merge["density"] = (0.01, 1) if recipe.densities else recipe.density
    models = {"base": base, "finetunes": finetunes, "tokenizer": names[recipe.tokenizer]}
    no_tasks = {"tasks": [{"task": "none"}]}
    return parse_job({"seed": recipe.seed, "models": models, "merge": merge, "train": no_tasks})
