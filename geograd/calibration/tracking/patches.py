"""Following patches from view to view."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from geograd.arrays import to_host
from geograd.calibration.tracking.coarse_alignment import Chain, Sequence
from geograd.numerics.correlation import peaks

_PATCHES_ACROSS = 5  # that fit side by side along the image's shorter side,
_RADII = (7, 16)  # within these bounds on a patch's half width: enough to hold a feature, and to stay at one depth
_SEARCH = 0.5  # of a patch's half width, by which it may move against the plane
_MOST_PATCHES = 100  # in a view
_LEAST_LIKENESS = 0.35  # the correlation below which a patch is lost
_MEMORY = 0.5  # the weight of its earlier appearances in a patch's template, which keeps it from drifting
_FEWEST_SIGHTINGS = 4  # three fix a point, so a track says nothing until the fourth


@dataclass(frozen=True, eq=False)
class Tracks:
    """Sightings of features. Places are in the sequence's pixels, from the centre."""

    views: np.ndarray  # positions in the sequence
    features: np.ndarray
    places: np.ndarray  # (n, 2)
    parallax: np.ndarray  # (m, 2) by which patches moved against the others in their pair of views


def follow_patches(sequence: Sequence, chain: Chain) -> Tracks:
    """From the middle view to both ends, since a sheet's views are least foreshortened there."""
    detail = to_host(sequence.detail)  # each step is small, and waits for the last
    count, rows, cols = detail.shape
    radius = int(np.clip(min(rows, cols) / (2 * _PATCHES_ACROSS), *_RADII))
    spacing = max(radius, np.sqrt(rows * cols / _MOST_PATCHES))
    splines = [ndimage.spline_filter(image, 2, np.float32) for image in detail]
    sightings: list[tuple[int, np.ndarray, np.ndarray]] = []
    parallax = [np.zeros((0, 2))]

    def cut(view: int, places: np.ndarray, frames: np.ndarray, half: int) -> np.ndarray:
        lags = np.stack(np.meshgrid(*[np.arange(-half, half + 1.0)] * 2), axis=-1)
        at = (places + sequence.middle)[:, None, None] + lags @ frames.transpose(0, 2, 1)[:, None]
        return ndimage.map_coordinates(splines[view], [at[..., 1], at[..., 0]], order=2, prefilter=False)

    def seed(view: int, taken: np.ndarray) -> np.ndarray:
        """The most detailed places that are clear of the edges and of those taken."""
        power = ndimage.gaussian_filter(detail[view] ** 2, radius / 4)
        tops = np.argwhere(power == ndimage.maximum_filter(power, 3))
        tops = tops[np.argsort(-power[tuple(tops.T)])][:, ::-1] - sequence.middle
        chosen = taken
        for place in tops[is_inside(tops)]:
            if np.abs(chosen - place).max(axis=1).min(initial=np.inf) > 0.75 * spacing:
                chosen = np.vstack([chosen, place])
        return chosen[len(taken) :]

    def is_inside(places: np.ndarray) -> np.ndarray:
        return (np.abs(places) < sequence.middle - 0.7 * radius).all(axis=1)

    first = seed(count // 2, np.zeros((0, 2)))
    total = len(first)
    sightings.append((count // 2, np.arange(total), first))
    for step in (1, -1):
        view = count // 2
        features = np.arange(len(first))
        places = first
        frames = np.tile(np.eye(2), (len(first), 1, 1))
        templates = cut(view, places, frames, radius)
        while 0 <= view + step < count:
            pair = min(view, view + step)
            forward = np.linalg.matrix_power(chain.maps[pair], step)
            places = places @ forward.T + (chain.offsets[pair] if step > 0 else -forward @ chain.offsets[pair])
            frames = forward @ frames
            view += step
            if len(places):
                moves, likeness = _match(templates, cut(view, places, frames, radius + round(_SEARCH * radius)))
                moves = np.einsum("nij,nj->ni", frames, moves)
                places = places + moves
                kept = (likeness > _LEAST_LIKENESS) & is_inside(places)
                features, places, frames, templates = (part[kept] for part in (features, places, frames, templates))
                templates = _MEMORY * templates + (1 - _MEMORY) * cut(view, places, frames, radius)
                if kept.any():
                    parallax.append(moves[kept] + (places - moves[kept]) @ (np.eye(2) - np.linalg.inv(forward)).T)
                    parallax[-1] -= np.median(parallax[-1], axis=0)

            new = seed(view, places)
            upright = np.tile(np.eye(2), (len(new), 1, 1))
            features = np.concatenate([features, total + np.arange(len(new))])
            places = np.concatenate([places, new])
            frames = np.concatenate([frames, upright])
            templates = np.concatenate([templates, cut(view, new, upright, radius)])
            total += len(new)
            sightings.append((view, features, places))

    views = np.concatenate([np.full(len(features), view) for view, features, _ in sightings])
    features, places = (np.concatenate([sighting[part] for sighting in sightings]) for part in (1, 2))
    long = np.bincount(features, minlength=total)[features] >= _FEWEST_SIGHTINGS
    return Tracks(
        views[long], np.unique(features[long], return_inverse=True)[1], places[long], np.concatenate(parallax)
    )


def parallax_angle(tracks: Tracks, expected: np.ndarray) -> float:
    """The angle from the `expected` (views, 2) directions to that in which patches move against one another.

    That is across the axis, whatever their depths. Of the two senses, the nearer is taken.
    """
    moves = tracks.parallax @ (1, 1j)
    if not moves.size:
        return 0.0
    # Large moves show the direction best, but the largest are mostly false matches.
    votes = moves**2 / (np.abs(moves) ** 2 + np.percentile(np.abs(moves), 80) ** 2 + 1e-300)
    return float(np.angle(votes.sum() * np.sum((expected @ (1, -1j)) ** 2)) / 2)


def _match(templates: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each template lies in its larger area, by correlation under a soft window, and that correlation."""
    side, wide = templates.shape[1], areas.shape[1]
    window = np.outer(*[np.hanning(side + 2)[1:-1] ** 0.5] * 2)
    shape = (fft.next_fast_len(wide, True),) * 2
    lags = wide - side + 1

    def correlate(images: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(images, shape) * fft.rfft2(kernels, shape).conj(), shape)[:, :lags, :lags]

    energy = correlate(areas**2, window) * np.sum(window * templates**2, axis=(1, 2), keepdims=True)
    moves, likeness = peaks(correlate(areas, window * templates) / np.sqrt(np.maximum(energy, 1e-12)))
    return moves, np.where(np.abs(moves).max(axis=1) < (lags - 1) / 2, likeness, 0)
