"""Made things, which have flat faces, repeats and near symmetries where a rock has grains."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from geograd.arrays import positive_number
from geograd.simulation.phantoms import BOX, CYLINDER, ELLIPSOID, Phantom
from geograd.simulation.seeds import Seed, generator

# A solid's shape, density, centre, half sides and rotation vector. Lengths are in the part's radius.
Solid = tuple[int, float, ArrayLike, ArrayLike, ArrayLike]
_UPRIGHT = (0, 0, 0)


def _flange(rng: np.random.Generator) -> Iterator[Solid]:
    yield BOX, 1, (0, 0, -0.2), (0.7, 0.55, 0.15), _UPRIGHT
    yield CYLINDER, 1, (0.1, 0, 0.25), (0.35, 0.35, 0.3), _UPRIGHT
    yield CYLINDER, -1, (0.1, 0, 0.1), (0.2, 0.2, 0.45), _UPRIGHT
    for x, y in itertools.product((-0.55, 0.55), (-0.4, 0.4)):
        yield CYLINDER, -1, (x, y, -0.2), (0.08, 0.08, 0.15), _UPRIGHT


def _impeller(rng: np.random.Generator) -> Iterator[Solid]:
    yield CYLINDER, 1, (0, 0, 0), (0.55, 0.55, 0.3), _UPRIGHT
    yield CYLINDER, -1, (0, 0, 0), (0.15, 0.15, 0.3), _UPRIGHT
    for angle in np.linspace(0, 2 * np.pi, rng.integers(7, 16), endpoint=False):
        yield BOX, 1, (0.75 * np.cos(angle), 0.75 * np.sin(angle), 0), (0.2, 0.04, 0.25), (0, 0, angle)


def _battery(rng: np.random.Generator) -> Iterator[Solid]:
    for layer, radius in enumerate(np.linspace(0.95, 0.2, 9)):
        yield (
            CYLINDER,
            (1, -0.6, 0.6)[layer and 2 - layer % 2],
            (*rng.normal(0, 0.006, 2), 0),
            (radius, radius, 5),
            _UPRIGHT,
        )
    yield BOX, 1.5, (0.5, 0, 0), (0.03, 0.08, 5), _UPRIGHT


def _scaffold(rng: np.random.Generator) -> Iterator[Solid]:
    for first, second in itertools.product((-0.45, 0, 0.45), repeat=2):
        for axis in range(3):
            half = np.where(np.arange(3) == axis, 0.6, rng.uniform(0.04, 0.05))
            yield BOX, 2, np.roll((0, first, second), axis), half, _UPRIGHT


# With the degrees by which each leans on its mount.
PARTS: dict[str, tuple[Callable[[np.random.Generator], Iterator[Solid]], float]] = {
    "flange": (_flange, 15),
    "impeller": (_impeller, 2),
    "battery": (_battery, 1),
    "scaffold": (_scaffold, 3),
}


def made_part(name: str, radius: float, *, seed: Seed = 0) -> Phantom:
    """Make an object for `simulate_scan`: a manufactured part, mounted a little askew.

    Its line integrals reach two to four, whatever its size.

    Parameters
    ----------
    name : {"flange", "impeller", "battery", "scaffold"}
        A milled block with bores; a hub with vanes; long, nearly concentric layers; or struts that repeat.
    radius : float
        About the axis, within which it stays, in the geometry's unit of length.
    seed : int, numpy.random.Generator or None, optional
        For its pose and small details, as for `numpy.random.default_rng`.

    Returns
    -------
    object
        To pass as `simulate_scan`'s `phantom`, for a 3D scan. Its attributes are not public.

    Raises
    ------
    ValueError
        If `name` is unknown, or `radius` or `seed` is out of range.

    Examples
    --------
    >>> from geograd.simulation import circular_geometry, made_part, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(10, 24, 32), phantom=made_part("flange", 12), beam="realistic")
    >>> scan.projections.shape
    (24, 10, 32)
    """
    if not isinstance(name, str) or name not in PARTS:
        raise ValueError(f"name must be one of {', '.join(PARTS)}, not {name!r}")
    radius = positive_number("radius", radius)
    rng = generator(seed)
    build, lean = PARTS[name]
    # Points of no density, by which a geometry is judged all over the part.
    marks = [(ELLIPSOID, 0, corner, (1e-3,) * 3, _UPRIGHT) for corner in itertools.product((-0.5, 0.5), repeat=3)]
    shapes, densities, centres, halves, turns = map(np.array, zip(*build(rng), *marks, strict=True))
    mount = Rotation.from_euler("zyz", [rng.uniform(0, 360), lean, rng.uniform(0, 360)], degrees=True)
    to_unit = (mount * Rotation.from_rotvec(turns)).inv().as_matrix() / (radius * halves[:, :, None])
    centres = radius * (mount.apply(centres) + np.append(rng.uniform(-0.03, 0.03, 2), 0))
    return Phantom(centres, to_unit, 2 * densities / radius, shapes)
