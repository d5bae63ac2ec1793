"""Checks of sources, fluxes, injected currents and the loads at ports."""

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, number_array
from lodlearn.mesh.assembly import flux_matrix, injection_matrix, mass_matrix
from lodlearn.mesh.domain import Domain, num_ports
from lodlearn.mesh.elasticity import free_motions, rigid_motions

# Measured currents do not cancel exactly. This share of their total size may be left over.
_IMBALANCE = 1e-3


def checked_source(grid: Domain, f: ArrayLike, leading: tuple[int, ...]) -> np.ndarray:
    """`f` as a number, one field, or one per experiment or frame; finite in the sample and 0 outside it."""
    source = _nodal("f", grid, f, leading)
    if source.ndim:
        source = np.where(grid.in_sample, source, 0.0)
    if not np.isfinite(source).all():
        raise InputError("f has NaN or infinite values. Give the source at every node, with 0 where there is none.")
    return source


def checked_flux(grid: Domain, flux: ArrayLike, leading: tuple[int, ...]) -> np.ndarray:
    """Like `checked_source`, with 0 away from the boundary that is not Dirichlet."""
    given, on_faces = _nodal("flux", grid, flux, leading), flux_matrix(grid).diagonal().reshape(grid.field_shape) > 0
    values = np.where(on_faces & (grid.free | np.isfinite(given)), given, 0.0)
    if not np.isfinite(values).all():
        raise InputError("flux has NaN or infinite values on the boundary. Give 0 where nothing flows in.")
    if np.nan_to_num(given).any() and not values.any():
        raise InputError(
            "flux is 0 wherever the boundary is not Dirichlet, so it would have no effect. "
            "Take the nodes that it enters through out of `dirichlet`, or give a source as f."
        )
    return values if given.ndim else given


def require_balance(
    grid: Domain,
    f: np.ndarray,
    flux: np.ndarray | None,
    injections: np.ndarray | None,
    is_steady: ArrayLike = True,
    sensor_positions: np.ndarray | None = None,
) -> None:
    """In a floating sample, each steady experiment has to take out what it feeds in. A solid has to stay at rest."""
    if grid.is_solid and (motions := free_motions(grid)).size:
        loads = mass_matrix(grid) @ as_rows(grid, f).T
        loads = loads if flux is None else loads + flux_matrix(grid) @ as_rows(grid, flux).T
        if injections is not None and sensor_positions is not None:
            loads = loads + injection_matrix(grid, sensor_positions) @ injections.reshape(len(injections), -1).T
        _require_rest(grid, motions, loads * np.asarray(is_steady))
    if not (grid.floating and np.any(is_steady)):
        return
    net = gross = np.zeros(1)
    for values, matrix in ((f, mass_matrix), (flux, flux_matrix)):
        if values is not None and values.any():
            nodal, sizes = as_rows(grid, values), matrix(grid).sum(axis=1)
            net, gross = net + nodal @ sizes, gross + np.abs(nodal) @ sizes
    if injections is not None:
        net, gross = net + injections.sum(axis=1), gross + np.abs(injections).sum(axis=1)
    unbalanced = np.flatnonzero((np.abs(net) > _IMBALANCE * gross) & np.asarray(is_steady))
    if len(unbalanced):
        raise InputError(
            f"The loads of experiment {unbalanced[0]} sum to {net[unbalanced[0] % len(net)]:.4g}, but with no "
            "Dirichlet node the sample is floating and they must sum to zero. Balance the currents, or mark the "
            "earth in `dirichlet`. A sample that loses to its surroundings needs a Robin coefficient or a reaction, "
            "and its measurements floating=false."
        )


def _require_rest(grid: Domain, motions: np.ndarray, loads: np.ndarray) -> None:
    shares = np.linalg.norm(motions.T @ loads, axis=0) / (np.abs(loads).sum(axis=0) + 1e-300)
    if not len(unbalanced := np.flatnonzero(shares > _IMBALANCE)):
        return
    parts = np.abs(np.linalg.lstsq(rigid_motions(grid), motions @ (motions.T @ loads[:, unbalanced[0]]))[0])
    motion = f"shift along {'xyz'[parts.argmax()]}" if parts.argmax() < grid.dim else "turn"
    raise InputError(
        f"The solid is free to {motion}, and the loads of experiment {unbalanced[0]} drive it that way: "
        f"{shares[unbalanced[0]]:.1%} of them are not balanced. Hold it against that motion in `dirichlet`, or balance "
        "the forces and their moments."
    )


def require_load_per_port(grid: Domain, port_loads: ArrayLike, leading: tuple[int, ...]) -> None:
    if grid.ports is None:
        raise InputError("port_loads are the loads at ports, but there are none. Give `ports`, or data.ports.")
    shape, needed = number_array("port_loads", port_loads).shape, (*leading, num_ports(grid), *grid.value_shape)
    if shape != needed:
        axes = (
            "experiments, frames, ports" if len(leading) > 1 else "experiments, ports" + ", components" * grid.is_solid
        )
        remedy = (
            "Transpose it." if shape == needed[::-1] else "Give one load for each, with NaN where none was measured."
        )
        raise InputError(f"port_loads has shape {shape}, but must be ({axes}), which is {needed}. {remedy}")


def as_rows(grid: Domain, values: np.ndarray) -> np.ndarray:
    """A number or nodal fields as a (q, m) array, with a single row if all experiments share them."""
    return np.broadcast_to(values, values.shape or grid.field_shape).reshape(-1, grid.size)


def _nodal(name: str, grid: Domain, given: ArrayLike, leading: tuple[int, ...]) -> np.ndarray:
    values = number_array(name, given)
    if values.size == 1:
        values = values.reshape(())
    if grid.is_solid and values.shape == () and values:
        example = [0] * (grid.dim - 1) + [values.item()]
        raise InputError(f"{name} is one number, but on a solid it has a direction. Give a vector such as {example}.")
    if grid.is_solid and values.shape == grid.value_shape:
        values = np.broadcast_to(values, grid.field_shape)
    shapes = [(*leading[:count], *grid.field_shape) for count in range(len(leading) + 1)]
    if values.shape not in ((), *shapes):
        allowed = f"{', '.join(map(str, shapes[:-1]))} or {shapes[-1]}"
        raise InputError(
            f"{name} has shape {values.shape}; it must be a {'vector' if grid.is_solid else 'number'}, {allowed}."
        )
    return values
