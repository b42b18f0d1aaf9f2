"""Voxels against quadratic splines in a parallel beam: the geometry error, and the loss as one view shifts."""

import numpy as np
from matplotlib.figure import Figure
from paper_setup import fastest_place, parse, show

from geograd import Grid, to_coefficients
from geograd.adapters.astra import calibrate, project
from geograd.adapters.astra.conventions import read_views, write_grid, write_views
from geograd.simulation import Phantom, circular_scan, geometry_error, misaligned

args = parse(__doc__, 50, 500, jitter={"type": float, "default": 5, "help": "in pixels"})
rng, count = np.random.default_rng(0), args.size * 9 // 5
views, grid = circular_scan((count,) * 3, cone=False, arc=np.pi)[0], Grid((args.size,) * 3)
phantom, vol_geom = Phantom.random(rng, args.size * np.array([0.46, 0.38, 0.36]), inclusions=60), write_grid(grid)
actual = misaligned(views, detector_shift=rng.normal(0, args.jitter, (count, 2)))
projections, truth = phantom.scan(actual, fastest_place()).swapaxes(0, 1), phantom.values(grid)

figure = Figure(figsize=(10, 3.3), layout="constrained")
*pictures, landscape = figure.subplots(1, 3, width_ratios=(1, 1, 1.6))
shifts = np.linspace(-2, 2, 161)
sliding = write_views(misaligned(views[np.zeros(len(shifts), int)], detector_shift=np.outer(shifts, [1, 0])), 3)
first_view = phantom.scan(views[:1]).swapaxes(0, 1)
for axes, basis in zip(pictures, ("voxel", "quadratic"), strict=True):
    result = calibrate(
        projections, write_views(views, 3), vol_geom, free=["detector_shift"], basis=basis, effort=args.effort
    )
    error = geometry_error(read_views(result.proj_geom)[0], actual, phantom)
    print(f"{basis:10} geometry error {error:.4f} pixels")
    show(axes, result.volume[args.size // 2], f"{basis}: {error:.3f} pixels", truth[args.size // 2].max())
    # At angle zero the rays run along the grid, where a voxel volume does not change until they cross a face.
    residual = project(to_coefficients(truth, basis), sliding, vol_geom, basis=basis) - first_view
    landscape.plot(shifts, 0.5 * np.sum(residual**2, axis=(0, 2)), label=basis)
landscape.set(xlabel="shift error (pixels)", ylabel="loss")
landscape.legend(frameon=False)
figure.savefig(args.out)
