"""The seam of a parallel beam's half turn, where the last views go on into the mirror images of the first."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, minimum_filter

from geograd.backends import CpuBackend
from geograd.calibration.consistency.pairs import has_level_rays, is_rigid
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.subset import Subset
from geograd.numerics.correlation import correlation_peaks
from geograd.numerics.linear_algebra import rms
from geograd.preprocessing.detail import band_of_detail
from geograd.preprocessing.reading import Images

_WIDEST_SEAM = np.radians(6)  # by which the views may fall short of a half turn
_VIEWS = 7  # on either side. Two give the view at the seam, and the rest show how well that works
_LARGEST = 512  # pixels along the axis, with which the images are correlated
_STRAY_REACH = 4  # pixels of those images
_AS_ALIKE = 0.85  # of the correlation between views that need no mirror
_AT_SEAM = [(0, 0, 1, 0.0), (1, 0, 1, 0.0)]


@dataclass(frozen=True, eq=False)
class Seam:
    unknowns: Unknowns
    images: Images  # of one side and then the other, each from the seam inwards
    offsets: np.ndarray  # (2, views) of their angles from the seam

    @classmethod
    def of(cls, subset: Subset) -> Seam | None:
        """None unless a rigid instrument with a level, parallel beam makes at least a half turn, or nearly."""
        unknowns = subset.unknowns
        azimuth = unknowns.scan_azimuth
        gap = np.pi - np.ptp(azimuth)
        if unknowns.nominal.cone or gap > _WIDEST_SEAM or not (has_level_rays(unknowns) and is_rigid(unknowns)):
            return None
        seam = azimuth.min() - gap / 2
        offsets = np.array([azimuth - seam, seam + np.pi - azimuth])
        # Views that lie closer together than the gap is wide would only add noise to an extrapolation across it.
        numbers = np.array([_spaced(side, 0.7 * gap) for side in offsets])
        if numbers.min() < 0 or np.isin(numbers, subset.chosen[subset.radiographs.bad_views]).any():
            return None
        return cls(unknowns, subset.read(numbers.ravel()), np.take_along_axis(offsets, numbers, 1))

    @property
    def opposites(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The view at the seam as either side shows it, and the pixels that are masked."""
        values, weights = self._extrapolated(self.images, _AT_SEAM)
        return values, None if weights is None else (weights == 0).astype(np.float32)

    def axis(self, binning: int) -> float:
        """Pixels from the detector's middle, about which the two sides correlate best as mirror images."""
        images = self._binned(binning)
        places = images.rows if self.unknowns.orbit.across_rows else images.cols
        return float(places.mean() + binning * self._across_seam(images)[0] / 2)

    def is_continuous(self, binning: int) -> bool:
        """Whether all detail goes on across the seam as it does elsewhere. A round outline would at any angle."""
        images = self._binned(binning)
        inner, outer = (band_of_detail(*each, None) for each in self._controls(images))
        return self._across_seam(images)[1] > _AS_ALIKE * float(self._correlate(inner, outer, _STRAY_REACH)[1].mean())

    def stray(self, binning: int) -> float:
        """The RMS error of the axis, in pixels, that the same method makes between views that need no mirror.

        That shows noise, a shaking stage, and parts of the object that move too far from one view to the next.
        """
        inner, outer = (self._slopes(*each) for each in self._controls(self._binned(binning)))
        return binning * rms(self._correlate(inner, outer, _STRAY_REACH)[0]) / 2

    def _across_seam(self, images: Images) -> tuple[float, float]:
        """The shift of one side's detail from the other's mirror image, and their correlation."""
        first, last = band_of_detail(*self._extrapolated(images, _AT_SEAM), None)
        shifts, likeness = self._correlate(np.flip(last, 1 - self.unknowns.orbit.across_rows)[None], first[None], None)
        return float(shifts[0]), float(likeness[0])

    def _controls(self, images: Images) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Angles between the views on either side, as the two before them show them, and as the two after do."""
        trials = [(side, view) for side in (0, 1) for view in range(1, _VIEWS - 2)]
        return [
            self._extrapolated(
                images,
                [(side, view + near, view + far, self.offsets[side, view : view + 2].mean()) for side, view in trials],
            )
            for near, far in ((0, -1), (1, 2))
        ]

    def _binned(self, binning: int) -> Images:
        across = max(binning // self.images.binning_across(self.unknowns.orbit), 1)
        lines = self.images.values.shape[1 + self.unknowns.orbit.across_rows]
        along = min(max(across, -(-lines // _LARGEST)), lines)
        steps = (across, along) if self.unknowns.orbit.across_rows else (along, across)
        return self.images.binned(steps, CpuBackend())

    def _slopes(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The slopes across the axis, at their own strength, as the fit sees them."""
        slopes = gaussian_filter1d(values, 1.0, 2 - self.unknowns.orbit.across_rows, order=1, mode="nearest")
        return slopes if weights is None else slopes * minimum_filter(weights, (1, 7, 7))

    def _extrapolated(
        self, images: Images, wanted: list[tuple[int, int, int, float]]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Values and weights. Each of the `wanted` is a side, two of its views, and an angle from the seam."""
        sides, near, far, angles = map(np.array, zip(*wanted, strict=True))
        shares = (angles - self.offsets[sides, near]) / (self.offsets[sides, far] - self.offsets[sides, near])
        near, far = near + _VIEWS * sides, far + _VIEWS * sides
        values = images.values[near] + shares.astype("f4")[:, None, None] * (images.values[far] - images.values[near])
        return values, None if images.weights is None else np.minimum(images.weights[near], images.weights[far])

    def _correlate(self, first: np.ndarray, second: np.ndarray, reach: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The shift across the axis of each of the `second` images from the `first`, and their correlation."""
        if self.unknowns.orbit.across_rows:
            first, second = first.swapaxes(1, 2), second.swapaxes(1, 2)
        rows, cols = first.shape[1:]
        reach = reach or cols - 1
        shifts, likeness = correlation_peaks(first, second, (rows, cols + reach), (0, reach))
        return shifts[:, 0], likeness


def _spaced(offsets: np.ndarray, spacing: float) -> np.ndarray:
    """The numbers of the first views from the seam that are this far apart; -1 where there are no more."""
    numbers, least = [], -1e-9
    for _ in range(_VIEWS):
        number = int(np.argmin(np.where(offsets >= least, offsets, np.inf)))
        numbers.append(number if offsets[number] >= least else -1)
        least = max(least, offsets[number] + max(spacing, 1e-6))
    return np.array(numbers)
