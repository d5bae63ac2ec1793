"""Measurements in a few sentences, so that a user can check what was understood."""

import numpy as np

from lodlearn.data.deformation import deformation, loadings_of
from lodlearn.data.measurements import DEVIATION_KEYS, Measurements, has_port_loads
from lodlearn.data.survey import Survey
from lodlearn.mesh.elasticity import free_motions
from lodlearn.mesh.site import Site

_LISTED_PORTS, _LISTED_EXPERIMENTS = 16, 6


def headline(data: Measurements) -> str:
    grid, nodes = data.grid, " × ".join(map(str, data.grid.shape))
    if data.survey is not None and data.pair_values is not None:
        usable, rows = int(np.isfinite(data.pair_values).sum()), len(data.survey.rows)
        count = (
            f"{usable} usable readings ({rows - usable} of {rows} dropped)" if 0 < usable < rows else f"{rows} readings"
        )
        return f"{count} between {len(data.survey.sensors)} sensors, on a graded 3D grid of {nodes} nodes."
    extent = " × ".join(f"{side:g}" for side in grid.extent)
    what = f"{len(data)} {'experiment' if data.time is None else 'film'}{'s' * (len(data) > 1)}"
    if data.time is not None:
        what += f" of {len(data.time)} frames, at times {_range(data.time)},"
    elif data.frequency is not None:
        hertz = [f"{value:.4g}" for value in np.unique(data.frequency)]
        what += f" at {', '.join(hertz) if len(hertz) < 7 else f'{hertz[0]} to {hertz[-1]}'} Hz"
    solid = f", with {grid.dim} components of displacement" * grid.is_solid
    return f"{what} on {grid.in_words()}, extent {extent}{solid}."


def summarize(data: Measurements) -> list[str]:
    grid = data.grid
    if data.survey is not None and grid.site is not None:
        return [headline(data), *_describe_survey(data.survey, grid.site), *data.survey.notes]
    lines = [
        headline(data),
        *data.notes,
        f"{grid.at_nodes(grid.free).sum()} free nodes, {grid.at_nodes(grid.prescribed).sum()} Dirichlet nodes, "
        f"{(~grid.active).sum()} inactive cells.",
        *(_describe_solid(data) if grid.is_solid else ()),
        _describe_boundary(data),
        *([] if data.ports is None else [_describe_ports(data.ports)]),
    ]
    for name, values in (
        ("u on free nodes", data.u[..., grid.free] if data.has_u else None),
        (
            "Cell averages",
            None if data.cell_averages is None else data.cell_averages[..., grid.per_component(grid.active)],
        ),
        ("Sensors", data.sensor_values),
        ("Pairs of sensors", data.pair_values),
        ("Loads at the ports", data.port_loads),
    ):
        if values is not None and values.size:
            gaps = np.isnan(values)
            lines.append(f"{name}: {_range(values)}; {gaps.sum()} of {gaps.size} values missing ({gaps.mean():.1%}).")
    for name in DEVIATION_KEYS:
        if (deviations := getattr(data, name)) is not None:
            lines.append(f"Standard deviations {name}: {_range(deviations)}.")
    if data.injections is not None:
        currents = data.injections.reshape(-1, *data.injections.shape[-1 - grid.is_solid :])
        used = grid.at_nodes(np.asarray(currents.any(axis=0)))
        rank = np.linalg.matrix_rank(currents.reshape(len(currents), -1), rtol=1e-6)
        lines.append(
            f"Injections: {_range(data.injections)} at {used.sum()} of {used.size} sensors; {rank} are independent."
        )
    if data.flux is not None:
        lines.append(f"Flux: {_range(data.flux)}.")
    if data.density is not None:
        lines.append(f"Density: {_range(np.broadcast_to(data.density, grid.cells)[grid.active])}.")
    absent = "0 throughout" + ", so the data cannot fix the scale of the matrix" * (
        not (data.has_load() or has_port_loads(data)) and data.frequency is None
    )
    return [*lines, f"Source f: {_range(data.f) if data.has_source() else absent}."]


def _describe_solid(data: Measurements) -> list[str]:
    grid, lines = data.grid, []
    if grid.dim == 2:
        lines.append(f"The solid has the thickness {grid.thickness:g}{', and is in plane strain' * grid.plane_strain}.")
    if rollers := int((grid.at_nodes(grid.free) & grid.at_nodes(grid.prescribed)).sum()):
        lines.append(f"{rollers} nodes are on rollers, and count as both free and Dirichlet nodes.")
    if count := free_motions(grid).shape[1]:
        lines.append(f"It is free to move in {count} way{'s' * (count > 1)}, which the fit takes from each experiment.")
    if data.shows_fields() and (loadings := len(np.unique(loadings_of(deformation(data))))) < len(data):
        lines.append(f"The {len(data)} frames are multiples of {loadings} loading{'s' * (loadings > 1)}.")
    return lines


