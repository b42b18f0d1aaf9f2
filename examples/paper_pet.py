"""A PET ring of 8 blocks, each displaced by 2 pixels, calibrated from a sample of its lines of response."""

import numpy as np
from matplotlib.figure import Figure
from paper_setup import EFFORT, parse, show
from scipy.sparse.linalg import LinearOperator, lsqr

import geograd
from geograd.simulation import simulate_pet

args = parse(
    __doc__, 128, 128, lines={"type": int, "default": 1_000_000}, seed={"type": int, "default": 0}, effort=EFFORT
)
pet = simulate_pet(args.size, args.lines, displacement=2, seed=args.seed)


def reconstruct(elements):
    """The middle slice, by least squares on voxels twice as large, which a sample of the lines can still fill."""
    starts = elements[pet.pairs[:, 0]]
    directions = elements[pet.pairs[:, 1]] - starts
    coarse = geograd.Grid(np.array([1, 2, 2]) * (args.size // 4), spacing=2)
    operator = LinearOperator(
        (len(pet.values), np.prod(coarse.shape)),
        lambda volume: geograd.project(volume.reshape(coarse.shape), starts, directions, basis="linear", grid=coarse),
        lambda data: geograd.backproject(data, starts, directions, basis="linear", grid=coarse).ravel(),
        dtype=np.float32,
    )
    return lsqr(operator, pet.values, iter_lim=20)[0].reshape(coarse.shape)[args.size // 8]


result = geograd.calibrate_modules(pet.values, pet.pairs, pet.elements, pet.modules, grid=pet.grid, effort=args.effort)
print(result)
before = pet.position_error(pet.elements)
after = pet.position_error(result.elements)
print(f"Elements are {before:.2f} pixels from their true places before, and {after:.3f} after")

figure = Figure(figsize=(9, 3.2), layout="constrained")
blurred = reconstruct(pet.elements)
sharp = reconstruct(result.elements)
truth = pet.true_volume[args.size // 2]
images = {"truth": truth, f"nominal: {before:.2f} pixels": blurred, f"calibrated: {after:.3f} pixels": sharp}
for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    show(axes, image, title, truth.max())
figure.savefig(args.out)
