"""Pictures of a running fit for TensorBoard."""

from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from scipy.spatial import cKDTree

from lodlearn.data.selection import selected, thinned
from lodlearn.mesh.domain import Domain
from lodlearn.model.transient import sketched_films, time_courses
from lodlearn.training.lightning.callbacks import AfterEachStep
from lodlearn.training.results.outcome import matrices_of
from lodlearn.training.stepping.fitting import Fitting

_IMAGE_SIZE = 256


class FieldImages(AfterEachStep):
    """The first experiment's measured and predicted field and their difference, every tenth step and after a stage.

    Listed readings have no field to compare, so they show how the conductances have changed. Oscillating
    experiments show amplitude and phase, and with films the maps of the material. Time courses follow at the end.
    Every kind of fit also shows the matrix S. Of a displacement, the pictures show the component along x.
    """

    def after_step(self, trainer: Trainer, learner: Any) -> None:
        fitting = learner.fitting
        logger = next((each for each in trainer.loggers if isinstance(each, TensorBoardLogger)), None)
        if fitting.state.steps % 10 or not trainer.is_global_zero or logger is None:
            return
        if not fitting.setup.data.is_steady:
            images = _dynamic_images(fitting)
        else:
            images = (
                _field_images(fitting) if fitting.setup.experiments.readings is None else _conductance_image(fitting)
            )
        if fitting.setup.data.time is not None and fitting.problem.finished and fitting.setup.recipe.definite:
            logger.experiment.add_figure("field/time_courses", _courses(fitting), fitting.state.all_steps)
        tagged = {f"field/{name}": image for name, image in images.items()} | {"matrix/S": _matrix_image(fitting)}
        for tag, image in tagged.items():
            logger.experiment.add_image(tag, image, fitting.state.all_steps, dataformats="HWC")


def _matrix_image(fitting: Fitting) -> np.ndarray:
    """The sizes of the entries over four decades. Where a pixel covers several, it shows the largest."""
    pattern, sizes = fitting.problem.stiffness.pattern, fitting.problem.stiffness().detach().abs().cpu().numpy()
    side = min(_IMAGE_SIZE, pattern.space.size)
    largest, pixels = np.zeros((side, side)), pattern.nodes * side // pattern.space.size
    np.maximum.at(largest, (pixels[pattern.rows], pixels[pattern.columns]), sizes / sizes.max())
    largest = np.maximum(largest, largest.T)
    return _image(np.log10(np.where(largest > 0, largest, np.nan))[:, ::-1], "viridis", -4, 0)


def _field_images(fitting: Fitting) -> dict[str, np.ndarray]:
    data, experiments, problem = fitting.setup.data, fitting.setup.experiments, fitting.problem
    grid, units, nodes = data.grid, experiments.units, problem.stiffness.pattern.nodes
    predicted, fields = np.full(grid.size, np.nan), problem.misfit.solution().fields[:, 0].cpu().numpy()
    predicted[nodes] = units.offset + units.field * fields
    # Cell averages and sensors show at their nearest node.
    places, present = (
        grid.positions(np.arange(grid.num_nodes) * grid.per_node),
        experiments.measured[:, 0].cpu().numpy(),
    )
    # The further components of a solid count as lying beyond the sample.
    present, residuals = present & (experiments.positions < places.max() + 1).all(axis=1), np.full(len(places), np.nan)
    nearest = cKDTree(places).query(experiments.positions[present] - 1e-3)[1]
    residuals[nearest] = (problem.predictions() - experiments.values)[:, 0].cpu().numpy()[present]
    predicted = _first_component(grid, predicted)
    limits, largest = (np.nanmin(predicted), np.nanmax(predicted)), np.abs(np.nan_to_num(residuals)).max()
    return {
        "measured": _image(_first_component(grid, data.u[0]), "viridis", *limits),
        "predicted": _image(predicted, "viridis", *limits),
        "residual": _image(_first_component(grid, residuals), "RdBu_r", -largest, largest),
    }


