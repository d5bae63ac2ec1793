"""What a resumed run has to share with the interrupted one."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import on_grid
from lodlearn.digest import digest
from lodlearn.errors import InputError
from lodlearn.model.checkpoint import StoredModel, decoding
from lodlearn.training.preparing.own_code import describe_penalty, describe_terms
from lodlearn.training.recipe import STARTS, Recipe, config_key, earlier_model

# A checkpoint describes these settings, but does not hold them.
_DESCRIBED = ("reference", "terms", "penalty")
_SHOWN_DIGITS = 8


def describe_origin(data: Measurements, recipe: Recipe, device: Any = "cpu") -> dict[str, Any]:
    """The settings and a digest of the data. A user's code is only described, in words that nothing runs."""
    settings = {field.name: getattr(recipe, field.name) for field in fields(recipe)}
    # It acts only after the last step.
    del settings["posterior_samples"]
    if (start := earlier_model(recipe)) is not None:
        settings["start"] = f"model {_matrix_digest(start.matrix)}"
    settings = {name: _matrix_digest(value) if sparse.issparse(value) else value for name, value in settings.items()}
    settings["terms"] = describe_terms(recipe.terms, data.grid)
    settings["penalty"] = describe_penalty(recipe.penalty, data.grid, device)
    return {"data": data_digest(data), **settings}


def data_digest(data: Measurements) -> str:
    return digest(*data.arrays().values(), *([] if data.survey is None else [data.survey.errors]))


def _matrix_digest(matrix: sparse.sparray) -> str:
    entries = sparse.coo_array(matrix)
    return digest(entries.row, entries.col, entries.data)


def on_grid_of_run(data: Measurements, content: dict[str, Any]) -> Measurements:
    """A survey on the grid of the run to resume, which before checkpoint format 5 reached further from the sensors."""
    if data.survey is None or (site := data.grid.site) is None:
        return data
    with decoding("to resume"):
        grid = StoredModel.from_content(content).grid
    if grid.site is None or np.array_equal(grid.coordinates(), data.grid.coordinates()):
        return data
    is_same_site = np.array_equal(grid.site.sensors, site.sensors) and np.allclose(
        grid.site.to_grid(site.sensors), site.to_grid(site.sensors)
    )
    return on_grid(data, grid) if is_same_site else data


def require_same_origin(content: dict[str, Any], origin: dict[str, Any]) -> None:
    stored = content.get("origin")
    if stored is None:
        raise InputError("This checkpoint holds a model only, so there is no run to resume.")
    for name, value in (dict.fromkeys(_DESCRIBED) | {"robin": False, "plane": "stress"} | stored).items():
        if origin.get(name) != value:
            difference = "other data" if name == "data" else f"{name} = {value}, not {origin.get(name)}"
            raise InputError(f"Cannot resume: the run was started with {difference}. Repeat its original settings.")


def stored_settings(content: dict[str, Any]) -> dict[str, Any]:
    """Those of a checkpoint's run that a `Recipe` can take again."""
    origin = content.get("origin") or {}
    # γ needs its reference, and a log stage alone has an ℓ above 0 only from its start.
    lost = {*_DESCRIBED, "gamma", *["start"] * (origin.get("start") not in STARTS)}
    lost |= {"ell"} if "start" in lost and not origin.get("signed_stage") else set()
    return {field.name: origin[field.name] for field in fields(Recipe) if field.name in origin.keys() - lost}


def shown_settings(origin: dict[str, Any], recipe: Recipe, validation: Measurements | None) -> dict[str, Any]:
    """By their keys in the configuration, with short digests for the data."""
    settings = origin | {"posterior_samples": recipe.posterior_samples}
    data = {"data": settings.pop("data")[:_SHOWN_DIGITS]}
    data["validation"] = None if validation is None else data_digest(validation)[:_SHOWN_DIGITS]
    return data | {config_key(name): value for name, value in settings.items()}
