"""Aligning each view with the next, on a plane where the two look alike."""

from __future__ import annotations

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve

from geograd.arrays import Array, on_gpu, to_host
from geograd.backends import Backend
from geograd.geometry import Orbit, Views
from geograd.geometry.orbit import unit
from geograd.numerics.correlation import REACH, correlation_peaks
from geograd.preprocessing.detail import band_of_detail, fine_part
from geograd.preprocessing.normalization import Radiographs
from geograd.preprocessing.reading import Images

PATCH_ROOM = 24  # pixels along each side, that patches need and that binning leaves
_WIDEST = 256  # pixels across the images that are correlated
_GRAZING = 0.15  # the cosine below which a view sees a plane too obliquely for it to be the sample's
_TRIED_PAIRS = 12  # on which a plane is judged
_CLEARLY_BETTER = 1.02  # in correlation, for a sheet to be believed


@dataclass(frozen=True, eq=False)
class Sequence:
    """The usable views' detail, in the order of their angles."""

    detail: Array  # on the back end
    numbers: np.ndarray  # of those views in the scan
    layout: Images
    backend: Backend

    @classmethod
    def of(cls, radiographs: Radiographs, orbit: Orbit, planar: bool, backend: Backend) -> Sequence:
        images = radiographs.images
        counts = images.values.shape[1:]
        step = -(-max(counts) // _WIDEST)
        rows, cols = (max(min(step, count // PATCH_ROOM), 1) for count in counts)
        images = images.binned((counts[0] if planar else rows, cols), backend)
        numbers = orbit.in_turn(np.flatnonzero(~radiographs.bad_views))
        # What is fixed on the detector would hold the views where they are.
        pattern = backend.asarray(fine_part(to_host(images.values.mean(axis=0)))) if len(numbers) > 30 else 0
        detail = backend.xp.empty((len(numbers), *images.values.shape[1:]), np.float32)

        def work(piece: slice) -> None:
            part = backend.asarray(numbers[piece], int)
            weights = None if images.weights is None else images.weights[part]
            detail[piece] = band_of_detail(images.values[part] - pattern, weights, None)

        backend.in_pieces(work, len(numbers), len(images.rows) * len(images.cols))
        return cls(detail, numbers, replace(images, values=None, weights=None), backend)

    @property
    def middle(self) -> np.ndarray:
        """The column and row of the images' centre."""
        return (np.array(self.detail.shape[:0:-1]) - 1) / 2

    def detector(self, views: Views) -> Views:
        """These views of the scan, with these pixels."""
        return self.layout.detector(views)[self.numbers]


@dataclass(frozen=True, eq=False)
class Chain:
    """From each view of a sequence to the next, a place p goes to `maps` @ p + `offsets`, counted from the centre."""

    maps: np.ndarray  # (pairs, 2, 2)
    offsets: np.ndarray  # (pairs, 2) as measured
    expected: np.ndarray  # the offsets by the geometry alone


def chain_neighbours(sequence: Sequence, views: Views, orbit: Orbit) -> Chain:
    """The plane faces the beam, as suits a thick sample, unless that of a slab or a plate matches better."""
    detector = sequence.detector(views)
    beams = unit(detector.beam)
    pivots = orbit.pivots(views)[sequence.numbers]
    normals = [unit(beams[1:] + beams[:-1])]
    for normal in (unit(beams.mean(axis=0)), orbit.axis):
        if np.abs(beams @ normal).min() > _GRAZING and np.ptp(np.sign(beams @ normal)) == 0:
            normals.append(np.broadcast_to(normal, normals[0].shape))
    planes = [_plane_maps(detector, pivots, normal) for normal in normals]
    best = 0
    if len(planes) > 1:
        tried = np.unique(np.linspace(0, len(beams) - 2, _TRIED_PAIRS).astype(int))
        likeness = np.array([_correlate(sequence, maps, tried)[1].mean() for maps, _ in planes])
        best = int(np.argmax(likeness * np.r_[_CLEARLY_BETTER, np.ones(len(planes) - 1)]))
    maps, expected = planes[best]
    return Chain(maps, _correlate(sequence, maps, np.arange(len(maps)))[0], expected)


def chained_views(sequence: Sequence, chain: Chain, views: Views, memory: float) -> Views:
    """`views` with the detector's shifts that the chain implies.

    Small errors add up along a chain, so shifts that last for over `memory` views are left out.
    """
    pairs = len(chain.maps)
    earlier = sparse.bsr_array((chain.maps, np.arange(pairs), np.arange(pairs + 1)), shape=(2 * pairs, 2 * pairs + 2))
    steps = sparse.eye_array(2 * pairs, 2 * pairs + 2, k=2) - earlier
    normal = sparse.csc_array(steps.T @ steps + sparse.eye_array(2 * pairs + 2) / memory**2)
    shifts = np.zeros((len(views), 2))
    moves = chain.offsets - chain.expected
    if memory < pairs:  # a steady creep would pile up at the chain's ends
        moves = moves - np.median(moves, axis=0)
    shifts[sequence.numbers] = spsolve(normal, steps.T @ moves.ravel()).reshape(-1, 2)
    return views.with_images_shifted(shifts * sequence.layout.detector(views).pitch / views.pitch)


def _plane_maps(detector: Views, pivots: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The affine maps from each view to the next of a plane through the axis."""
    earlier = detector[:-1]
    beams = unit(earlier.beam)[:, None]
    steps = np.stack([0 * earlier.u, earlier.u, earlier.v], axis=1)
    steps -= beams * (steps @ normals[..., None]) / (beams @ normals[..., None])
    points = pivots[:-1, None] + steps
    before, after = earlier.locate(points), detector[1:].locate(points)
    maps = np.linalg.solve(before[:, 1:] - before[:, :1], after[:, 1:] - after[:, :1]).transpose(0, 2, 1)
    return maps, after[:, 0] - np.einsum("vij,vj->vi", maps, before[:, 0])


def _correlate(sequence: Sequence, maps: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offset of each pair's later view from the earlier one under its map, and their correlation."""
    shape = sequence.detail.shape[1:]
    reach = [int(REACH * count) for count in shape]
    padded = [fft.next_fast_len(count + extra, True) for count, extra in zip(shape, reach, strict=True)]
    middle = sequence.middle[::-1]
    backend = sequence.backend
    ndimage = import_module("cupyx.scipy.ndimage" if on_gpu(sequence.detail) else "scipy.ndimage")
    offsets, likeness = np.zeros((len(pairs), 2)), np.zeros(len(pairs))

    def work(piece: slice) -> None:
        earlier, later = (sequence.detail[backend.asarray(pairs[piece] + step, int)] for step in (0, 1))
        for number, inverse in enumerate(np.linalg.inv(maps[pairs[piece]])[:, ::-1, ::-1]):
            inverse = inverse if shape[0] > 1 else np.diag([1, inverse[1, 1]])
            if np.abs(inverse - np.eye(2)).max() * max(shape) > 0.2:
                matrix, offset = backend.asarray(inverse, float), (middle - inverse @ middle).tolist()
                earlier[number] = ndimage.affine_transform(earlier[number], matrix, offset, order=1)
        offsets[piece], likeness[piece] = correlation_peaks(earlier, later, padded, reach)

    backend.in_pieces(work, len(pairs), padded[0] * padded[1])
    return offsets, likeness
