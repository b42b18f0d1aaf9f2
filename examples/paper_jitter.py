"""PSNR and SSIM against jitter of the angles and the detector, in a cone beam. Needs scikit-image."""

import numpy as np
from matplotlib.figure import Figure
from paper_setup import fastest_place, parse, show
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from geograd import Grid
from geograd.adapters.astra import calibrate, fdk
from geograd.adapters.astra.conventions import read_views, write_grid, write_views
from geograd.simulation import Phantom, circular_scan, geometry_error, in_true_frame, misaligned

args = parse(__doc__, 64, 512, jitters={"type": float, "nargs": "+", "default": range(1, 10), "help": "in pixels"})
rng, columns = np.random.default_rng(0), args.size * 3 // 2
views, grid = circular_scan((2 * args.size, columns, columns))[0], Grid((args.size,) * 3)
phantom, vol_geom = Phantom.random(rng, args.size * np.array([0.46, 0.38, 0.36]), inclusions=60), write_grid(grid)
truth, scores, slices = phantom.values(grid), {}, {}

print("jitter  geometry error  PSNR and SSIM: nominal, calibrated, true geometry")
for jitter in args.jitters:
    # The angles move the detector's edge by as many pixels as the shifts do.
    errors = rng.normal(0, jitter, (len(views), 3))
    actual = misaligned(views, angle=errors[:, 0] / (columns / 2), detector_shift=2 * errors[:, 1:])
    projections = phantom.scan(actual, fastest_place()).swapaxes(0, 1)
    result = calibrate(
        projections, write_views(views, 3), vol_geom, free=["angle", "detector_shift"], effort=args.effort
    )
    found = in_true_frame(read_views(result.proj_geom)[0], actual, phantom)
    print(f"{jitter:6g}  {geometry_error(found, actual, phantom):11.3f} px", end="")
    for name, geometry in (("nominal", views), ("calibrated", found), ("true geometry", actual)):
        volume = fdk(projections, write_views(geometry, 3), vol_geom)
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
