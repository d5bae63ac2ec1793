"""A set of experiments on one grid or mesh, checked once."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lodlearn.data.blocks import KINDS, SensorBlock, measured_blocks
from lodlearn.data.deviations import checked_deviations
from lodlearn.data.loads import as_rows, checked_flux, checked_source, require_balance, require_load_per_port
from lodlearn.data.sensors import checked_pairs
from lodlearn.data.survey import Survey
from lodlearn.data.timing import checked_density, checked_timing, field_values, per_experiment
from lodlearn.errors import InputError, index_in_words, number_array, real_array
from lodlearn.mesh.assembly import flux_matrix, injection_matrix, interpolation_matrix, mass_matrix
from lodlearn.mesh.domain import AXIS_NAMES, Domain, num_ports
from lodlearn.mesh.grid import Grid, named_axes
from lodlearn.mesh.scan import Scan
from lodlearn.mesh.unstructured import mesh_from

SOLID_KEYS, MESH_KEYS = ("components", "thickness", "plane_strain"), ("points", "elements")
GRID_KEYS = ("extent", "dirichlet", "active", *AXIS_NAMES, "ports", "floating", *SOLID_KEYS, *MESH_KEYS)
# The loads at ports are measured too, but depend on the sample itself and not only on its field.
MEASURED_KEYS = (*KINDS, "port_loads")
DEVIATION_KEYS = tuple(f"{key}_std" for key in MEASURED_KEYS)
# The order enters the digest by which a run is resumed, so new keys go last.
KEYS = (
    *("u", "f", "extent", "dirichlet", "active", "cell_averages", "sensor_positions", "sensor_values"),
    *(*AXIS_NAMES, "flux", "injections", "sensor_pairs", "pair_values", *DEVIATION_KEYS[:-1]),
    *("frequency", "density", "time", "ports", "port_loads", "port_loads_std", "floating", *SOLID_KEYS, *MESH_KEYS),
)
# These are complex beside a frequency, and may have an axis of frames beside times.
VALUE_KEYS = ("f", "flux", "injections", *MEASURED_KEYS)


class Measurements:
    """q experiments on a grid of N₁ × … × N_d nodes, or on a mesh. NaN marks a value that was not measured.

    Args:
        u: (q, N₁, …, N_d) nodal values; on the Dirichlet nodes, the boundary data. With x it may be left
            out, and the boundary data are then 0.
        f: the source at the nodes: a number, (N₁, …, N_d), or shaped like `u`.
        extent, dirichlet, active, x, y, z, ports, floating: see `Grid`.
        cell_averages: (q, N₁−1, …, N_d−1) means over the cells, such as the voxels of a scan.
        sensor_positions: (k, d) points, in the coordinates x, y, z or else measured from the first node.
        sensor_values: (q, k) values at those points.
        flux: like `f`, the inward flux density on the boundary that is not Dirichlet.
        injections: (q, k) currents fed in at the sensors.
        sensor_pairs: (r, 2) numbers of sensors, from 0.
        pair_values: (q, r) values at the first sensor of each pair minus those at the second.
        port_loads: (q, p) totals that each port feeds into the sample, such as watts or amperes. In 2D they are per
            thickness, and in 1D per area.
        u_std, cell_averages_std, sensor_values_std, pair_values_std, port_loads_std: the standard deviation of each
            value, which sets its weight: a number, one per place, or one per value. For a complex value it covers
            both parts.
        frequency: in Hz, a number or (q,). All values and drives are then complex amplitudes; 0 is steady.
        density: for waves, a number or one per cell.
        time: (T,) increasing times of the frames of films. All values then have the axes (q, T, …), and a load
            without the second is constant. The first frame is the initial state.
        components, thickness, plane_strain: for a solid; see `Grid`. All values, loads and deviations then have a last
            axis of d components. `u` is the displacement, `f` a force per volume, `flux` a traction, and `injections`
            and `port_loads` are forces on the whole thickness. `f` and `flux` may be one vector.
        points, elements: a `Mesh` in place of the grid. Its n nodes then stand for N₁, …, N_d, and its m cells for
            those of the grid. `u` may be left out, as with x.

    Attributes:
        leading: (q,), or (q, T) for films.
        has_u: whether `u` was given.
        survey: the table of a survey file that the data come from; otherwise None.
        scan: where the nodes lie in the scanner, if the data come from a NIfTI file; otherwise None.
        notes: how the file that the data come from was understood, in sentences.
    """

    survey: Survey | None = None
    scan: Scan | None = None
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        u: ArrayLike | None = None,
        f: ArrayLike = 0.0,
        extent: ArrayLike | None = None,
        dirichlet: ArrayLike | None = None,
        active: ArrayLike | None = None,
        *,
        cell_averages: ArrayLike | None = None,
        sensor_positions: ArrayLike | None = None,
        sensor_values: ArrayLike | None = None,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        flux: ArrayLike | None = None,
        injections: ArrayLike | None = None,
        sensor_pairs: ArrayLike | None = None,
        pair_values: ArrayLike | None = None,
        u_std: ArrayLike | None = None,
        cell_averages_std: ArrayLike | None = None,
        sensor_values_std: ArrayLike | None = None,
        pair_values_std: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        density: ArrayLike | None = None,
        time: ArrayLike | None = None,
        ports: ArrayLike | None = None,
        port_loads: ArrayLike | None = None,
        port_loads_std: ArrayLike | None = None,
        floating: ArrayLike = True,
        components: ArrayLike | None = None,
        thickness: ArrayLike | None = None,
        plane_strain: ArrayLike = False,
        points: ArrayLike | None = None,
        elements: ArrayLike | None = None,
    ) -> None:
        hertz, self.time = checked_timing(frequency, time)
        self.has_u, frames = u is not None, () if self.time is None else (len(self.time),)
        options: dict[str, Any] = {"x": x, "y": y, "z": z, "ports": ports, "floating": floating}
        options |= {"components": components, "thickness": thickness, "plane_strain": plane_strain}
        if components is not None and frames:
            raise InputError(
                "A solid has no films. Leave out the times, and give the frames of a slow test as experiments; or give "
                "vibrations as amplitudes with their frequency."
            )
        options |= {"extent": extent, "dirichlet": dirichlet, "active": active}
        grid: Domain | None = None
        if points is not None or elements is not None:
            grid = mesh_from(options | {"points": points, "elements": elements})
        if u is not None:
            self.u = _measured("u", u, hertz)
            nodal = self.u if components is None else _first_component(self.u, components)
            if grid is None:
                shape = _checked_fields(nodal, frames).shape[1 + len(frames) :]
                grid = Grid([count - 1 for count in shape], **options)
            _require_boundary_data(grid, self.u, frames)
        elif grid is not None or x is not None:
            grid = grid or Grid(None, **options)
            count = _count(grid, [injections, pair_values, sensor_values, port_loads], [cell_averages, f, flux], hertz)
            # One field stands for all, as a survey can have thousands of experiments.
            self.u = np.broadcast_to(np.where(grid.dirichlet, 0.0, np.nan), (count, *frames, *grid.field_shape))
        else:
            raise InputError("The grid is not known. Give u, or the node coordinates x, y, z, or points and elements.")
        self.grid: Domain = grid
        self.notes = grid.notes
        self.leading = leading = (len(self), *frames)
        self.frequency = None if hertz is None else per_experiment(hertz, len(self))
        self.density = None if density is None else checked_density(grid, density)

        def optional(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray | None:
            return None if values is None else _measured(name, values, hertz, (*shape, *grid.value_shape))

        def deviations(key: str, given: ArrayLike | None, counts: ArrayLike = True) -> np.ndarray | None:
            values = getattr(self, key) if key != "u" or self.has_u else None
            axes = len(leading), grid.value_shape
            return None if given is None else checked_deviations(f"{key}_std", given, values, counts, *axes)

        self.f = checked_source(grid, field_values("f", f, hertz), leading)
        self.flux = None if flux is None else checked_flux(grid, field_values("flux", flux, hertz), leading)
        self.cell_averages = optional("cell_averages", cell_averages, (*leading, *grid.cells))

        at_sensors = {"sensor_values": sensor_values, "injections": injections, "sensor_pairs": sensor_pairs}
        for name, values in at_sensors.items():
            if values is not None and sensor_positions is None:
                raise InputError(f"sensor_positions and {name} belong together; give both.")
        if pair_values is not None and sensor_pairs is None:
            raise InputError("sensor_pairs and pair_values belong together; give both.")
        self.sensor_positions = None if sensor_positions is None else real_array("sensor_positions", sensor_positions)
        sensors = self.sensor_matrix().shape[0] // grid.per_node
        self.sensor_values = optional("sensor_values", sensor_values, (*leading, sensors))
        has_frames = injections is not None and not grid.is_solid and number_array("injections", injections).ndim > 2
        self.injections = optional("injections", injections, (*leading[: 1 + has_frames], sensors))
        if self.injections is not None and np.isnan(self.injections).any():
            raise InputError("injections has NaN values. Give the current at every sensor, with 0 where there is none.")
        self.sensor_pairs = None if sensor_pairs is None else checked_pairs(sensor_pairs, sensors)
        pairs = 0 if self.sensor_pairs is None else len(self.sensor_pairs)
        self.pair_values = optional("pair_values", pair_values, (*leading, pairs))
        is_steady = not frames if hertz is None else hertz == 0
        require_balance(grid, self.f, self.flux, self.injections, is_steady, self.sensor_positions)
        self.u_std = deviations("u", u_std, grid.free)
        self.cell_averages_std = deviations("cell_averages", cell_averages_std, grid.per_component(grid.active))
        self.sensor_values_std = deviations("sensor_values", sensor_values_std)
        self.pair_values_std = deviations("pair_values", pair_values_std)
        if port_loads is not None:
            require_load_per_port(grid, port_loads, leading)
        self.port_loads = optional("port_loads", port_loads, (*leading, num_ports(grid)))
        self.port_loads_std = deviations("port_loads", port_loads_std)

    def __len__(self) -> int:
        return len(self.u)

    @property
    def ports(self) -> np.ndarray | None:
        """Those of the grid."""
        return self.grid.ports

    @property
    def is_steady(self) -> bool:
        return self.time is None and (self.frequency is None or not self.frequency.any())

    def arrays(self) -> dict[str, Any]:
        """The contents under the keys of a data file, which are also the constructor's arguments."""
        arrays = {key: getattr(self, key, None) for key in KEYS} | self.grid.arguments()
        return {key: array for key, array in arrays.items() if array is not None and (key != "u" or self.has_u)}

    def has_source(self) -> bool:
        return bool(np.any(self.f * self.grid.in_sample))

    def has_load(self) -> bool:
        """Whether there is a source, a flux or an injection."""
        return self.has_source() or any(values is not None and values.any() for values in (self.flux, self.injections))

    def shows_fields(self) -> bool:
        """Whether values were measured at free nodes or over cells, rather than at sensors alone."""
        return any(
            block.is_informative and not isinstance(block, SensorBlock) and not np.isnan(values).all()
            for block, values in measured_blocks(self)
        )

    def spread_loads(self) -> np.ndarray:
        """The (m, q) loads of the source and the flux, or (m, 1) if all experiments share them."""
        loads = mass_matrix(self.grid) @ as_rows(self.grid, self.f).T
        return loads if self.flux is None else loads + flux_matrix(self.grid) @ as_rows(self.grid, self.flux).T

    def loads(self) -> np.ndarray:
        """All loads as a (q, m) or (q, T, m) array, with the length 1 along the axes that they do not vary along."""
        return loads_of(self, with_injections=True)

    def sensor_matrix(self) -> sparse.csr_array:
        """The (k, m) operator from a nodal field to its values at the sensors."""
        if self.sensor_positions is None:
            return sparse.csr_array((0, self.grid.size))
        return interpolation_matrix(self.grid, self.sensor_positions)

    def sensor_readings(self) -> list[tuple[sparse.csr_array, np.ndarray]]:
        """For sensor values and for pairs, if given: the (r, k) operator on the sensors, and the (q, r) readings."""
        return [(block.weights, values) for block, values in measured_blocks(self) if isinstance(block, SensorBlock)]

    def observations(self, free_nodes: np.ndarray | None = None) -> tuple[sparse.csr_array, np.ndarray]:
        """The (k, m) operator from a nodal field to all that was observed, and the (*leading, k) values."""
        parts = [
            (KINDS[key](self).matrix[places], getattr(self, key).reshape(*self.leading, -1)[..., places])
            for key, places in observed_places(self, free_nodes).items()
        ]
        require_values(self, [values for _, values in parts])
        operators, values = zip(*parts, strict=True)
        return sparse.csr_array(sparse.vstack(operators, format="csr")), np.concatenate(values, axis=-1)

    def variances(self) -> "Measurements | None":
        """The same experiments with the squared deviation in place of each measured value; None without any."""
        arrays, stated = self.arrays(), {}
        if not any(f"{key}_std" in arrays for key in KINDS):
            return None
        for block, values in measured_blocks(self):
            key, name, measured = block.key, f"{block.key}_std", ~np.isnan(values) & block.counted
            if name not in arrays and measured.any():
                raise InputError(f"Some values have a standard deviation, but {key} has none. Give {name} too.")
            stated[key] = np.where(measured, np.square(arrays.pop(name, 0.0)), 0 * arrays[key].real)
        return measurements_on(self.grid, None, arrays | stated)


