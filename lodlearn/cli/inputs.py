"""From settings to the measurements and media that they describe."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lodlearn.data.measurements import Measurements
from lodlearn.data.placement import survey_measurements
from lodlearn.errors import InputError, require_choice
from lodlearn.io.assembly.meshing import mesh_from_setting
from lodlearn.io.assembly.ports import ports_on
from lodlearn.io.assembly.settings import field_on, series_from
from lodlearn.io.contents import TextOptions
from lodlearn.io.media import read_medium
from lodlearn.io.paths import user_path
from lodlearn.io.reading import read_measurements, text_options
from lodlearn.mesh.domain import Domain, dirichlet_mask, value_points, with_masks, with_ports_held
from lodlearn.mesh.grid import Grid, named_axes
from lodlearn.mesh.ground import find_site
from lodlearn.mesh.halfspace import halfspace_grid
from lodlearn.multiscale.drives import USUAL_COUNT
from lodlearn.multiscale.fine import require_solver_memory
from lodlearn.multiscale.media import random_medium
from lodlearn.multiscale.synthetic import exact_fields, generate
from lodlearn.settings import Settings, warn_of_no_effect

GENERATE_KEYS = ("experiments", "noise", "noise_kind", "observe", "sensors", "reaction", "refinement", "load_noise")
BOUNDARY_KEYS = ("dirichlet", "ports", "robin", "ambient")
DYNAMIC_KEYS = ("frequency", "time", "capacity", "density", "loss")
SOLID_KEYS = ("components", "poisson", "thickness", "plane")
SYNTHETIC_KEYS = {
    *GENERATE_KEYS,
    *SOLID_KEYS,
    *BOUNDARY_KEYS,
    *DYNAMIC_KEYS,
    "medium",
    "coarse_cells",
    "extent",
    "mesh",
    "f",
}
FIELD_ONLY_KEYS = SYNTHETIC_KEYS - {"medium", "noise"}
# Cells of a random medium per coarse cell and axis, by dimension, unless medium.cells is given.
_CELLS_PER_COARSE_CELL = {1: 8, 2: 8, 3: 3}


def measurements_from(
    path: str, settings: Settings, grid: Domain | None = None, has_loss: bool = False, **changes: Any
) -> Measurements:
    """`changes` come from keys outside the group `data`, and take the place of those in it. So does `has_loss`."""
    options = {key: value for key, value in settings.take("data").items() if key not in ("path", "validation")}
    changes = {key: value for key, value in changes.items() if value is not None}
    replaced = [f"data.{key}" for key in changes if options[key] is not None]
    warn_of_no_effect(replaced, "beside the key without `data.` that says the same")
    data = read_measurements(str(path), grid=grid, **options | changes | ({"floating": False} if has_loss else {}))
    if not options["floating"] and data.grid.dirichlet.any():
        warn_of_no_effect(["data.floating"], "on a sample with Dirichlet nodes")
    return data


def masks_from(settings: Settings, grid: Domain) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The Dirichlet nodes and the ports that this group of settings gives, if it does."""
    dirichlet, ports = settings["dirichlet"], settings["ports"]
    if dirichlet is not None:
        dirichlet = grid.rim() if dirichlet == "rim" else field_on(grid, "dirichlet", dirichlet)
        dirichlet = dirichlet_mask(grid, dirichlet)
    return dirichlet, None if ports is None else ports_on(grid, ports)


def medium_from(settings: Settings, check: Callable[[Domain], None] = lambda cells: None) -> tuple[Grid, np.ndarray]:
    """The coarse grid and the coefficient on the medium's own cells, which `check` may refuse before a draw."""
    coarse = Grid(settings["coarse_cells"])
    cells = [_CELLS_PER_COARSE_CELL[coarse.dim] * count for count in coarse.cells]
    coefficient, extent = _coefficient(settings["medium"], cells, check, settings["extent"] is not None)
    if extent is not None and extent.size != coarse.dim:
        raise InputError(f"The medium has {extent.size} axes, but coarse_cells is {list(coarse.cells)}. Match them.")
    return Grid(coarse.cells, extent if settings["extent"] is None else settings["extent"]), coefficient


