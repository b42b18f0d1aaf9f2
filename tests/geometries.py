"""Small asymmetric ASTRA geometries of every type."""

import numpy as np

from geograd import Grid
from geograd.adapters.astra.conventions import read_views, write_grid, write_views

ANGLE_TYPES = ["parallel", "fanflat", "parallel3d", "cone"]
VECTOR_TYPES = [f"{kind}_vec" for kind in ANGLE_TYPES] + ["cyl_cone_vec"]
TYPES = ANGLE_TYPES + VECTOR_TYPES


def example(kind, rng):
    """A (proj_geom, vol_geom, volume, projection shape) of the given type."""
    base = kind.removesuffix("_vec").removeprefix("cyl_")
    proj_geom = {"type": base, "ProjectionAngles": rng.uniform(0, 2 * np.pi, 4)}
    if base in ("fanflat", "cone"):
        proj_geom |= {"DistanceOriginSource": 30.0, "DistanceOriginDetector": 11.0}
    if base in ("parallel", "fanflat"):
        proj_geom |= {"DetectorCount": 19, "DetectorWidth": 0.7}
        grid, shape = Grid((9, 11), 0.8, (0.6, -0.3)), (4, 19)
    else:
        proj_geom |= {"DetectorRowCount": 5, "DetectorColCount": 9, "DetectorSpacingX": 1.1, "DetectorSpacingY": 1.3}
        grid, shape = Grid((6, 7, 8), (0.9, 1.2, 0.8), (0.6, -0.3, 0.4)), (5, 4, 9)
    if kind != base:
        proj_geom = write_views(*read_views(proj_geom))
        vectors = proj_geom["Vectors"]
        vectors += rng.normal(0, 0.05, vectors.shape)
        if kind == "cyl_cone_vec":
            u, v = vectors[:, 6:9], vectors[:, 9:]
            v -= u * np.sum(u * v, 1, keepdims=True) / np.sum(u * u, 1, keepdims=True)
            proj_geom |= {"type": kind, "Vectors": np.column_stack([vectors, rng.uniform(15, 45, 4)])}
    return proj_geom, write_grid(grid), rng.uniform(size=grid.shape).astype("f4"), shape
