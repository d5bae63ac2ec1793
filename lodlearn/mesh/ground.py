"""From the positions of a survey's sensors to its `Site`: where the ground is, and which way the grid lies."""

import numpy as np
from scipy.spatial import cKDTree

from lodlearn.errors import InputError, require_number
from lodlearn.mesh.site import Site

THROUGH_SENSORS = "sensors"
# Tangents of 35° and 60°. Gentler slopes pass for ground, and steeper ones for boreholes.
_GENTLE, _STEEP = 0.7, 1.73
# Sensors count as lying in a plane if putting them there shortens no distance by more than this share.
_DISTORTION = 0.03
# So many sensors count as remote if they are this many times the size of the array away from it.
_MOST_REMOTE, _REMOTE = 4, 1.5


def find_site(sensors: np.ndarray, surface: float | str | None = None) -> Site:
    """`surface` is the height of a flat ground, "sensors" for a ground through them, or None to tell from them."""
    points, remote = _without_remote(np.unique(sensors, axis=0))
    if len(points) < 2:
        raise InputError("All sensors have the same position. Give their coordinates.")
    spacing = float(np.quantile(cKDTree(points).query(points, [2])[0], 0.25))
    surface = _evident_surface(points, spacing) if surface is None else surface
    tops = _tops(points, spacing)
    direction, mirrors = _horizontal_frame(points, tops, spacing)
    origin = np.array([*points[:, :2].mean(axis=0), 0.0])
    rotation = np.array([[*direction, 0], [-direction[1], direction[0], 0], [0, 0, 1]])
    if surface != THROUGH_SENSORS:
        height = require_number(f"surface, unless it is {THROUGH_SENSORS!r},", surface)
        if points[:, 2].max() > height + 0.25 * spacing:
            highest = points[:, 2].max()
            raise InputError(
                f"Sensor {(sensors[:, 2] == highest).argmax() + 1} at z = {highest:g} is above the ground surface at "
                f"{height:g}. z counts upwards; correct it or data.surface."
            )
        tops = np.array([[*origin[:2], height]])
    elif len(tops) == len(points):
        rotation = _tilt((points - origin) @ rotation.T, mirrors) @ rotation
    return Site(origin, rotation, (tops - origin) @ rotation.T, points, spacing, mirrors, remote)


def _without_remote(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The array, and the remote electrodes of a pole survey, which would multiply the size of its grid."""
    order = np.linalg.norm(points - np.median(points, axis=0), axis=1).argsort()
    for count in range(min(_MOST_REMOTE, len(points) // 5), 0, -1):
        near, far = points[np.sort(order[:-count])], points[order[-count:]]
        if cKDTree(near).query(far)[0].min() > _REMOTE * np.linalg.norm(np.ptp(near, axis=0)):
            return near, far
    return points, points[:0]


def _evident_surface(points: np.ndarray, spacing: float) -> float | str:
    top = points[:, 2].max()
    distances, nearest = cKDTree(points[:, :2]).query(points[:, :2], range(1, min(len(points), 4) + 1))
    slope = (np.abs(points[nearest, 2] - points[:, 2:]) / np.maximum(distances, 0.25 * spacing)).max()
    if top > 0.25 * spacing:
        if slope <= _STEEP:
            return THROUGH_SENSORS
        reason = f"some sensors lie above one another, and the highest is at z = {top:g}, not at or below 0"
    elif slope > _STEEP:
        return 0.0
    elif slope > _GENTLE:
        reason = "the sensors may lie on a steep slope or in an inclined borehole"
    elif top >= -0.25 * spacing:
        return THROUGH_SENSORS
    else:
        reason = f"the sensors are all at or below z = {top:g}, so they may be buried or lie on low ground"
    raise InputError(
        f"The ground surface is unclear: {reason}. Set data.surface to the z of a flat ground (z counts upwards), "
        f"or data.surface={THROUGH_SENSORS} if it runs through the uppermost sensors."
    )


def _tops(points: np.ndarray, spacing: float) -> np.ndarray:
    """The sensors that have no other steeply above them."""
    tree, is_top = cKDTree(points), np.ones(len(points), bool)
    offsets = points[tree.query(points, range(2, min(len(points), 9) + 1))[1]] - points[:, None]
    is_top &= ~(offsets[..., 2] > 3 * np.linalg.norm(offsets[..., :2], axis=2)).any(axis=1)
    # The sensors of one borehole may be further apart than any of their nearest neighbours.
    candidates = points[is_top]
    above = cKDTree(candidates[:, :2]).query_ball_point(candidates[:, :2], 0.1 * spacing)
    return candidates[[candidates[group, 2].max() <= z for group, z in zip(above, candidates[:, 2], strict=True)]]


def _horizontal_frame(points: np.ndarray, tops: np.ndarray, spacing: float) -> tuple[np.ndarray, int]:
    """The direction of the grid's x axis on the map, and the number of mirror planes."""
    flat = points[:, :2] - points[:, :2].mean(axis=0)
    if np.abs(flat).max() <= 0.1 * spacing:
        return np.array([1.0, 0.0]), 2
    direction = np.linalg.eigh(flat.T @ flat)[1][:, 1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    aside = flat @ [-direction[1], direction[0]]
    distances, nearest = cKDTree(points).query(points, range(2, min(len(points), 65) + 1))
    shortening = 1 - np.sqrt(np.maximum(1 - ((aside[nearest] - aside[:, None]) / distances) ** 2, 0))
    if shortening.max() <= _DISTORTION and np.abs(aside).max() <= max(0.25 * spacing, 0.03 * np.ptp(flat @ direction)):
        return direction, 1
    if len(tops) > 1:
        # The rows of a regular array show in the directions to the nearest neighbours, modulo 90°.
        steps = (tops[cKDTree(tops[:, :2]).query(tops[:, :2], [2])[1][:, 0], :2] - tops[:, :2]) @ [1, 1j]
        alignment = np.mean(np.exp(4j * np.angle(steps)))
        if abs(alignment) > 0.5:
            direction = np.array([np.cos(np.angle(alignment) / 4), np.sin(np.angle(alignment) / 4)])
    return direction, 0


def _tilt(points: np.ndarray, mirrors: int) -> np.ndarray:
    """The rotation that levels the plane of best fit, so that distances along an even slope stay true."""
    slopes, centred = np.zeros(2), points - points.mean(axis=0)
    slopes[: 2 - mirrors] = np.linalg.lstsq(centred[:, : 2 - mirrors], centred[:, 2])[0]
    along, normal = np.array([1, 0, slopes[0]]), np.array([*-slopes, 1])
    frame = np.stack([along, np.cross(normal, along), normal])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True)