def measurements_on(grid: Domain, survey: Survey | None, arrays: dict[str, Any]) -> Measurements:
    """Measurements that keep the site of `grid`. The grid in `arrays`, if any, is replaced."""
    own = grid.arguments()
    if arrays.get("u") is None and isinstance(grid, Grid):
        # Without u, only coordinates can tell the shape of the grid.
        own |= named_axes(grid.axes) | {"extent": None}
    data = Measurements(**{key: array for key, array in arrays.items() if key not in GRID_KEYS}, **own)
    data.grid, data.survey, data.notes = grid, survey, grid.notes
    return data


def has_port_loads(data: Measurements) -> bool:
    """Whether any was measured."""
    return data.port_loads is not None and not np.isnan(data.port_loads).all()


def observed_places(data: Measurements, free_nodes: np.ndarray | None) -> dict[str, np.ndarray]:
    """For each block in `Measurements.observations`, the numbers of its places in the order of the rows."""
    return {
        block.key: np.flatnonzero(block.counted) if free_nodes is None or block.key != "u" else free_nodes
        for block, _ in measured_blocks(data)
        if block.is_informative
    }


def loads_of(data: Measurements, with_injections: bool) -> np.ndarray:
    """See `Measurements.loads`."""
    grid, total = data.grid, np.zeros(())
    terms = [(data.f, mass_matrix(grid), len(grid.field_shape))]
    if data.flux is not None:
        terms.append((data.flux, flux_matrix(grid), len(grid.field_shape)))
    if with_injections and data.injections is not None and data.sensor_positions is not None:
        terms.append((data.injections, injection_matrix(grid, data.sensor_positions), 1 + grid.is_solid))
    for values, matrix, dim in terms:
        rows = np.broadcast_to(values, values.shape or grid.field_shape).reshape(-1, matrix.shape[1])
        leading = (*values.shape[:-dim], 1, 1)[: len(data.leading)]
        total = total + (matrix @ rows.T).T.reshape(*leading, -1)
    return total


