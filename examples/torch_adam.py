"""The paper's joint optimization of volume and geometry with Adam, beside `calibrate` on the same scan."""

import argparse
import time

import numpy as np
import torch

from geograd.adapters.astra import calibrate, fdk
from geograd.adapters.astra.conventions import read_views, write_grid, write_views
from geograd.adapters.torch import project_views
from geograd.simulation import Phantom, circular_scan, geometry_error, misaligned, with_noise

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=48, help="columns of the detector")
parser.add_argument("--steps", type=int, default=200)
args = parser.parse_args()

rng, (views, grid) = np.random.default_rng(0), circular_scan((args.size * 5 // 4, args.size * 5 // 6, args.size))
actual = misaligned(views, detector_shift=rng.normal(0, 2, (len(views), 2)))
phantom = Phantom.random(rng, args.size * np.array([0.35, 0.3, 0.27]))
projections = with_noise(phantom.scan(actual), rng).swapaxes(0, 1)
proj_geom, vol_geom = write_views(views, 3), write_grid(grid)


def with_adam():
    device = "cuda" if torch.cuda.is_available() else "cpu"
    measured, nominal = torch.tensor(projections, device=device), torch.tensor(proj_geom["Vectors"]).reshape(-1, 4, 3)
    volume = torch.tensor(fdk(projections, proj_geom, vol_geom, filter="hann"), device=device, requires_grad=True)
    shifts = torch.zeros((len(views), 1, 2), dtype=torch.float64, requires_grad=True)  # in pixels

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
    found, seconds = read_views(method())[0], time.perf_counter() - start
    print(f"{name:10} {geometry_error(found, actual, phantom):.3f} pixels in {seconds:.1f} s")
