"""What a recipe means for displacements."""

from dataclasses import replace

from lodlearn.data.measurements import Measurements, measurements_on
from lodlearn.data.placement import components_apart
from lodlearn.errors import InputError
from lodlearn.training.recipe import Recipe


def for_displacements(data: Measurements, recipe: Recipe) -> tuple[Measurements, Recipe]:
    """The data and the recipe that are fitted. Those of a scalar field stay as they are."""
    if not data.grid.is_solid:
        return data, recipe
    if recipe.equation == "wave":
        return components_apart(data), recipe
    for name in ("reaction", "robin", "terms"):
        if getattr(recipe, name):
            raise InputError(
                f"model.{name} belongs to scalar fields. A solid has its elasticity alone, so leave it out."
            )
    if not (isinstance(recipe.start, str) and recipe.start in ("constant", "unit")):
        raise InputError(
            "A solid starts from a uniform one, as a matrix does not tell the moduli of its strain modes. Leave out "
            "recipe.start. To add experiments to a model, train on the old and the new ones together."
        )
    if data.is_steady and data.density is not None:
        raise InputError("The data have a density, but no frequency above 0. For elastic waves, give their frequency.")
    # The strain modes are a solid's edge form, without which a rotation would carry force.
    recipe = replace(recipe, edge_form=True, equation=recipe.equation if data.is_steady else "wave")
    if recipe.plane == "strain" and data.grid.dim == 2:
        notes, data = data.notes, measurements_on(data.grid.changed(plane_strain=True), None, data.arrays())
        data.notes = notes
    return data, recipe
