"""PSNR and SSIM against jitter of the angles and the detector, in a cone beam. Needs scikit-image.

As in the paper, the volume and the geometry are fitted together, in quadratic splines.
"""

import time

import numpy as np
from matplotlib.figure import Figure
from paper_setup import EFFORT, parse, show
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from geograd.adapters.astra import calibrate, fdk
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan

args = parse(
    __doc__, 64, 512, jitters={"type": float, "nargs": "+", "default": range(1, 10), "help": "in pixels"}, effort=EFFORT
)
rng = np.random.default_rng(0)
views = 2 * args.size
columns = args.size * 3 // 2
proj_geom, _ = circular_geometry(views, columns, columns)
vol_geom = {"GridColCount": args.size, "GridRowCount": args.size, "GridSliceCount": args.size}
phantom = random_ellipsoids(args.size * np.array([0.46, 0.38, 0.36]), inclusions=60, seed=rng)
scores = {}
slices = {}

print("jitter  geometry error  seconds  PSNR and SSIM: nominal (FDK), calibrated")
for jitter in args.jitters:
    errors = rng.normal(0, jitter, (views, 3))
    errors -= errors.mean(axis=0)  # a mean would only turn or lift the object, which no data can show
    # The angles move the detector's edge by as many pixels as the shifts do.
    misalignment = {"angle": errors[:, 0] / (columns / 2), "detector_shift": 2 * errors[:, 1:]}
    scan = simulate_scan(proj_geom, vol_geom, misalignment, phantom=phantom)
    truth = scan.true_volume
    start = time.perf_counter()
    result = calibrate(
        scan.projections, proj_geom, vol_geom, free=list(misalignment), method="joint", effort=args.effort
    )
    print(f"{jitter:6g}  {scan.geometry_error(result.proj_geom):11.3f} px  {time.perf_counter() - start:7.0f}", end="")
    for name, volume in (("nominal", fdk(scan.projections, proj_geom, vol_geom)), ("calibrated", result.volume)):
        score = [
            measure(truth, volume, data_range=np.ptp(truth))
            for measure in (peak_signal_noise_ratio, structural_similarity)
        ]
        scores.setdefault(name, []).append(score)
        slices[name, jitter] = volume[args.size // 2].copy()
        print(f"  {score[0]:5.1f} dB {score[1]:.3f}", end="")
    print(flush=True)

figure = Figure(figsize=(11, 5), layout="constrained")
panels = figure.subplots(2, 4, width_ratios=(1, 1, 1, 1.5))
for row, (name, label) in enumerate((("nominal", "PSNR (dB)"), ("calibrated", "SSIM"))):
    for axes, jitter in zip(panels[row], np.take(args.jitters, [0, len(args.jitters) // 2, -1]), strict=False):
        show(axes, slices[name, jitter], f"{name}, jitter {jitter:g}", truth[args.size // 2].max())
    for (kind, values), style in zip(scores.items(), ("o--", "o-"), strict=True):
        panels[row, 3].plot(args.jitters, np.array(values)[:, row], style, label=kind)
    panels[row, 3].set(xlabel="jitter (pixels)", ylabel=label)
panels[0, 3].legend(frameon=False)
figure.savefig(args.out)
