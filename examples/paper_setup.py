"""What the paper's three experiments share."""

import argparse
from pathlib import Path

EFFORT = {"type": float, "default": 1.0, "help": "as for calibrate"}


def parse(description, size, paper_size, **more):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", type=int, default=size, help=f"voxels across the volume; the paper has {paper_size}")
    parser.add_argument("--out", type=Path, default=Path(parser.prog).with_suffix(".png"), help="the figure")
    for name, options in more.items():
        parser.add_argument(f"--{name}", **options)
    return parser.parse_args()


def show(axes, image, title, peak):
    axes.imshow(image, cmap="gray", vmin=0, vmax=peak, origin="lower")
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
