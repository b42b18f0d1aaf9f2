"""The adjoint's total work, in processor seconds, as more threads share it. It needs no more cores than you have."""

import os
import time

import numpy as np
from kernels import cone
from machine import describe

from geograd.adapters import astra

THREADS = (2, 16, 64)


def work(basis, threads):
    os.environ["GEOGRAD_THREADS"] = str(threads)
    projections = np.ones((192, 32, 192), "f4")
    vol_geom = dict.fromkeys(["GridColCount", "GridRowCount", "GridSliceCount"], 128)
    start = time.process_time()
    astra.backproject(projections, cone(32), vol_geom, basis=basis, device="cpu")
    return time.process_time() - start


if __name__ == "__main__":
    print(describe())
    for basis in ("voxel", "linear", "quadratic"):
        seconds = np.min([[work(basis, threads) for threads in THREADS] for _ in range(3)], axis=0)
        print(
            f"{basis:10}",
            *(f"{n} threads: {t:.2f} s ({t / seconds[0]:.2f})" for n, t in zip(THREADS, seconds, strict=True)),
        )
