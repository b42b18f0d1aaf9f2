"""How far a geometry is from the truth, apart from what no data can tell."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from geograd.geometry import Views
from geograd.simulation.phantoms import Phantom


def in_true_frame(found: Views, true: Views, phantom: Phantom) -> Views:
    """`found` under the pose, and in a cone beam the scale, that best matches `true`. No data can tell those."""
    expected = true.locate(phantom.centres)

    def posed(pose: np.ndarray) -> Views:
        turned = found.vectors @ Rotation.from_rotvec(pose[:3]).as_matrix() * (1 + pose[6] * found.cone)
        return found.with_vectors(turned + found.is_position * pose[3:6])

    return posed(least_squares(lambda pose: (posed(pose).locate(phantom.centres) - expected).ravel(), np.zeros(7)).x)


def geometry_error(found: Views, true: Views, phantom: Phantom) -> float:
    """RMS pixels between where the two put the phantom's features, in the true frame."""
    gaps = in_true_frame(found, true, phantom).locate(phantom.centres) - true.locate(phantom.centres)
    return float(np.sqrt(2 * np.mean(gaps**2)))


def position_error(found: np.ndarray, true: np.ndarray) -> float:
    """The RMS distance between (n, 3) points, after the best rigid motion."""
    found = found - found.mean(axis=0)
    true = true - true.mean(axis=0)
    return float(np.sqrt(np.mean(np.sum((Rotation.align_vectors(true, found)[0].apply(found) - true) ** 2, axis=1))))
