"""The pictures of the guide from symptom to remedy: a faulty scan's slice, before and after what mends it."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import median_filter

from geograd.adapters.astra import calibrate, fdk
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan

SIZE = 192
VIEWS = 360
PHANTOM = random_ellipsoids((0.42 * SIZE, 0.36 * SIZE), inclusions=30, seed=3)


def slice_scan(faults, **orbit):
    return simulate_scan(*circular_geometry(VIEWS, 1, SIZE, **orbit), faults, phantom=PHANTOM, photons=1e6)


def calibrated(scan, **options):
    result = calibrate(scan.projections, scan.proj_geom, scan.vol_geom, **options)
    print(result)
    return [fdk(scan.projections, geometry, scan.vol_geom) for geometry in (scan.proj_geom, result.proj_geom)]


def corrected(scan, spoiled, mended):
    """For a fault that is not geometry, where a calibration finds nothing to move."""
    print(calibrate(spoiled, scan.proj_geom, scan.vol_geom))
    return [fdk(projections, scan.proj_geom, scan.vol_geom) for projections in (spoiled, mended)]


def double_edges():
    return calibrated(slice_scan({"cor": 2.5}), free="cor")


def tuning_forks():
    return calibrated(slice_scan({"cor": 4}, cone=False, arc=np.pi), free="cor")


def blurred_ends():
    phantom = random_ellipsoids((40, 36, 62), inclusions=150, seed=1)
    scan = simulate_scan(*circular_geometry(160, 144, 112), {"detector_roll": np.radians(3)}, phantom=phantom)
    return [volume[:, 56] for volume in calibrated(scan, free=["cor", "detector_roll"])]


def streaks():
    shakes = np.random.default_rng(0).normal(0, 3, VIEWS)
    return calibrated(slice_scan({"detector_shift": shakes}), free=["cor", "detector_shift"])


def one_sided_tails():
    drift = np.linspace(-8, 8, VIEWS)
    return calibrated(slice_scan({"detector_shift": drift}), free=["cor", "detector_shift"], smooth=60)


def bright_ring():
    missing = SIZE // 2 - 28  # columns, on one side of the axis
    proj_geom, vol_geom = circular_geometry(VIEWS, 1, SIZE)
    narrow = circular_geometry(VIEWS, 1, SIZE - missing)[0]
    offset = simulate_scan(narrow, vol_geom, {"detector_offset": missing}).true_proj_geom
    scan = simulate_scan(offset, vol_geom, {"cor": 1.5}, phantom=PHANTOM, photons=1e6)
    # An FDK that knows nothing of the overlap takes the missing columns for air.
    unweighted = fdk(np.pad(scan.projections, [(0, 0), (missing, 0)]), proj_geom, vol_geom)
    return unweighted, calibrated(scan, free="cor")[1]


def smeared_rim():
    slips = np.random.default_rng(0).normal(0, np.radians(2), VIEWS)
    return calibrated(slice_scan({"angle": slips}), free=["cor", "angle"])


def rings():
    scan = slice_scan({})
    projections = scan.projections + 0.03 * np.random.default_rng(0).normal(size=SIZE) * (np.arange(SIZE) % 7 == 0)
    mean = projections.mean(axis=-2, keepdims=True)
    return corrected(scan, projections, projections - mean + median_filter(mean, 3, axes=[-1]))


def cupping():
    scan = slice_scan({})
    projections = (np.sqrt(1 + 2 * scan.projections) - 1).astype("f4")
    return corrected(scan, projections, projections + 0.5 * projections**2)


SYMPTOMS = {
    "double-edges": double_edges,
    "tuning-forks": tuning_forks,
    "blurred-ends": blurred_ends,
    "streaks": streaks,
    "one-sided-tails": one_sided_tails,
    "bright-ring": bright_ring,
    "smeared-rim": smeared_rim,
    "rings": rings,
    "cupping": cupping,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(SYMPTOMS)}; default: all")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
    args = parser.parse_args()
    for name in args.names or SYMPTOMS:
        print(f"\n{name}")
        figure = Figure(figsize=(7, 3.8), layout="constrained")
        for axes, title, image in zip(figure.subplots(1, 2), ("Before", "After"), SYMPTOMS[name](), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(image, 99))
            axes.set_title(title)
            axes.set_axis_off()
        figure.savefig(args.out / f"symptom-{name}.png")


if __name__ == "__main__":
    main()
