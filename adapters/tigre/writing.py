"""Writing views as TIGRE's fields, in the form that all its projectors read alike."""

from __future__ import annotations

import copy
import warnings
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from geograd.geometry import Grid, Views
from geograd.geometry.orbit import dot, unit

_TOLERANCE = 1e-6  # relative; TIGRE itself computes in float32
_NEGLIGIBLE = 0.02  # pixels at the detector's edge, such as vectors that were saved as text are off by
_ROUNDING = 1e-9  # relative; a field that varies by less over the views is shared, and one below it is zero
_NO_ROLL = 1e-12  # radians; TIGRE's projectors disagree about COR on a detector with any roll at all
_DEFAULT_ACCURACY = 0.5  # voxels between the samples of TIGRE's interpolating projector, as in its own default


def blank_geometry() -> Any:
    """TIGRE's own class if it is installed, else plain attributes."""
    try:
        return import_module("tigre.utilities.geometry").Geometry()
    except ImportError:
        return SimpleNamespace()


def write_geometry(
    views: Views, grid: Grid, origin: np.ndarray, template: Any, near_angles: np.ndarray | None = None
) -> tuple[Any, np.ndarray]:
    """A copy of `template` with the fields of `views`, and the angles.

    The views are centred on the volume, whose place against the axis of rotation is `origin`.
    """
    if views.radius is not None:
        raise ValueError("TIGRE cannot express a curved detector")
    geo = copy.deepcopy(template)
    if views.cone:
        pitch, alpha, fields = _cone_fields(views, origin)
    else:
        pitch, alpha, fields = _parallel_fields(views, origin)
        if getattr(geo, "DSO", None) is None:
            size = float(np.linalg.norm(grid.extent) + np.abs(fields["offOrigin"]).max())
            geo.DSO = 2 * size  # any distances do that keep both ends of the rays clear of the volume
            geo.DSD = 4 * size
    length = float(np.abs(views.centre).max() + pitch.max() * max(views.rows, views.cols))
    for name, values in fields.items():
        setattr(geo, name, _shared_if_constant(values, _ROUNDING * (1 if name == "rotDetector" else length)))
    geo.mode = "cone" if views.cone else "parallel"
    geo.accuracy = getattr(geo, "accuracy", _DEFAULT_ACCURACY)
    for noun, counts, steps in (
        ("Voxel", grid.shape, np.array(grid.spacing)),
        ("Detector", (views.rows, views.cols), pitch),
    ):
        for prefix, value in (("n", counts), ("d", steps[::-1]), ("s", np.multiply(counts, steps[::-1]))):
            setattr(geo, prefix + noun, np.array(value))
    if near_angles is None:
        alpha = np.unwrap(alpha)
    else:
        alpha += 2 * np.pi * np.round((near_angles - alpha) / (2 * np.pi))
    geo.angles = alpha[:, None] * (1, 0, 0) + 0.0  # as check_geo sets them
    geo.n_proj = len(alpha)
    return geo, alpha


def _cone_fields(views: Views, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """COR and the last two Euler angles stay zero: TIGRE's back projectors and FDK weights mishandle them."""
    source = views.source
    u = views.u
    v = views.v
    # Larger pixels further along the same rays are the same lines.
    growth = np.linalg.norm(u, axis=1, keepdims=True) / np.median(np.linalg.norm(u, axis=1))
    pitch = _rigid_pitch(u / growth, v / growth, _slack(views))
    offsets = np.column_stack([np.tile(origin[:2], (len(views), 1)), -source[:, 2]])
    on_axis = np.linalg.norm(source + offsets, axis=1) < _TOLERANCE * np.linalg.norm(views.beam, axis=1)
    offsets[on_axis, 0] += np.linalg.norm(views.beam[on_axis], axis=1)
    around = source + offsets
    alpha = np.arctan2(around[:, 1], around[:, 0])
    back = Rotation.from_euler("z", -alpha[:, None]).as_matrix()
    beam = np.einsum("vij,vj->vi", back, views.beam / growth)
    panel = back @ np.stack([unit(np.cross(u, v)), unit(u), unit(v)], axis=-1)
    with warnings.catch_warnings(action="ignore"):  # at gimbal lock, any of the solutions will do
        rotation = Rotation.from_matrix(panel).as_euler("xyz")
    fields = {
        "DSO": np.linalg.norm(around, axis=1),
        "DSD": -beam[:, 0],
        "COR": np.zeros(len(views)),
        "offOrigin": offsets[:, ::-1],
        "offDetector": beam[:, :0:-1],
        "rotDetector": rotation,
    }
    return pitch, alpha, fields


def _parallel_fields(views: Views, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Only the first angle, the in-plane rotation, offOrigin and COR mean the same to all of TIGRE's projectors."""
    ray = unit(views.beam)
    if np.abs(ray[:, 2]).max() > _slack(views):
        raise ValueError("TIGRE's parallel mode cannot express rays that are tilted against the plane of rotation")
    u, v = (step - dot(step, ray)[:, None] * ray for step in (views.u, views.v))
    pitch = _rigid_pitch(u, v, _slack(views))
    facing = np.cross(u, v)
    alpha = np.arctan2(facing[:, 1], facing[:, 0])
    sideways = np.column_stack([-np.sin(alpha), np.cos(alpha), np.zeros(len(views))])
    roll = np.arctan2(u[:, 2], dot(u, sideways))
    shift = dot(views.centre + origin, sideways)
    as_cor = np.ptp(shift) < _ROUNDING * pitch[0] * views.cols and np.abs(roll).max() < _NO_ROLL
    offsets = origin - (not as_cor) * shift[:, None] * sideways
    offsets[:, 2] = -views.centre[:, 2]
    fields = {
        "COR": shift * as_cor,
        "offOrigin": offsets[:, ::-1],
        "offDetector": np.zeros((len(views), 2)),
        "rotDetector": roll[:, None] * (1, 0, 0),
    }
    return pitch, alpha, fields


def _slack(views: Views) -> float:
    return max(2 * _NEGLIGIBLE / max(views.rows, views.cols), _TOLERANCE)


def _rigid_pitch(u: np.ndarray, v: np.ndarray, slack: float) -> np.ndarray:
    if np.abs(dot(unit(u), unit(v))).max() > slack:
        raise ValueError("TIGRE cannot express a skewed detector, whose rows and columns are not at right angles")
    lengths = np.linalg.norm([u, v], axis=-1)
    pitch = np.median(lengths, axis=1)
    if np.abs(lengths / pitch[:, None] - 1).max() > slack:
        raise ValueError(
            "TIGRE cannot express pixels whose shape, or size in a parallel beam, varies from view to view"
        )
    return pitch


def _shared_if_constant(values: np.ndarray, tolerance: float) -> Any:
    """Rounding errors become exact zeros, since TIGRE switches on any offset at all."""
    values = np.where(np.abs(values).max(axis=0) < tolerance, 0.0, values)
    if np.ptp(values, axis=0).max() > tolerance:
        return np.ascontiguousarray(values)
    return values[0].copy() if values.ndim > 1 else float(values[0])
