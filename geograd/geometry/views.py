"""A scan as one source and detector pose per view."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

_MOST_PIXELS = 2**30  # the kernels number a view's pixels with 32 bits
_FLAT = 1e-9  # the sine below which two vectors count as parallel

SOURCE, CENTRE, U, V = range(4)  # the order of a view's vectors; a parallel beam has its direction at SOURCE


@dataclass(frozen=True, eq=False)
class Views:
    """The views of a cone or parallel beam. Projections are indexed [view, row, column].

    `vectors[view]` holds four 3-vectors: the source (or the rays' direction), the detector's
    centre, and the steps to the next column and row. A 2D scan has one row, in the plane z = 0.
    `radius` bends the columns of each view round a cylinder that is concave towards the source.
    """

    vectors: np.ndarray
    rows: int
    cols: int
    cone: bool
    radius: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name, shape in (("vectors", (-1, 4, 3)), ("radius", (-1,))):
            if getattr(self, name) is not None:
                frozen = np.array(getattr(self, name), np.float64, order="C").reshape(shape)
                frozen.flags.writeable = False
                object.__setattr__(self, name, frozen)

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, index: slice | np.ndarray) -> Views:
        return replace(self, vectors=self.vectors[index], radius=None if self.radius is None else self.radius[index])

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Views)
            and (self.shape, self.cone) == (other.shape, other.cone)
            and np.array_equal(self.vectors, other.vectors)
            and np.array_equal(np.asarray(self.radius), np.asarray(other.radius))
        )

    def __repr__(self) -> str:
        beam = "cone" if self.cone else "parallel"
        return (
            f"Views({len(self)} {beam} views of {self.rows} x {self.cols}{'' if self.radius is None else ', curved'})"
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), self.rows, self.cols

    @property
    def source(self) -> np.ndarray:
        """(views, 3) positions, in a cone beam."""
        assert self.cone
        return self.vectors[:, SOURCE]

    @property
    def centre(self) -> np.ndarray:
        """(views, 3) positions of the detector's centre."""
        return self.vectors[:, CENTRE]

    @property
    def u(self) -> np.ndarray:
        """(views, 3) steps to the next column."""
        return self.vectors[:, U]

    @property
    def v(self) -> np.ndarray:
        """(views, 3) steps to the next row."""
        return self.vectors[:, V]

    @property
    def pitch(self) -> np.ndarray:
        """(views, 2) lengths of `u` and `v`."""
        return np.linalg.norm(self.vectors[:, [U, V]], axis=-1)

    @property
    def anchor(self) -> np.ndarray:
        """(views, 3) points that the central rays start from: the source, or a parallel beam's detector."""
        return self.source if self.cone else self.centre

    @property
    def is_position(self) -> np.ndarray:
        """(4, 1) ones at the vectors that a translation moves, and zeros at the directions."""
        return np.array([self.cone, 1, 0, 0])[:, None]

    def with_vectors(self, vectors: np.ndarray) -> Views:
        return replace(self, vectors=vectors)

    def with_detector(
        self, centre: np.ndarray | None = None, u: np.ndarray | None = None, v: np.ndarray | None = None, **size: int
    ) -> Views:
        """These views with some of the detector's vectors, or its `rows` and `cols`, replaced."""
        vectors = self.vectors.copy()
        for index, part in ((CENTRE, centre), (U, u), (V, v)):
            if part is not None:
                vectors[:, index] = part
        return Views(vectors, size.get("rows", self.rows), size.get("cols", self.cols), self.cone, self.radius)

    def with_images_shifted(self, shifts: np.ndarray) -> Views:
        """The detectors moved so that their images move by (views, 2) columns and rows."""
        return self.with_detector(centre=self.centre - shifts[:, :1] * self.u - shifts[:, 1:] * self.v)

    def centred_on(self, col: float, row: float) -> Views:
        """The same surface, with its centre at this pixel, which is counted from the present one."""
        u = self.u
        if self.radius is not None:
            pitch = self.pitch[:, :1]
            arc = col * pitch / self.radius[:, None]
            u = np.cos(arc) * u - np.sin(arc) * pitch * self.normal
        return self.with_detector(centre=self.columns(np.array([col]))[:, 0] + row * self.v, u=u)

    def cropped(self, rows: range, cols: range, binning: int = 1) -> Views:
        """Those pixels, in blocks of `binning` along each side that has several. They may lie off the detector."""
        down = binning if self.rows > 1 else 1
        counts = len(cols) // binning, len(rows) // down
        moved = self.centred_on(
            cols.start + (counts[0] * binning - self.cols) / 2, rows.start + (counts[1] * down - self.rows) / 2
        )
        return moved.with_detector(u=binning * moved.u, v=down * moved.v, rows=counts[1], cols=counts[0])

    def translated(self, shifts: np.ndarray) -> Views:
        """Source and detector moved by one shift, or one per view."""
        return self.with_vectors(self.vectors + self.is_position * np.reshape(shifts, (-1, 1, 3)))

    def rotated(self, rotations: np.ndarray, pivots: np.ndarray) -> Views:
        """Source and detector turned by a rotation vector about a pivot: one of each, or one per view."""
        centred_on_pivots = self.translated(-pivots)
        return self.with_vectors(rotate(centred_on_pivots.vectors, rotations)).translated(pivots)

    def transposed(self) -> Views:
        """The same rays, with rows and columns exchanged."""
        return self.with_detector(u=self.v, v=self.u, rows=self.cols, cols=self.rows)

    def checked(self, name: str) -> Views:
        """These views, if every one has a ray for each pixel; else an error that blames `name`."""
        if not len(self):
            raise ValueError(f"{name} has no views")
        if self.rows * self.cols > _MOST_PIXELS:
            raise ValueError(f"{name} has {self.rows} x {self.cols} pixels per view, past the limit of {_MOST_PIXELS}")
        if not np.isfinite(self.vectors).all():
            raise ValueError(f"{name} contains NaN or infinity")
        beam = self.beam
        area = np.cross(self.u, self.v)
        length_beam = np.linalg.norm(beam, axis=1)
        length_area = np.linalg.norm(area, axis=1)
        faults = {
            "a degenerate detector (a pixel step is zero, or the two are parallel)": (
                length_area <= _FLAT * self.pitch.prod(axis=1)
            ),
            "its source at the detector's centre" if self.cone else "a zero direction": length_beam < 1e-30,
            "a degenerate detector (the rays lie in its plane)": (
                np.abs(np.sum(area * beam, axis=1)) <= _FLAT * length_area * length_beam
            ),
        }
        if self.radius is not None:
            faults["a detector radius that is not positive"] = ~(self.radius > 0)
        for fault, views in faults.items():
            if views.any():
                raise ValueError(f"{name}: view {np.argmax(views)} has {fault}")
        return self

    @property
    def beam(self) -> np.ndarray:
        """The direction of each view's ray through the detector's centre, at any length."""
        return self.centre - self.source if self.cone else self.vectors[:, SOURCE]

    @cached_property
    def normal(self) -> np.ndarray:
        """The unit normal of each detector, on the side that the beam leaves by."""
        normal = np.cross(self.u, self.v)
        return normal * (np.sign(np.sum(normal * self.beam, axis=1)) / np.linalg.norm(normal, axis=1))[:, None]

    def columns(self, cols: np.ndarray | None = None) -> np.ndarray:
        """(views, columns, 3) points of the middle row; `cols` are counted from the centre."""
        cols = centred(self.cols) if cols is None else cols
        centre = self.centre[:, None]
        u = self.u[:, None]
        if self.radius is None:
            return centre + cols[:, None] * u
        radius = self.radius[:, None, None]
        pitch = np.linalg.norm(u, axis=-1, keepdims=True)
        arc = cols[:, None] * pitch / radius
        return centre + radius * (np.sin(arc) * u / pitch - 2 * np.sin(arc / 2) ** 2 * self.normal[:, None])

    def rays(self, rows: np.ndarray | None = None, cols: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Intercepts and directions, (views, rows, columns, 3): from the source to the pixel in a cone beam."""
        rows = centred(self.rows) if rows is None else rows
        pixels = self.columns(cols)[:, None] + rows[:, None, None] * self.v[:, None, None]
        first = np.broadcast_to(self.vectors[:, None, None, SOURCE], pixels.shape).copy()
        return (first, pixels - first) if self.cone else (pixels, first)

    def matrices(self) -> np.ndarray:
        """(views, 3, 4) maps from (x, y, z, 1) to (w column, w row, w) on a flat detector.

        Pixels are counted from the centre, and 1 / w is the magnification.
        """
        frame = np.linalg.inv(np.stack([self.u, self.v, self.beam], axis=-1))
        matrices = np.concatenate([frame, -frame @ self.anchor[..., None]], axis=-1)
        if not self.cone:
            matrices[:, 2] = (0, 0, 0, 1)
        return matrices

    def locate(self, points: np.ndarray) -> np.ndarray:
        """(views, points, 2) column and row at which each point appears, counted from the centre."""
        matrices = self.matrices()
        mapped = points @ matrices[..., :3].transpose(0, 2, 1) + matrices[:, None, :, 3]
        flat = mapped[..., :2] / mapped[..., 2:]
        return flat if self.radius is None else self._bend(flat)

    def _bend(self, flat: np.ndarray) -> np.ndarray:
        """Follow the rays through places on the tangent plane back to the cylinder."""
        assert self.radius is not None
        pitch, height = self.pitch.T[..., None]
        radius = self.radius[:, None]
        axes = (self.u / pitch, self.v / height, self.normal)
        across, up, along = (np.sum(-self.beam * axis, axis=1)[:, None] for axis in axes)
        # In the plane across the cylinder's axis, with that axis at the origin.
        start = (across, along + radius)
        slope = (flat[..., 0] * pitch - across, -along)
        a = slope[0] ** 2 + slope[1] ** 2
        b = start[0] * slope[0] + start[1] * slope[1]
        t = (np.sqrt(np.maximum(b**2 - a * (start[0] ** 2 + start[1] ** 2 - radius**2), 0)) - b) / a
        arc = np.arctan2(start[0] + t * slope[0], start[1] + t * slope[1])
        return np.stack([arc * radius / pitch, up / height * (1 - t) + t * flat[..., 1]], axis=-1)


def locate(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(..., 2) columns and rows from the centre, of points under the views' matrices that they broadcast with."""
    mapped = np.einsum("...ij,...j->...i", matrices[..., :3], points) + matrices[..., 3]
    return mapped[..., :2] / mapped[..., 2:]


def rotate(vectors: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """(views, n, 3) vectors under one rotation vector, or one per view."""
    return vectors @ Rotation.from_rotvec(rotations.reshape(-1, 3)).as_matrix().transpose(0, 2, 1)


def centred(count: int) -> np.ndarray:
    """Pixel numbers counted from the middle."""
    return np.arange(count) - (count - 1) / 2