def _describe_boundary(data: Measurements) -> str:
    if data.grid.floating:
        return "The sample is floating, so a steady field has zero mean."
    if not data.grid.dirichlet.any():
        loss = ", so the loss to the surroundings sets the level of the field"
        return f"No node is held{loss * (not data.grid.is_solid)}."
    if not data.has_u:
        return "Boundary data: 0, as there is no u."
    boundary = data.u[..., data.grid.prescribed]
    if not data.is_steady:
        return (
            f"Boundary data: {_range(boundary)}"
            + f"; {np.isnan(boundary).sum()} gaps are bridged in time" * bool(np.isnan(boundary).any())
            + "."
        )
    size, rank = boundary.shape[1], np.linalg.matrix_rank(boundary - np.median(boundary), rtol=1e-6)
    return f"Boundary data: {_range(boundary)}; they span {rank} of {size} dimensions ({rank / size:.0%})."


def describe_port_loads(data: Measurements) -> list[str]:
    """Those of a prediction, for the first few experiments; of films, in their last frame."""
    if data.port_loads is None:
        return []
    last, lines = np.s_[:, -1] if data.time is not None else np.s_[:], []
    for index, loads in enumerate(data.port_loads[last][:_LISTED_EXPERIMENTS, :_LISTED_PORTS]):
        figures = [f"{load:.4g}" for load in loads.ravel()]
        if data.port_loads_std is not None:
            bars = data.port_loads_std[last][index].ravel()
            figures = [f"{load} ± {bar:.2g}" for load, bar in zip(figures, bars, strict=False)]
        if data.grid.is_solid:
            figures = [f"({', '.join(force)})" for force in np.reshape(figures, loads.shape)]
        where = f" in experiment {index}" * (len(data) > 1) + " at the end" * (data.time is not None)
        lines.append(f"{'Forces' if data.grid.is_solid else 'Fed in'} at the ports{where}: {', '.join(figures)}")
    has_more = len(data) > _LISTED_EXPERIMENTS or data.port_loads[last].shape[1] > _LISTED_PORTS
    return lines + ["The others are in port_loads."] * has_more


def _describe_ports(labels: np.ndarray) -> str:
    sizes = np.bincount(labels.ravel())[1:]
    nodes = ", ".join(map(str, sizes)) if len(sizes) <= _LISTED_PORTS else f"{sizes.min()} to {sizes.max()}"
    return f"{len(sizes)} port{'s' * (len(sizes) > 1)}, with {nodes} nodes."


def _describe_survey(survey: Survey, site: Site) -> list[str]:
    places = site.to_grid(site.sensors)
    depths, heights = -places[:, 2], site.to_map(places * [1, 1, 0])[:, 2]
    buried = depths > 0.01 * site.spacing
    shape = (
        "spread in three dimensions" if buried.any() else "spread over an area",
        "in one vertical plane",
        "on one vertical line",
    )
    ground = (
        f"flat at z = {heights[0].round(9) + 0:.6g}"
        if np.ptp(heights) < 1e-6 * site.spacing
        else f"through the sensors, with z {_range(heights)}"
    )
    where = (
        f"{buried.sum()} sensors are buried, at depths {_range(depths[buried])}"
        if buried.any()
        else "all sensors lie on it"
    )
    layout, poles = survey.layout, int((survey.rows == 0).any(axis=1).sum())
    return [
        f"The sensors are {shape[site.mirrors]}, about {site.spacing:.3g} apart"
        + (f", except for {len(site.remote)} remote ones." if len(site.remote) else "."),
        f"The ground is {ground}; {where}.",
        f"{len(np.unique(layout.currents, axis=0))} current pairs and {len(layout.sensor_pairs)} read pairs; "
        f"{poles} readings use an electrode at infinity.",
        f"Resistances: {_range(survey.resistances)}.",
    ]


def _range(values: np.ndarray) -> str:
    if np.isnan(values).all():
        return "none"
    if np.iscomplexobj(values):
        return f"amplitude {_range(np.abs(values))}"
    lowest, highest = np.nanmin(values), np.nanmax(values)
    return f"{lowest:.6g}" if lowest == highest else f"from {lowest:.6g} to {highest:.6g}"
