"""How much sharper the report's slice has become, by the entropy of its grey values.

A wrong geometry mixes each material with its neighbours, which brings the histogram nearer to a normal one. So the
sharpness is the negentropy: by how much the entropy lies below that of normal values with the same variance. Unlike
the strength of edges, it also shows a half turn's wrong axis, which bends edges and hardly blurs them (Donath et al.,
Journal of the Optical Society of America A 23, 2006).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from geograd.geometry import Grid, Orbit
from geograd.lazy import Deferred
from geograd.numerics.effect import REGIONS, Effect
from geograd.results.imaging import Imaging
from geograd.results.record import ScanRecord
from geograd.results.slices import telling_slice
from geograd.results.verdict import Verdict

_SMOOTHING = 1.0  # pixels, against noise and the streaks of few views
_BIN = 0.04  # of the histogram, in standard deviations
_FIELD = 0.9  # of the slice's half width; the rim of the field of view has streaks
_ENOUGH_PIXELS, _MOST_SLICES = 2**15, 5
_BLOCK = 8  # pixels along each side of the blocks that are dealt out to the regions


def with_verdict(record: ScanRecord, imaging: Imaging, contrast: Effect) -> ScanRecord:
    """The slices are made only when the verdict is read. `contrast` is the gain over the control geometry."""
    return replace(record, _verdict=Deferred(lambda: Verdict.of(sharpness_gain(record, imaging), contrast)))


def sharpness_gain(record: ScanRecord, imaging: Imaging) -> Effect:
    """The share of the result's sharpness that the starting geometry lacks."""
    orbit = Orbit.of(record.views)
    pixel = (
        imaging.subset.radiographs.images.binning_across(orbit) * orbit.pixel_size(record.views)[int(orbit.across_rows)]
    )
    plane = telling_slice(record, imaging, float(pixel))
    grid = _with_neighbours(plane, record.grid)
    volumes = (imaging.quick_fdk(views, grid) for views in (record.nominal, record.views))
    stacks = (each[None] if grid.ndim == 2 else np.moveaxis(each, plane.shape.index(1), 0) for each in volumes)
    before, after = map(_negentropies, stacks)
    return Effect.mean((after - before) / max(after.mean(), 1e-3))


def _with_neighbours(plane: Grid, whole: Grid) -> Grid:
    """A small slice has too few features to show a gain beyond chance, so those beside it are taken too."""
    if 1 not in plane.shape:
        return plane
    thin, shape, spacing = plane.shape.index(1), list(plane.shape), list(plane.spacing)
    spacing[2 - thin] *= 2
    room = whole.extent[2 - thin] - 2 * abs(plane.centre[2 - thin] - whole.centre[2 - thin])
    shape[thin] = max(min(_ENOUGH_PIXELS // math.prod(shape), _MOST_SLICES, int(room / spacing[2 - thin])), 1)
    return Grid(shape, spacing, plane.centre)


def _negentropies(slices: np.ndarray) -> np.ndarray:
    """Of a stack of slices, as each region estimates it."""
    image = gaussian_filter(slices, _SMOOTHING, axes=(1, 2))
    layers, rows, cols = np.indices(image.shape)
    is_inside = np.hypot((2 * rows + 1) / image.shape[1] - 1, (2 * cols + 1) / image.shape[2] - 1) < _FIELD
    values = image[is_inside].astype(float)
    bins = ((values - values.min()) / (_BIN * values.std() + 1e-300)).astype(int)
    density = gaussian_filter1d(np.bincount(bins) / (_BIN * len(bins)), 1, mode="constant")
    terms = np.log(density[bins]) + np.log(2 * np.pi * np.e) / 2
    # Each region has blocks from all over the slice, and so like shares of the object and the air.
    region = ((layers + rows // _BLOCK * 5 + cols // _BLOCK) % REGIONS)[is_inside]
    counts = np.bincount(region)
    return np.bincount(region, terms)[counts > 0] / counts[counts > 0]
