"""The volume's side of the joint problem: its preconditioner, and a penalty on negative values."""

from __future__ import annotations

import numpy as np

from geograd.arrays import Array, like, namespace, to_host
from geograd.calibration.joint.measurement import DataTerm
from geograd.numerics.separable import along_axes, cosine_transform

_SPECTRUM_FLOOR = 0.1  # of the mean: frequencies that the data hardly see get no more than ten times the step
_LEAST_SEEN = 0.1  # of the views. In its finest detail, a slice that one view meets is stiffer than its share suggests
_POSITIVITY = 0.03  # of the data's curvature: a blurred edge undershoots, so a firm bound would bend the geometry


class VolumeTerms:
    def __init__(
        self, measurement: DataTerm, template: Array, step: np.ndarray, positive: bool, seen: np.ndarray | None = None
    ) -> None:
        """The `measurement` may be on a part of the volume's grid, which makes this quicker.

        `seen` is the share of the views that meet each voxel, in a shape that broadcasts to the volume's.
        """
        self._boost = None if seen is None else like(np.maximum(seen, _LEAST_SEEN).astype("f4") ** -0.5, template)
        spectrum = _spectrum(measurement, template, step)
        # The weighting leaves the spectrum uneven, so its scale is a mean that favours the strong part.
        curvature = max(float(np.sum(spectrum**1.5) / max(np.sum(spectrum**0.5), 1e-300)), 1e-12)
        self._inverse = like((1 / (spectrum + _SPECTRUM_FLOOR * curvature)).astype(np.float32), template)
        self._forward = [like(cosine_transform(count), template) for count in template.shape]
        self._backward = [matrix.T for matrix in self._forward]
        self._positivity = _POSITIVITY * curvature * positive

    def precondition(self, gradient: Array) -> Array:
        """The inverse of the data term's curvature, taken as a convolution."""
        if self._boost is None:
            return self._deconvolved(gradient)
        return self._boost * self._deconvolved(self._boost * gradient)

    def penalty_gradient(self, volume: Array) -> Array:
        return namespace(volume).minimum(volume, 0) * self._positivity

    def penalty_times(self, change: Array, volume: Array) -> Array:
        """The penalty's curvature at `volume` times `change`."""
        return change * (volume < 0) * self._positivity

    def _deconvolved(self, gradient: Array) -> Array:
        return along_axes(self._backward, along_axes(self._forward, gradient) * self._inverse)


def _spectrum(measurement: DataTerm, template: Array, step: np.ndarray) -> np.ndarray:
    """The cosine transform of the curvature's response to the middle voxel, or if no ray meets that, the best seen."""
    shape = measurement.grid.shape

    def response_to(voxel: tuple[int, ...]) -> np.ndarray:
        impulse = np.zeros(shape, np.float32)
        impulse[voxel] = 1
        return to_host(measurement.curvature_times(like(impulse, template), step))

    voxel = tuple(count // 2 for count in shape)
    response = response_to(voxel)
    if not response[voxel] > 1e-12:
        seen = to_host(measurement.evidence(step))
        voxel = tuple(map(int, np.unravel_index(np.argmax(seen), seen.shape)))
        response = response_to(voxel)
    transforms = []
    for count, probed, index in zip(template.shape, shape, voxel, strict=True):
        lag = np.arange(probed) - index
        taper = np.maximum(1 - np.abs(lag) / (probed / 2 + 0.5), 0)  # keeps the spectrum from ringing
        transforms.append(np.cos(np.pi * np.arange(count)[:, None] * lag / count) * taper)
    return np.maximum(along_axes(transforms, response), 0)
