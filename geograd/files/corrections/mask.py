"""`--mask`: a weight for each pixel, from one image or from one for each view."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geograd.files.corrections.arrangement import Arranged, axis_order
from geograd.files.corrections.line_integrals import Scan
from geograd.files.corrections.references import arranged_like, open_beside
from geograd.lazy import Concatenated, three_slices


@dataclass(frozen=True, eq=False)
class Mask:
    """It is sliced as its scan is, and read on demand."""

    frames: Arranged
    numbers: np.ndarray  # of each view's frame
    shape: tuple[int, ...]

    @classmethod
    def for_all(cls, path: str, scans: list[Scan]) -> Concatenated:
        return Concatenated([cls.open(path, scan) for scan in scans])

    @classmethod
    def open(cls, path: str, scan: Scan) -> Mask:
        other = open_beside(path, scan.reading)
        if other.images is None or other.images.dtype.kind not in "buif":
            raise ValueError(f"--mask {path} holds no images of real numbers")
        frames = arranged_like(scan.raw, axis_order(scan.reading, scan.stored), scan.reading, other.images, path, other)
        count = frames.shape[0]
        numbers = np.zeros(scan.shape[0], int) if count == 1 else scan.entries_of(f"--mask {path}", count, "images")
        mask = cls(frames, numbers, scan.shape)
        if not mask[:1].any() and frames.shape[0] == 1:
            raise ValueError(f"--mask {path} is all zero, which leaves out every pixel")
        return mask

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        views, rows, cols = three_slices(index)
        wanted, places = np.unique(self.numbers[views], return_inverse=True)
        block = np.concatenate([self.frames.read(slice(frame, frame + 1), rows) for frame in wanted.tolist()])
        if not (np.isfinite(block) & (block >= 0)).all():
            raise ValueError(f"--mask {self.frames.name} must hold weights that are finite and not negative")
        return block[places][:, :, cols]
