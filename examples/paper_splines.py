"""Voxels against quadratic splines in a parallel beam: the geometry error, and the loss as one view shifts.

As in the paper, Adam fits the volume and the detector's shifts together. Needs PyTorch.
"""

import numpy as np
import torch
from matplotlib.figure import Figure
from paper_setup import parse, show

from geograd import to_coefficients, to_values
from geograd.adapters.astra import fdk, project
from geograd.adapters.torch import project_views
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan

args = parse(
    __doc__,
    50,
    500,
    jitter={"type": float, "default": 5, "help": "in pixels, across the axis"},
    slices={"type": int, "default": 4, "help": "about the middle; the paper has 500"},
    steps={"type": int, "default": 300, "help": "of Adam"},
)
rng = np.random.default_rng(0)
count = args.size * 9 // 5
proj_geom, _ = circular_geometry(count, args.slices, count, cone=False, arc=np.pi)
vol_geom = {"GridColCount": args.size, "GridRowCount": args.size, "GridSliceCount": args.slices}
phantom = random_ellipsoids(args.size * np.array([0.46, 0.38, 0.36]), inclusions=60, seed=rng)
# Level rays never cross from one slice to the next, so voxels would have no gradient for a vertical shift.
misalignment = {"detector_shift": np.outer(rng.normal(0, args.jitter, count), (1, 0))}
scan = simulate_scan(proj_geom, vol_geom, misalignment, phantom=phantom)
truth = scan.true_volume
middle = args.slices // 2


def with_adam(basis):
    """The geometry, and the volume's values."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    measured = torch.tensor(scan.projections, device=device)
    nominal = torch.tensor(proj_geom["Vectors"])
    start = fdk(scan.projections, proj_geom, vol_geom, filter="hann")
    volume = torch.tensor(start, device=device, requires_grad=True)
    shifts = torch.zeros((count, 1), dtype=torch.float64, requires_grad=True)  # in pixels

    def vectors():
        return torch.cat([nominal[:, :3], nominal[:, 3:6] + shifts * nominal[:, 6:9], nominal[:, 6:]], dim=1)

    optimizer = torch.optim.Adam([{"params": [volume], "lr": 0.02 * start.max()}, {"params": [shifts], "lr": 0.3}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for _ in range(args.steps):
        optimizer.zero_grad()
        (project_views(volume, vectors(), proj_geom, vol_geom, basis=basis) - measured).square().sum().backward()
        optimizer.step()
        schedule.step()
    return proj_geom | {"Vectors": vectors().detach().numpy()}, to_values(volume.detach().cpu().numpy(), basis)


# The first view, and copies of it whose detectors slide along their rows.
first = proj_geom["Vectors"][:1]
first_view = simulate_scan(proj_geom | {"Vectors": first}, vol_geom, phantom=phantom).projections
slides = np.linspace(-2, 2, 161)
copies = np.repeat(first, len(slides), axis=0)
copies[:, 3:6] += slides[:, None] * copies[:, 6:9]
sliding = proj_geom | {"Vectors": copies}

figure = Figure(figsize=(10, 3.3), layout="constrained")
*pictures, landscape = figure.subplots(1, 3, width_ratios=(1, 1, 1.6))
for axes, basis in zip(pictures, ("voxel", "quadratic"), strict=True):
    found, values = with_adam(basis)
    error = scan.geometry_error(found)
    print(f"{basis:10} geometry error {error:.4f} pixels", flush=True)
    show(axes, values[middle], f"{basis}: {error:.3f} pixels", truth[middle].max())
    # At angle zero the rays run along the grid, where a voxel volume does not change until they cross a face.
    residual = project(to_coefficients(truth, basis), sliding, vol_geom, basis=basis) - first_view
    landscape.plot(slides, 0.5 * np.sum(residual**2, axis=(0, 2)), label=basis)
landscape.set(xlabel="shift error (pixels)", ylabel="loss")
landscape.legend(frameon=False)
figure.savefig(args.out)
