"""The error and the processor time of finding the axis, beside whichever of LEAP, Nabu and Algotom are installed.

Cone beams have a roll too. Each peer gets the scans that it is made for.
"""

import argparse
import time
import warnings
from importlib import import_module
from importlib.util import find_spec

import numpy as np
from families import draw
from machine import describe

from geograd.simulation import misaligned

CONE, HALF_TURN = "cone", "parallel half turn"
SCANS = [
    *((family, CONE) for family in ("flange", "impeller", "battery", "scaffold", "grains")),
    ("flange", "short scan"),
    *((family, HALF_TURN) for family in ("flange", "scaffold", "grains")),
]
SINOGRAMS = 5


def geograd(trial):
    result = trial.calibrate(list(trial.truth))
    return lambda: f"{trial.error(result):.3f}" + " (unreliable)" * (not result.reliable)


def judged(trial, **values):
    return lambda: f"{trial.error_of(misaligned(trial.nominal, **values)):.3f}"


def leap(trial):
    count, rows, cols = trial.stack.shape
    views = trial.nominal
    step = np.degrees(np.arccos(views.u[0] @ views.u[1] / (views.u[0] @ views.u[0])))
    detector = (
        count,
        rows,
        cols,
        *views.pitch[0, ::-1],
        (rows - 1) / 2,
        (cols - 1) / 2,
        np.float32(np.arange(count) * step),
    )
    model = import_module("leapctype").tomographicModels()
    model.set_gpu(-1)
    if views.cone:
        model.set_conebeam(*detector, np.linalg.norm(views.source[0]), np.linalg.norm(views.beam[0]))
    else:
        model.set_parallelbeam(*detector)
    model.find_centerCol(trial.stack)
    roll = {"detector_roll": np.radians(model.estimate_tilt(trial.stack))} if views.cone else {}
    return judged(trial, cor=model.get_centerCol() - (cols - 1) / 2, **roll)


def by_sinograms(trial, find_centre):
    """The median of a few, as these tools' manuals advise."""
    _, rows, cols = trial.stack.shape
    lines = np.linspace(0, rows - 1, SINOGRAMS + 2)[1:-1].astype(int)
    return judged(trial, cor=np.median([find_centre(trial.stack[:, row].copy()) for row in lines]) - (cols - 1) / 2)


def algotom(trial):
    find = import_module("algotom.prep.calculation").find_center_vo
    return by_sinograms(trial, lambda sinogram: find(sinogram, step=0.05))


def nabu(trial):
    """From the first and the last view."""
    finder = import_module("nabu.estimation.cor").CenterOfRotation()
    shift = finder.find_shift(trial.stack[0], trial.stack[-1, :, ::-1], return_relative_to_middle=True)
    return judged(trial, cor=shift)


# With the module that each needs, and whether it takes a cone beam.
TOOLS = {
    "geograd": (geograd, "geograd", True),
    "LEAP": (leap, "leapctype", True),
    "Nabu": (nabu, "nabu", False),
    "Algotom": (algotom, "algotom", False),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=384, help="the detector's width, and the views in a turn")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    tools = {name: (find, takes_cone) for name, (find, module, takes_cone) in TOOLS.items() if find_spec(module)}
    print(describe())
    warmed = set()
    for number, (family, orbit) in enumerate(SCANS):
        spreads = {"cor": 8} | ({} if orbit == HALF_TURN else {"detector_roll": 1.5})
        count = round(args.size * (1 if orbit == CONE else 0.6))
        trial = draw(
            np.random.default_rng([args.seed, number]), family, orbit, spreads, args.size, args.size // 2, count
        )
        cells = [f"{family}, {orbit}: {trial.error_of(trial.nominal):.2f} px before"]
        for name, (find, takes_cone) in tools.items():
            if takes_cone or not trial.nominal.cone:
                if name not in warmed:  # imports and compilation are not timed
                    warmed.add(name)
                    find(trial)
                start = time.process_time()
                error = find(trial)
                seconds = time.process_time() - start
                cells.append(f"{name} {error()} px in {seconds:.2f} s")
        print(*cells, sep="; ", flush=True)


if __name__ == "__main__":
    main()
