"""A PET ring whose blocks are displaced, and a sample of its lines of response."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from geograd.arrays import finite_host, positive_count, positive_number, require_shape
from geograd.geometry import Grid
from geograd.geometry.views import centred
from geograd.simulation.accuracy import position_error
from geograd.simulation.phantoms import Phantom
from geograd.simulation.seeds import Seed, generator

_BLOCKS = 8  # as in the paper's ring
_BODY = (0.3, 0.22, 0.15)  # radii, in diameters of the ring: within what lines between distant blocks cover
_SMALLEST = 4  # voxels across, at which a block has 2 x 2 elements


@dataclass(frozen=True, eq=False)
class SimulatedPet:
    """What `simulate_pet` returns: the arguments of `geograd.calibrate_modules`, and the truth. Lengths are in voxels.

    Attributes
    ----------
    values : ndarray, shape (lines,)
        Integrals of the activity between the true elements.
    pairs : ndarray of int, shape (lines, 2)
        The two elements that each line joins.
    elements, true_elements : ndarray, shape (n, 3)
        Where the elements should be, and where they are, as (x, y, z).
    modules : ndarray of int, shape (n,)
        Each element's block, from 0 to 7.
    grid : geograd.Grid
        A cube of unit voxels, as wide as the ring.

    Examples
    --------
    >>> from geograd.simulation import simulate_pet
    >>> pet = simulate_pet(16, 500)
    >>> pet.true_volume.shape
    (16, 16, 16)
    >>> round(pet.position_error(pet.true_elements + 5), 3)  # no data can show a move of the whole ring
    0.0
    """

    values: np.ndarray
    pairs: np.ndarray
    elements: np.ndarray
    modules: np.ndarray
    grid: Grid
    true_elements: np.ndarray
    _phantom: Phantom = field(repr=False)

    @cached_property
    def true_volume(self) -> np.ndarray:
        """The activity as float32 voxel values on `grid`, [z, y, x], computed on first use."""
        return self._phantom.values(self.grid)

    def position_error(self, elements: ArrayLike) -> float:
        """Measure how far elements are from their true places.

        Parameters
        ----------
        elements : array_like, shape (n, 3)
            Such as a calibration's `elements`.

        Returns
        -------
        float
            The RMS distance in voxels, after the best rigid motion of the whole ring.

        Raises
        ------
        ValueError
            If `elements` has another shape, or is not finite.
        """
        found = finite_host("elements", elements)
        require_shape("elements", found, self.true_elements.shape, "the shape of the ring's")
        return position_error(found, self.true_elements)


def simulate_pet(size: int, lines: int, *, displacement: float = 2.0, seed: Seed = 0) -> SimulatedPet:
    """Simulate, without noise, a PET ring about z whose 8 square blocks are each shifted at random.

    Parameters
    ----------
    size : int
        The ring's diameter in voxels, at least 4. A block has `size // 2` elements along each side.
    lines : int
        How many random lines of response to keep. There are fewer if the ring is too small to give so many.
    displacement : float, optional
        The standard deviation of each block's shift along each axis, in voxels.
    seed : int, numpy.random.Generator or None, optional
        For the shifts, the lines and the activity, as for `numpy.random.default_rng`.

    Returns
    -------
    SimulatedPet
        With `values`, `pairs`, `elements`, `modules` and `grid` for `geograd.calibrate_modules`, and
        `true_elements`, `true_volume` and `position_error` to judge its result.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> from geograd.simulation import simulate_pet
    >>> pet = simulate_pet(16, 500, displacement=0.5)
    >>> pet.values.shape, pet.pairs.shape, pet.elements.shape
    ((500,), (500, 2), (512, 3))
    >>> 0.1 < pet.position_error(pet.elements) < 2
    True
    """
    size = positive_count("size", size)
    if size < _SMALLEST:
        raise ValueError(f"size must be at least {_SMALLEST}, not {size}")
    lines = positive_count("lines", lines)
    displacement = positive_number("displacement", displacement)
    rng = generator(seed)
    nominal, modules = pet_ring(radius=size / 2, side=size // 2)
    true = nominal + rng.normal(0, displacement, (_BLOCKS, 3))[modules]
    pairs = lines_of_response(modules, lines, rng)
    phantom = Phantom.random(rng, size * np.array(_BODY))
    values = phantom.integrals(true[pairs[:, 0]], true[pairs[:, 1]] - true[pairs[:, 0]])
    return SimulatedPet(values, pairs, nominal, modules, Grid((size,) * 3), true, phantom)


def pet_ring(radius: float, side: int, blocks: int = _BLOCKS, planar: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Square blocks of `side` x `side` elements that close a ring about z: the elements, and each one's block."""
    steps = centred(side) * 2 * radius * np.tan(np.pi / blocks) / side
    block = np.stack(np.meshgrid([radius], steps, [0.0] if planar else steps, indexing="ij"), axis=-1).reshape(-1, 3)
    turns = Rotation.from_euler("z", 2 * np.pi * np.arange(blocks)[:, None] / blocks).as_matrix()
    return (block @ turns.transpose(0, 2, 1)).reshape(-1, 3), np.repeat(np.arange(blocks), len(block))


def lines_of_response(modules: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` random pairs of elements whose blocks are not neighbours in the ring, in order."""
    pairs = np.unique(np.sort(rng.integers(len(modules), size=(2 * count, 2))), axis=0)
    blocks = modules.max() + 1
    apart = np.diff(modules[pairs])[:, 0]
    pairs = pairs[np.minimum(apart, blocks - apart) > 1]
    return pairs[np.sort(rng.permutation(len(pairs))[:count])]