def require_values(data: Measurements, observed: list[np.ndarray]) -> None:
    if all(np.isnan(values).all() for values in observed):
        raise InputError(
            "The survey has no usable value column. Add r, or u and i, or rhoa and k."
            if data.survey is not None
            else "Nothing was measured apart from the boundary data. "
            "Give values of u on free nodes, cell_averages, sensor_values or pair_values."
            + " The loads at ports are fitted only along with such values."
            * has_port_loads(data)
        )


def _checked_fields(fields: np.ndarray, frames: tuple[int, ...]) -> np.ndarray:
    shape = fields.shape[1 + len(frames) :]
    if not 1 <= len(shape) <= 3 or len(fields) == 0 or min(shape) < 2 or fields.shape[1 : -len(shape)] != frames:
        axis = "".join(f"{count} frames, " for count in frames)
        raise InputError(
            f"u has shape {fields.shape}, but must be (experiments, {axis}N₁, …, N_d) with d = 1, 2 or 3, "
            "at least one experiment, and at least 2 nodes along each axis."
        )
    return fields


def _first_component(u: np.ndarray, components: ArrayLike) -> np.ndarray:
    if real_array("components", components).ravel().tolist() != list(u.shape[-1:]) or u.ndim < 3:
        raise InputError(
            f"u has shape {u.shape}, but with components={np.asarray(components).tolist()} it must be (experiments, "
            "N₁, …, N_d, components). Put the components last, or correct their number."
        )
    return u[..., 0]


