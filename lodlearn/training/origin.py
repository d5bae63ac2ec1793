"""What a resumed run has to share with the interrupted one."""

from dataclasses import fields
from typing import Any

from scipy import sparse

from lodlearn.data.measurements import Measurements
from lodlearn.digest import digest
from lodlearn.errors import InputError
from lodlearn.training.recipe import Recipe


def describe_origin(data: Measurements, recipe: Recipe) -> dict[str, Any]:
    """The settings and a digest of the data."""
    settings = {field.name: getattr(recipe, field.name) for field in fields(recipe)}
    # It acts only after the last step.
    del settings["posterior_samples"]
    for name, value in settings.items():
        if sparse.issparse(value):
            entries = sparse.coo_array(value)
            settings[name] = digest(entries.row, entries.col, entries.data)
    errors = [] if data.survey is None else [data.survey.errors]
    return {"data": digest(*data.arrays().values(), *errors), **settings}


def require_same_origin(content: dict[str, Any], origin: dict[str, Any]) -> None:
    stored = content.get("origin")
    if stored is None:
        raise InputError("This checkpoint holds a model only, so there is no run to resume.")
    for name, value in stored.items():
        if origin.get(name) != value:
            difference = "other data" if name == "data" else f"{name} = {value}, not {origin.get(name)}"
            raise InputError(f"Cannot resume: the run was started with {difference}. Repeat its original settings.")
