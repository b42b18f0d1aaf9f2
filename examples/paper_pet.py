"""A PET ring of 8 blocks, each displaced by 2 pixels, calibrated from a sample of its lines of response."""

import numpy as np
from matplotlib.figure import Figure
from paper_setup import parse, show
from scipy.sparse.linalg import LinearOperator, lsqr

import geograd
from geograd.simulation import Phantom, lines_of_response, pet_ring, position_error

args = parse(__doc__, 128, 128, lines={"type": int, "default": 1_000_000}, seed={"type": int, "default": 0})
rng, grid = np.random.default_rng(args.seed), geograd.Grid((args.size,) * 3)
nominal, modules = pet_ring(radius=args.size / 2, side=args.size // 2)
actual = nominal + rng.normal(0, 2, (8, 3))[modules]
pairs, phantom = (
    lines_of_response(modules, args.lines, rng),
    Phantom.random(rng, args.size * np.array([0.3, 0.22, 0.15])),
)


def rays(elements):
    return elements[pairs[:, 0]], elements[pairs[:, 1]] - elements[pairs[:, 0]]


def reconstruct(elements):
    """Least squares on voxels twice as large, which a sample of the lines can still fill."""
    lines, coarse = rays(elements), geograd.Grid(np.array([1, 2, 2]) * (args.size // 4), spacing=2)
    operator = LinearOperator(
        (len(values), np.prod(coarse.shape)),
        lambda volume: geograd.project(volume.reshape(coarse.shape), *lines, basis="linear", grid=coarse),
        lambda data: geograd.backproject(data, *lines, basis="linear", grid=coarse).ravel(),
        dtype=np.float32,
    )
    return lsqr(operator, values, iter_lim=20)[0].reshape(coarse.shape)[args.size // 8], coarse


values = phantom.integrals(*rays(actual))
result = geograd.calibrate_modules(values, pairs, nominal, modules, grid=grid, effort=args.effort)
print(result)
before, after = position_error(nominal, actual), position_error(result.elements, actual)
print(f"Elements are {before:.2f} pixels from their true places before, and {after:.3f} after")

figure = Figure(figsize=(9, 3.2), layout="constrained")
(blurred, coarse), (sharp, _) = reconstruct(nominal), reconstruct(result.elements)
truth = phantom.values(coarse)[args.size // 8]
images = {"truth": truth, f"nominal: {before:.2f} pixels": blurred, f"calibrated: {after:.3f} pixels": sharp}
for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
    show(axes, image, title, truth.max())
figure.savefig(args.out)
