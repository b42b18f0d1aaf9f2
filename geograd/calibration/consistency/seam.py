"""The seam of a parallel beam's half turn, where the last views go on into the mirror images of the first."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, minimum_filter, shift

from geograd.backends import CpuBackend
from geograd.calibration.consistency.pairs import has_level_rays, is_rigid
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.subset import Subset
from geograd.numerics.correlation import correlation_peaks
from geograd.numerics.linear_algebra import rms
from geograd.preprocessing.detail import fine_part
from geograd.preprocessing.reading import Images

_WIDEST_SEAM = np.radians(6)  # by which the views may fall short of a half turn
_VIEWS = 7  # on either side. Two give the view at the seam, and the rest show how well that works
_LARGEST = 512  # pixels along the axis, with which the images are correlated
_STRAY_REACH = 4  # pixels of those images
_BAND = (1.0, 3.0)  # likewise
_AS_WELL = 4  # times the misfit between views that need no mirror
_INTERPOLATION = 0.01  # of the squared detail, which a shift by part of a pixel may lose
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
        images = subset.read(numbers.ravel())
        # What is fixed to the detector would make neighbours more alike than mirror images.
        pattern = fine_part(subset.radiographs.images.values.sum(axis=0) / np.float32(len(subset.usable)))
        return cls(unknowns, replace(images, values=images.values - pattern), np.take_along_axis(offsets, numbers, 1))

    @property
    def opposites(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The view at the seam as either side shows it, and the pixels that are masked."""
        values, weights = self._extrapolated(self.images, _AT_SEAM)
        return values, None if weights is None else (weights == 0).astype(np.float32)

    def axis(self, binning: int) -> float:
        """Pixels from the detector's middle, about which the two sides correlate best as mirror images."""
        images = self._binned(binning)
        places = images.rows if self.unknowns.orbit.across_rows else images.cols
        return float(places.mean() + binning * _shifts(*self._sides(images), len(places) - 1)[0] / 2)

    def is_continuous(self, binning: int) -> bool:
        """Whether the sides match about as well as views that need no mirror. An outline alone can at any angle."""
        images = self._binned(binning)
        last, first = self._sides(images)
        elsewhere = _misfit(*self._controls(images), _STRAY_REACH)
        return _misfit(last, first, first.shape[2] - 1) < _AS_WELL * elsewhere + _INTERPOLATION * np.mean(first**2)

    def stray(self, binning: int) -> float:
        """The RMS error of the axis, in pixels, that the same method makes between views that need no mirror.

        That shows noise, a shaking stage, and parts of the object that move too far from one view to the next.
        """
        return binning * rms(_shifts(*self._controls(self._binned(binning)), _STRAY_REACH)) / 2

    def _sides(self, images: Images) -> tuple[np.ndarray, np.ndarray]:
        """The detail at the seam, as the mirror image of the last views shows it, and as the first do."""
        first, last = self._detail(*self._extrapolated(images, _AT_SEAM))[:, None]
        return last[..., ::-1], first

    def _controls(self, images: Images) -> tuple[np.ndarray, np.ndarray]:
        """The detail between the views on either side, as the two before show it, and as the two after do."""
        trials = [(side, view) for side in (0, 1) for view in range(1, _VIEWS - 2)]

        def from_views(near: int, far: int) -> np.ndarray:
            wanted = [
                (side, view + near, view + far, self.offsets[side, view : view + 2].mean()) for side, view in trials
            ]
            return self._detail(*self._extrapolated(images, wanted))

        return from_views(0, -1), from_views(1, 2)

    def _binned(self, binning: int) -> Images:
        across = max(binning // self.images.binning_across(self.unknowns.orbit), 1)
        lines = self.images.values.shape[1 + self.unknowns.orbit.across_rows]
        along = min(max(across, -(-lines // _LARGEST)), lines)
        return self.images.binned(self.unknowns.orbit.as_rows_and_columns(along, across), CpuBackend())

    def _detail(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The fine part across the axis, which becomes the last of the array's axes."""
        across = 2 - self.unknowns.orbit.across_rows
        fine, broad = (gaussian_filter1d(values, width, across, mode="nearest") for width in _BAND)
        mask = 1 if weights is None else minimum_filter(weights, (1, 9, 9))
        return ((fine - broad) * mask).swapaxes(across, 2)

    def _extrapolated(
        self, images: Images, wanted: list[tuple[int, int, int, float]]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Values and weights. Each of the `wanted` is a side, two of its views, and an angle from the seam."""
        sides, near, far, angles = map(np.array, zip(*wanted, strict=True))
        shares = (angles - self.offsets[sides, near]) / (self.offsets[sides, far] - self.offsets[sides, near])
        near, far = near + _VIEWS * sides, far + _VIEWS * sides
        values = images.values[near] + shares.astype("f4")[:, None, None] * (images.values[far] - images.values[near])
        return values, None if images.weights is None else np.minimum(images.weights[near], images.weights[far])


def _shifts(first: np.ndarray, second: np.ndarray, reach: int) -> np.ndarray:
    """Along the rows, of each of the `second` images from the `first`."""
    rows, cols = first.shape[1:]
    return correlation_peaks(first, second, (rows, cols + reach), (0, reach))[0][:, 0]


def _misfit(first: np.ndarray, second: np.ndarray, reach: int) -> float:
    """Their mean squared difference after the best shift, where both have pixels."""
    pairs = zip(first, second, _shifts(first, second, reach), strict=True)
    return float(np.nanmean([(shift(one, (0, by), cval=np.nan) - other) ** 2 for one, other, by in pairs]))


def _spaced(offsets: np.ndarray, spacing: float) -> np.ndarray:
    """The numbers of the first views from the seam that are this far apart; -1 where there are no more."""
    numbers, least = [], -1e-9
    for _ in range(_VIEWS):
        number = int(np.argmin(np.where(offsets >= least, offsets, np.inf)))
        numbers.append(number if offsets[number] >= least else -1)
        least = max(least, offsets[number] + max(spacing, 1e-6))
    return np.array(numbers)