def _dynamic_images(fitting: Fitting) -> dict[str, np.ndarray]:
    data, grid, (matrix, dynamics, _) = fitting.setup.data, fitting.setup.data.grid, matrices_of(fitting)
    assert dynamics is not None
    coefficients = np.full(grid.field_shape, np.nan)
    coefficients[grid.free] = (
        matrix.diagonal() / np.maximum(fitting.problem.stiffness.pattern.space.unit_like(matrix).diagonal(), 1e-300)
    )[grid.free.ravel()]
    maps = {"shear_modulus": coefficients, "loss_modulus": dynamics.loss * coefficients}
    images = {}
    for name, values in (
        maps if dynamics.is_wave else {"conductivity": coefficients, "capacity": dynamics.capacity}
    ).items():
        logarithms = _first_component(grid, np.log(np.where(grid.free, np.abs(values) + 1e-300, np.nan)))
        images[name] = _image(logarithms, "viridis", np.fmin.reduce(logarithms, None), np.fmax.reduce(logarithms, None))
    if data.frequency is not None and fitting.setup.experiments.readings is None:
        experiments, predicted = fitting.setup.experiments, np.full(grid.size, np.nan, complex)
        fields = fitting.problem.misfit.solution().fields[:, 0].cpu().numpy() * experiments.units.field
        # See `columns_of`.
        predicted[fitting.problem.stiffness.pattern.nodes] = (
            fields / 2**0.5 if data.frequency[0] else fields + experiments.units.offset
        )
        for name, values in (("measured", data.u[0]), ("predicted", predicted)):
            field = _first_component(grid, values)
            images[f"amplitude_{name}"] = _image(np.abs(field), "viridis", 0, np.nanmax(np.abs(predicted)))
            images[f"phase_{name}"] = _image(np.angle(field), "twilight", -np.pi, np.pi)
    return images


def _courses(fitting: Fitting) -> Any:
    from matplotlib.figure import Figure

    setup, (matrix, dynamics, _) = fitting.setup, matrices_of(fitting)
    assert dynamics is not None
    film = thinned(selected(setup.data, setup.experiments.owners[:1].cpu().numpy()))
    assert film.time is not None
    measured, predicted = time_courses(film, sketched_films(film, matrix, dynamics, setup.experiments.units.offset), 4)
    axes = Figure(figsize=(5, 3.5), layout="constrained").subplots()
    axes.plot(film.time, measured[0], ".")
    axes.set_prop_cycle(None)
    axes.plot(film.time, predicted[0])
    return axes.figure


def _conductance_image(fitting: Fitting) -> dict[str, np.ndarray]:
    setup, grid = fitting.setup, fitting.setup.data.grid
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = (
            fitting.problem.stiffness.to_scipy().diagonal()
            * setup.experiments.units.stiffness
            / setup.initial.diagonal()
        )
        logarithms = np.where(grid.free, np.log(np.abs(ratios)).reshape(grid.shape), np.nan)
    if grid.site is None:
        logarithms = _first_component(grid, logarithms)
    else:
        logarithms = logarithms[:, 0 if grid.site.mirrors else grid.shape[1] // 2]
    largest = np.abs(np.nan_to_num(logarithms)).max()
    return {"conductance": _image(logarithms, "RdBu_r", -largest, largest)}


def _first_component(grid: Domain, field: np.ndarray) -> np.ndarray:
    """In the middle plane."""
    return grid.picture().of(field.reshape(*grid.shape, -1)[..., 0])


def _image(field: np.ndarray, colours: str, lowest: float, highest: float) -> np.ndarray:
    from matplotlib import colormaps

    plane = np.atleast_2d(field.T)[::-1]
    zoom = max(1, _IMAGE_SIZE // max(plane.shape))
    scaled = (plane.repeat(zoom, axis=0).repeat(zoom, axis=1) - lowest) / ((highest - lowest) or 1.0)
    return colormaps[colours](scaled, bytes=True)[..., :3]