def synthetic_from(settings: Settings) -> Measurements:
    grid, medium, options = _known_problem(settings)
    is_noisy = settings["noise"] or grid.ports is not None
    options |= {key: settings[key] for key in GENERATE_KEYS if key != "noise_kind" or is_noisy}
    options |= {key: series_from(key, settings[key]) for key in ("frequency", "time") if settings[key] is not None}
    if options.keys() & {"frequency", "time"} or is_noisy or options["experiments"] or options["observe"] == "sensors":
        options["seed"] = settings["seed"]
    try:
        # `generate` gives a single number its direction.
        source = np.array(float(settings["f"]))
    except (TypeError, ValueError):
        source = field_on(grid, "f", settings["f"], time=options.get("time"))
    if source.ndim == len(grid.field_shape) + 2:
        source = np.broadcast_to(source, (settings["experiments"] or USUAL_COUNT, *source.shape[1:]))
    return generate(grid, medium, f=source, **options)


def truth_from(settings: Settings, experiments: Measurements) -> np.ndarray:
    """The exact fields of other experiments on the synthetic problem."""
    _, medium, options = _known_problem(settings)
    return exact_fields(experiments, medium, **options)


def _known_problem(settings: Settings) -> tuple[Domain, np.ndarray, dict[str, Any]]:
    """The coarse grid, the medium, and all else that its solutions depend on."""
    # Drawing a medium that is too large to solve on would take minutes.
    grid, medium = medium_from(settings, require_solver_memory) if settings["mesh"] is None else _on_mesh(settings)
    # The key is a path, so its words for "off" arrive as text.
    is_off = str(settings["cache"]).casefold() in ("none", "", "false", "no", "off", "0")
    options = {
        key: settings[key] for key in ("refinement", "reaction", "robin", "ambient", "loss", "capacity", "density")
    }
    if settings["components"] is not None:
        require_choice("plane", settings["plane"], ("stress", "strain"))
        solid = {key: settings[key] for key in ("components", "thickness")}
        grid = grid.changed(**solid, plane_strain=settings["plane"] == "strain")
        options["poisson"] = settings["poisson"]
    dirichlet, ports = masks_from(settings, grid)
    if ports is not None:
        dirichlet = with_ports_held(grid, np.zeros(grid.field_shape, bool) if dirichlet is None else dirichlet, ports)
    grid = grid if dirichlet is None else with_masks(grid, dirichlet, ports)
    for key in ("capacity", "density"):
        if settings[key] is not None:
            nodes = value_points(grid)[grid.in_sample.ravel()]
            sides = zip(nodes.min(axis=0), nodes.max(axis=0), medium.shape, strict=False)
            picture = Grid(**named_axes(np.linspace(low, high, count + 1) for low, high, count in sides))
            values = field_on(picture, key, settings[key])
            options[key] = values if np.ptp(values) else values.flat[0]
    return grid, medium, options | {"cache": None if is_off else user_path(str(settings["cache"]))}


def _on_mesh(settings: Settings) -> tuple[Domain, np.ndarray]:
    """The mesh, and a medium that covers the box around it."""
    mesh = mesh_from_setting(settings["mesh"], TextOptions())
    if not isinstance(mesh, Domain):
        raise InputError("A synthetic problem has no measured points to join. Give mesh as the path of a mesh file.")
    cells = np.ceil(_CELLS_PER_COARSE_CELL[mesh.dim] * mesh.extent / mesh.usual_cell).astype(int)
    return mesh, _coefficient(settings["medium"], cells.tolist(), require_solver_memory)[0]


def survey_from(settings: Settings) -> Measurements:
    from lodlearn.multiscale.surveys import measure_survey, survey_plan

    plan = survey_plan(**settings.take("survey"), seed=settings["seed"])
    medium, _ = _coefficient(settings["medium"], [48, 48, 12] if "y" in plan.axes else [128, 32], lambda cells: None)
    survey = measure_survey(plan, medium, settings["noise"], settings["seed"])
    return survey_measurements(survey, halfspace_grid(find_site(survey.sensors)))


def _coefficient(
    medium: Settings, usual_cells: list[int], check: Callable[[Domain], None], has_extent: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    """The medium from its file, with the file's extent if it has one, or drawn at random."""
    if medium["path"] is not None:
        text = text_options(medium["decimal"], medium["header"], medium["encoding"])
        return read_medium(medium["path"], text, medium["variable"], medium.take("phases"), medium["cells"], has_extent)
    cells = medium["cells"] or usual_cells
    check(Grid(cells))
    seed = 0 if medium["kind"] == "laminate" else medium["seed"]
    return random_medium(medium["kind"], cells, medium["contrast"], seed), None
