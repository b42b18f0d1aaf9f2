"""The error of FDK and of `reconstruct --method cgls`, with the true geometry, on orbits that are not a circle."""

import argparse
import time

import numpy as np
from families import faulty_orbit
from machine import describe

from geograd.backends import CpuBackend
from geograd.geometry import Grid
from geograd.projector.whole_views import view_projector
from geograd.reconstruction.fdk import Fdk
from geograd.reconstruction.least_squares import LeastSquares
from geograd.simulation import Phantom, circular_scan


def scans(rng, size):
    """Each orbit's name, views, grid, and the radii of an object that suits it."""
    views = circular_scan((3 * size, size // 4, size), arc=8 * np.pi)[0]
    climb = np.outer(np.linspace(-0.5, 0.5, len(views)) * size, [0, 0, 1])
    yield "helix", views.translated(climb), Grid((size // 2, size, size)), (0.4, 0.35, 1.5)
    views = faulty_orbit(rng, (3 * size // 2, size, size), "laminography", {})[0]
    yield "laminography", views, Grid((size // 2, size, size)), (0.42, 0.38, 0.15)
    views = faulty_orbit(rng, (61, size, size), "tilt series", {})[0]
    yield "tilt series", views, Grid((size, size // 2, size)), (0.42, 0.15, 0.38)


def distance(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--iterations", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng, backend = np.random.default_rng(args.seed), CpuBackend()
    print(describe())
    for name, views, grid, radii in scans(rng, args.size):
        phantom = Phantom.random(rng, args.size * np.array(radii))
        stack, true = phantom.scan(views), phantom.values(grid)
        by_fdk = Fdk(stack, views, grid.centre_in_space, "ram-lak", True, backend)
        start = time.perf_counter()
        problem = LeastSquares(stack, views, grid, 1, backend)
        volume, misfit = problem.solve(args.iterations, lambda _: None)
        seconds = time.perf_counter() - start
        own = view_projector(views, problem.grid, 1, backend).project(by_fdk.volume(problem.grid))
        print(
            f"{name}: FDK is {distance(by_fdk.volume(grid), true):.1%} off, and its views {distance(own, stack):.1%};"
        )
        print(f"  CGLS is {distance(volume, true):.1%} off, and its views {misfit:.1%}, in {seconds:.0f} s")


if __name__ == "__main__":
    main()
