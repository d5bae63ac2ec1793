"""Checks of sources, fluxes, injected currents and the loads at ports."""

import numpy as np
from numpy.typing import ArrayLike

from lodlearn.errors import InputError, number_array
from lodlearn.mesh.grid import Grid, num_ports
from lodlearn.mesh.q1 import flux_matrix, mass_matrix

# Measured currents do not cancel exactly. This share of their total size may be left over.
_IMBALANCE = 1e-3


def checked_source(grid: Grid, f: ArrayLike, leading: tuple[int, ...]) -> np.ndarray:
    """`f` as a number, one field, or one per experiment or frame; finite in the sample and 0 outside it."""
    source = _nodal("f", grid, f, leading)
    if source.ndim:
        source = np.where(grid.in_sample, source, 0.0)
    if not np.isfinite(source).all():
        raise InputError("f has NaN or infinite values. Give the source at every node, with 0 where there is none.")
    return source


def checked_flux(grid: Grid, flux: ArrayLike, leading: tuple[int, ...]) -> np.ndarray:
    """Like `checked_source`, with 0 away from the boundary that is not Dirichlet."""
    given, on_faces = _nodal("flux", grid, flux, leading), flux_matrix(grid).diagonal().reshape(grid.shape) > 0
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
    grid: Grid, f: np.ndarray, flux: np.ndarray | None, injections: np.ndarray | None, is_steady: ArrayLike = True
) -> None:
    """In a floating sample, each steady experiment has to take out what it feeds in."""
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


def require_load_per_port(grid: Grid, port_loads: ArrayLike, leading: tuple[int, ...]) -> None:
    if grid.ports is None:
        raise InputError("port_loads are the loads at ports, but there are none. Give `ports`, or data.ports.")
    shape, needed = number_array("port_loads", port_loads).shape, (*leading, num_ports(grid))
    if shape != needed:
        axes = "experiments, frames, ports" if len(leading) > 1 else "experiments, ports"
        remedy = (
            "Transpose it." if shape == needed[::-1] else "Give one load for each, with NaN where none was measured."
        )
        raise InputError(f"port_loads has shape {shape}, but must be ({axes}), which is {needed}. {remedy}")


def as_rows(grid: Grid, values: np.ndarray) -> np.ndarray:
    """A number or nodal fields as a (q, m) array, with a single row if all experiments share them."""
    return np.broadcast_to(values, values.shape or grid.shape).reshape(-1, grid.num_nodes)


def _nodal(name: str, grid: Grid, given: ArrayLike, leading: tuple[int, ...]) -> np.ndarray:
    values = number_array(name, given)
    if values.size == 1:
        values = values.reshape(())
    shapes = [(*leading[:count], *grid.shape) for count in range(len(leading) + 1)]
    if values.shape not in ((), *shapes):
        allowed = f"{', '.join(map(str, shapes[:-1]))} or {shapes[-1]}"
        raise InputError(f"{name} has shape {values.shape}; it must be a number, {allowed}.")
    return values
