"""The paper's joint optimization of volume and geometry with Adam, beside `calibrate` on the same scan."""

import argparse
import time

import numpy as np
import torch

from geograd.adapters.astra import calibrate, fdk
from geograd.adapters.torch import project_views
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=48, help="columns of the detector")
parser.add_argument("--steps", type=int, default=200)
args = parser.parse_args()

rng = np.random.default_rng(0)
views = args.size * 5 // 4
proj_geom, vol_geom = circular_geometry(views, args.size * 5 // 6, args.size)
misalignment = {"detector_shift": rng.normal(0, 2, (views, 2))}
phantom = random_ellipsoids(args.size * np.array([0.35, 0.3, 0.27]), seed=rng)
scan = simulate_scan(proj_geom, vol_geom, misalignment, phantom=phantom, photons=1e5, seed=rng)
projections = scan.projections


def with_adam():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    measured = torch.tensor(projections, device=device)
    nominal = torch.tensor(proj_geom["Vectors"]).reshape(-1, 4, 3)
    volume = torch.tensor(fdk(projections, proj_geom, vol_geom, filter="hann"), device=device, requires_grad=True)
    shifts = torch.zeros((views, 1, 2), dtype=torch.float64, requires_grad=True)  # in pixels

    def vectors():
        centre = nominal[:, 1:2] + shifts @ nominal[:, 2:]
        return torch.cat([nominal[:, :1], centre, nominal[:, 2:]], dim=1).reshape(-1, 12)

    optimizer = torch.optim.Adam([{"params": [volume], "lr": 0.1 / args.size}, {"params": [shifts], "lr": 0.1}])
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
    for _ in range(args.steps):
        optimizer.zero_grad()
        modelled = project_views(volume, vectors(), proj_geom, vol_geom, basis="quadratic")
        (modelled - measured).square().sum().backward()
        optimizer.step()
        schedule.step()
    return proj_geom | {"Vectors": vectors().detach().numpy()}


methods = {
    "nominal": lambda: proj_geom,
    "Adam": with_adam,
    "calibrate": lambda: calibrate(projections, proj_geom, vol_geom, free=["detector_shift"]).proj_geom,
}
for name, method in methods.items():
    start = time.perf_counter()
    found = method()
    seconds = time.perf_counter() - start
    print(f"{name:10} {scan.geometry_error(found):.3f} pixels in {seconds:.1f} s")
