"""PSNR and SSIM against jitter of the angles and the detector, in a cone beam. Needs scikit-image.

As in the paper, each volume is a least-squares fit of quadratic splines.
"""

import numpy as np
from matplotlib.figure import Figure
from paper_setup import cube, parse, show
from scipy.sparse.linalg import lsqr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from geograd import to_values
from geograd.adapters.astra import OpTomo, calibrate
from geograd.simulation import circular_geometry, random_ellipsoids, simulate_scan

ITERATIONS = 15

args = parse(__doc__, 64, 512, jitters={"type": float, "nargs": "+", "default": range(1, 10), "help": "in pixels"})
rng = np.random.default_rng(0)
views = 2 * args.size
columns = args.size * 3 // 2
proj_geom, _ = circular_geometry(views, columns, columns)
vol_geom = cube(args.size)
phantom = random_ellipsoids(args.size * np.array([0.46, 0.38, 0.36]), inclusions=60, seed=rng)
scores = {}
slices = {}

print("jitter  geometry error  PSNR and SSIM: nominal, calibrated, true geometry")
for jitter in args.jitters:
    # The angles move the detector's edge by as many pixels as the shifts do.
    errors = rng.normal(0, jitter, (views, 3))
    misalignment = {"angle": errors[:, 0] / (columns / 2), "detector_shift": 2 * errors[:, 1:]}
    scan = simulate_scan(proj_geom, vol_geom, misalignment, phantom=phantom)
    truth = scan.true_volume
    result = calibrate(scan.projections, proj_geom, vol_geom, free=list(misalignment), effort=args.effort)
    found = scan.in_true_frame(result.proj_geom)
    print(f"{jitter:6g}  {scan.geometry_error(found):11.3f} px", end="")
    for name, geometry in (("nominal", proj_geom), ("calibrated", found), ("true geometry", scan.true_proj_geom)):
        operator = OpTomo(geometry, vol_geom, basis="quadratic")
        coefficients = lsqr(operator, scan.projections.ravel(), iter_lim=ITERATIONS)[0]
        volume = to_values(coefficients.reshape(truth.shape), "quadratic")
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
    for (kind, values), style in zip(scores.items(), ("o--", "o-", "k:"), strict=True):
        panels[row, 3].plot(args.jitters, np.array(values)[:, row], style, label=kind)
    panels[row, 3].set(xlabel="jitter (pixels)", ylabel=label)
panels[0, 3].legend(frameon=False)
figure.savefig(args.out)
