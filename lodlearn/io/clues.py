"""What the settings, a model and a file's other variables say about the axes of its values."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lodlearn.data.timing import checked_time, checked_timing
from lodlearn.errors import InputError, real_array, require_choice, require_integer
from lodlearn.io.assembly.geometry import expected_shape
from lodlearn.io.assembly.settings import Setting
from lodlearn.io.contents import Contents
from lodlearn.io.interpretation.axes import FRAME_ROLES, ROLES, Clues, stated_dimension
from lodlearn.io.interpretation.timing import own_times
from lodlearn.mesh.domain import AXIS_NAMES


def checked_axes(
    axes: Sequence[str] | None, experiment_axis: object, time_axis: object, timing: Collection[str]
) -> tuple[str, ...] | None:
    if axes is None:
        return None
    roles = tuple(axes.strip("[]").replace(",", " ").split() if isinstance(axes, str) else axes)
    for role in roles:
        require_choice("A name in axes", role, ROLES)
        if role != "experiment" and roles.count(role) > 1:
            raise InputError(f"axes has {role} twice. Only experiment may name several axes.")
    for key, number in (("experiment_axis", experiment_axis), ("time_axis", time_axis)):
        if number is not None:
            raise InputError(f"axes names every axis, so {key} has nothing to add. Give one of the two.")
    if set(FRAME_ROLES) <= set(roles):
        raise InputError("The axes time and phase_offset exclude each other. Name one of them experiment.")
    for key, role in (("time", "time"), ("phase_offsets", "phase_offset")):
        if key in timing and role not in roles:
            raise InputError(f"{key} is given, but axes has no {role}. Name that axis, or leave out {key}.")
    return roles


def with_grid_clues(contents: Contents, setting: Setting, clues: Clues) -> Clues:
    """With what a model, the settings and the file's other variables say about the grid."""
    shapes = {key: variable.shape for key, variable in contents.variables.items()}
    sides = contents.get("extent") if setting.extent is None else real_array("extent", setting.extent)
    shapes |= {} if sides is None else {"extent": sides.shape}
    lengths = tuple(contents.variables[name].size for name in AXIS_NAMES if name in contents)
    nodes = lengths or (contents.variables["dirichlet"].long_shape if "dirichlet" in contents else ())
    stated = [nodes, *[tuple(count - 1 for count in nodes)] * (setting.kind != "nodes")] if nodes else []
    expected = expected_shape(setting)
    frequencies = contents.variables["frequency"].size if "frequency" in contents else 1
    return replace(
        clues,
        lengths={"frequency": frequencies} if frequencies > 1 else {},
        dim=len(known.shape) if (known := setting.mesh or setting.model) else stated_dimension(shapes),
        shapes=tuple([expected] if expected else stated[::-1] if setting.kind == "cells" else stated),
        has_coordinates=bool(lengths),
        extent=tuple(real_array("extent", sides).flat) if sides is not None else (),
    )


def with_frame_clues(
    clues: Clues, contents: Contents, time: np.ndarray | None, is_film: bool, phase_offsets: int | None
) -> tuple[Clues, np.ndarray | None]:
    """The clues with the role and the number of the frames, and the times or the interval of a film's."""
    frequency = contents["frequency"].values if "frequency" in contents else None
    if phase_offsets is not None or "phase_offset" in (clues.names or ()):
        if frequency is None or not np.all(frequency):
            raise InputError("Phase offsets divide one period, so they need a frequency above 0. Set data.frequency.")
        count = {} if phase_offsets is None else {"phase_offset": require_integer("phase_offsets", phase_offsets, 3)}
        return replace(clues, frames="phase_offset", lengths={**clues.lengths, **count}), None
    if not is_film and "time" not in contents:
        if clues.time_axis is not None:
            raise InputError("time_axis counts frames. Give their times as time, or their number as phase_offsets.")
        return clues, None
    checked_timing(frequency, [0, 1])
    time = own_times(contents) if time is None else time
    return replace(clues, frames="time", lengths={"time": len(checked_time(time))} if time.ndim else {}), time
