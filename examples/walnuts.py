"""From the downloaded FleX-ray walnuts to calibrated volumes, each from all three of its orbits. Needs tifffile.

The data are those of Der Sarkissian et al., Sci Data 6, 215 (2019), doi:10.1038/s41597-019-0235-y. Unpack one or more
of them into FOLDER, so that it holds Walnut1/Projections/tubeV1 and so on.
"""

import argparse
from pathlib import Path

import numpy as np

import geograd
from geograd.adapters.astra import calibrate, fdk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, metavar="FOLDER")
parser.add_argument("out", type=Path, metavar="OUT", help="gets each walnut's calibration, report and volume")
args = parser.parse_args()
walnuts = sorted(path.parent for path in args.folder.glob("*/Projections"))
if not walnuts:
    parser.error(f"{args.folder} has no walnut's folder with Projections in it")
args.out.mkdir(exist_ok=True)

for walnut in walnuts:
    # The three orbits in a row, with the scanner's own record of their geometry.
    projections, proj_geom, vol_geom = geograd.open_scan(walnut)
    each_orbit = dict.fromkeys(["cor", "object_shift"], "auto")
    result = calibrate(projections, proj_geom, vol_geom, free=[*each_orbit, "detector_roll"], groups=each_orbit)
    print(walnut.name, result, sep="\n")
    result.save(args.out / f"{walnut.name}.json")
    result.figure().savefig(args.out / f"{walnut.name}.png")
    np.save(args.out / f"{walnut.name}.npy", fdk(projections, result.proj_geom, vol_geom))
