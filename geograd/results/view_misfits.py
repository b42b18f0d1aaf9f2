"""How far each view is from the projection of the volume that all the views give."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, median_filter

from geograd.backends import CpuBackend
from geograd.geometry import Grid
from geograd.projector.whole_views import view_projector
from geograd.reconstruction.fdk import Fdk
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord

_WORK = 2e8  # rays times their length in voxels, which takes a second or two
_VIEWS_PER_PIXEL = 1.5  # across. With fewer views, each would fit its own faults
_FEWEST_LINES = 8
_SMOOTHING, _BACKGROUND = 1.0, 6.0  # in those pixels. The flux and the parts outside the field change what is broader
_NEIGHBOURHOOD = 0.2  # of the views
_OUTLYING = 5  # robust standard deviations above its neighbours,
_NOTABLE = 0.05  # and by this share of the detail, which adds to theirs in squares


@dataclass(frozen=True, eq=False)
class ViewMisfits:
    numbers: np.ndarray  # of the views in the scan
    misfits: np.ndarray  # against the detail in a typical view
    is_outlier: np.ndarray
    binning: float  # of the images that were compared

    @classmethod
    def of(cls, record: ScanRecord, imaging: Imaging) -> ViewMisfits | None:
        """The volume is the coarse one, plus the FDK of what that leaves unexplained."""
        if imaging.coarse is None:
            return None
        backend = CpuBackend()
        kept = imaging.at_hand()
        is_used = ~kept.radiographs.bad_views
        count, rows, cols = kept.radiographs.images.values.shape
        longest = max(rows, cols)
        step = math.ceil(max((count * rows * cols * longest / _WORK) ** (1 / 3), _VIEWS_PER_PIXEL * longest / count))
        steps = [max(min(step, side // _FEWEST_LINES), 1) for side in (rows, cols)]
        images = kept.radiographs.images.binned((steps[0], steps[1]), backend)
        views = images.detector(record.views[kept.numbers[is_used]])
        values = images.values[is_used]
        mask = 1 if images.weights is None else images.weights[is_used] > 0

        def detail(stack: np.ndarray) -> np.ndarray:
            fine, broad = (
                gaussian_filter(stack, width, axes=(1, 2), mode="nearest") for width in (_SMOOTHING, _BACKGROUND)
            )
            return (fine - broad) * mask

        coarse = imaging.coarse.get()
        upright = coarse.upright(kept.radiographs.gain)
        residual = (values - view_projector(views, coarse.grid, 1, backend).project(upright)) * mask
        shape = np.maximum(np.round(np.array(coarse.grid.shape) * max(views.shape[1:]) / max(coarse.grid.shape)), 1)
        grid = Grid(shape.astype(int), coarse.grid.extent / shape[::-1], coarse.grid.centre)
        projector, unexplained = view_projector(views, grid, 1, backend), detail(residual)
        typical = max(np.median(np.linalg.norm(detail(values), axis=(1, 2))), 1e-30)

        def misfits_with(residual: np.ndarray) -> np.ndarray:
            volume = Fdk(residual, views, grid.centre_in_space, "ram-lak", False, backend).volume(grid)
            explained = detail(projector.project(volume))
            # FDK has the right scale only on a circle.
            scale = np.vdot(unexplained, explained) / max(np.vdot(explained, explained), 1e-30)
            return np.linalg.norm(unexplained - scale * explained, axis=(1, 2)) / typical

        misfits = misfits_with(residual)
        if (excess := _excess(misfits)).any():  # a bad view's streaks spoil the fit of its neighbours and opposites
            residual[excess > excess.max() / 2] = 0
            misfits = misfits_with(residual)
        return cls(kept.numbers[is_used], misfits, _excess(misfits) > 0, images.binning)


def _excess(misfits: np.ndarray) -> np.ndarray:
    """Over the most that is usual among each view's neighbours."""
    usual = median_filter(misfits, 3 + 2 * round(_NEIGHBOURHOOD * len(misfits) / 2), mode="mirror")
    spread = 1.48 * np.median(np.abs(misfits - usual))
    return np.maximum(misfits - np.maximum(usual + _OUTLYING * spread, np.hypot(usual, _NOTABLE)), 0)