def _require_boundary_data(grid: Domain, u: np.ndarray, frames: tuple[int, ...]) -> None:
    if u.shape[1:] != (*frames, *grid.field_shape) or not len(u):
        needed = ", ".join(map(str, (*frames, *grid.field_shape)))
        raise InputError(f"u has shape {u.shape}, but on this {grid.kind} it must be (experiments, {needed}).")
    # The gaps of a film are bridged in time.
    missing = (np.isnan(u).all(axis=1) if frames else np.isnan(u)) & grid.prescribed
    if missing.any():
        experiment, *node = np.argwhere(missing)[0].tolist()
        raise InputError(
            f"The boundary data have {missing.sum()} NaN values, the first at node "
            f"{index_in_words(node[: len(grid.shape)])} of experiment {experiment}. Give a value on every Dirichlet "
            "node, or take such nodes out of `dirichlet`. "
            "If the sample does not fill the picture, set data.active=measured data.dirichlet=rim."
        )


def _count(
    grid: Domain, tables: list[ArrayLike | None], fields: list[ArrayLike | None], frequency: np.ndarray | None
) -> int:
    """The number of experiments, from the first array that has an axis for them."""
    shapes = [
        shape
        for arrays, ndim in ((tables, 2), (fields, len(grid.field_shape) + 1), ([frequency], 1))
        for array in arrays
        if array is not None and len(shape := number_array("An array", array).shape) >= ndim and math.prod(shape) > 1
    ]
    return shapes[0][0] if shapes else 1


def _measured(
    name: str, values: ArrayLike, frequency: np.ndarray | None, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    array = field_values(name, values, frequency)
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but these experiments need {shape}.")
    if np.isinf(array).any():
        place = tuple(np.argwhere(np.isinf(array))[0].tolist())
        raise InputError(f"{name} is infinite at index {place}. Use NaN for a value that was not measured.")
    return array
