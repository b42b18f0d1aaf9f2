"""What a few views show about the values of a scan whose file does not say."""

from __future__ import annotations

import numpy as np

from geograd.files.corrections.arrangement import Arranged
from geograd.geometry.views import centred
from geograd.preprocessing.faults import PixelFaults
from geograd.preprocessing.normalization import Radiographs, find_bad_views, normalize
from geograd.preprocessing.reading import Images, ViewReader, read_binned

_WIDEST = 1024  # pixels; a larger view is thinned, since air and polarity show as well in fewer
_SCREENED_ROWS = 8
_UNLIT = 0.12  # of the air's level
_LIT = 0.7  # likewise
_PENUMBRA = 0.04  # of the width, within which the beam's edge must rise from the one to the other
_APART = 3  # times the other views' range of brightness, by which a flat or a dark stands out,
_LEAST_APART = 0.05  # and this share of their level


def radiographs_of(sample: np.ndarray) -> Radiographs:
    step = 1 + max(sample.shape[1:]) // _WIDEST
    sample = sample[:, :: step if sample.shape[1] > _WIDEST // 8 else 1, ::step]
    sample = np.where(np.isnan(sample), np.float32(np.inf), sample)
    return normalize(
        read_binned(ViewReader(sample, None, np.arange(len(sample))), PixelFaults.find(sample), (1, 1), threads=1)
    )


def blank_views(raw: Arranged, angles: np.ndarray) -> np.ndarray:
    """A mask of the views that are blank, dark or partly covered, from a few rows of each."""
    count, rows, cols = raw.shape
    few = slice(rows // _SCREENED_ROWS // 2, None, max(rows // _SCREENED_ROWS, 1))
    strips = np.concatenate([raw.read(slice(view, view + 1), few) for view in range(count)])
    strips = np.nan_to_num(strips, copy=False, posinf=0, neginf=0)
    return find_bad_views(Images(strips, None, centred(rows)[few], centred(cols), 0), angles)


def lit_window(brightest: np.ndarray) -> tuple[slice, slice] | None:
    """The rows and columns of an image of intensities that the beam reaches, if a collimator leaves a border."""
    image = np.nan_to_num(brightest, posinf=0, neginf=0)
    air = np.percentile(image, 98)
    window = []
    for axis in (1, 0):
        profile = np.percentile(image, 90, axis=axis)
        ends = []
        for line in (profile, profile[::-1]):
            dark, lit = (int(np.argmax(line > level * air)) for level in (_UNLIT, _LIT))
            ends.append(lit if dark and lit - dark <= max(_PENUMBRA * len(line), 1) else 0)
        window.append(slice(ends[0], len(profile) - ends[1]))
    return (window[0], window[1]) if air > 0 and image[tuple(window)].size < image.size else None


def strange_ends(sample: np.ndarray) -> list[str]:
    """Which of the first and last view is much darker or brighter than all between, as a dark or a flat is."""
    means = np.nan_to_num(sample, posinf=0, neginf=0).mean(axis=(1, 2))
    if len(means) < 8:
        return []
    inner = means[2:-2]
    limit = _APART * np.ptp(inner) + _LEAST_APART * abs(np.median(inner))
    return [name for name, mean in (("first", means[0]), ("last", means[-1])) if abs(mean - np.median(inner)) > limit]
