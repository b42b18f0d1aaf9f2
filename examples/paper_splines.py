"""Voxels against quadratic splines in a parallel beam: the geometry error, and the loss as one view shifts."""

import numpy as np
from matplotlib.figure import Figure
from paper_setup import cube, parse, show

from geograd import to_coefficients
from geograd.adapters.astra import calibrate, project
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan

args = parse(__doc__, 50, 500, jitter={"type": float, "default": 5, "help": "in pixels"})
rng = np.random.default_rng(0)
count = args.size * 9 // 5
proj_geom, _ = circular_geometry(count, count, count, cone=False, arc=np.pi)
vol_geom = cube(args.size)
phantom = random_ellipsoids(args.size * np.array([0.46, 0.38, 0.36]), inclusions=60, seed=rng)
scan = simulate_scan(proj_geom, vol_geom, {"detector_shift": rng.normal(0, args.jitter, (count, 2))}, phantom=phantom)
truth = scan.true_volume

# The first view, and copies of it whose detectors slide along their rows.
first = proj_geom["Vectors"][:1]
first_view = simulate_scan(proj_geom | {"Vectors": first}, vol_geom, phantom=phantom).projections
shifts = np.linspace(-2, 2, 161)
vectors = np.repeat(first, len(shifts), axis=0)
vectors[:, 3:6] += shifts[:, None] * vectors[:, 6:9]
sliding = proj_geom | {"Vectors": vectors}

figure = Figure(figsize=(10, 3.3), layout="constrained")
*pictures, landscape = figure.subplots(1, 3, width_ratios=(1, 1, 1.6))
for axes, basis in zip(pictures, ("voxel", "quadratic"), strict=True):
    result = calibrate(scan.projections, proj_geom, vol_geom, free=["detector_shift"], basis=basis, effort=args.effort)
    error = scan.geometry_error(result.proj_geom)
    print(f"{basis:10} geometry error {error:.4f} pixels")
    show(axes, result.volume[args.size // 2], f"{basis}: {error:.3f} pixels", truth[args.size // 2].max())
    # At angle zero the rays run along the grid, where a voxel volume does not change until they cross a face.
    residual = project(to_coefficients(truth, basis), sliding, vol_geom, basis=basis) - first_view
    landscape.plot(shifts, 0.5 * np.sum(residual**2, axis=(0, 2)), label=basis)
landscape.set(xlabel="shift error (pixels)", ylabel="loss")
landscape.legend(frameon=False)
figure.savefig(args.out)
