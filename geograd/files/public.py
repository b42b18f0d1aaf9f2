"""Opening a scan's files from Python, as the command line does."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from geograd.adapters.astra.conventions import from_stack, write_grid, write_views
from geograd.files.corrections.selection import Selection
from geograd.files.joining import Scans
from geograd.files.nominal import Overrides
from geograd.files.options import Reading
from geograd.lazy import LazyArray


def open_scan(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], **options: Any
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Open a scanner's folder or header, or any scan that ``geograd calibrate`` reads, without loading it.

    Parameters
    ----------
    path : path-like, or a list of them
        A header or the folder that holds it, a file, a folder of images, or a pattern. A list is joined into one scan,
        and so are the parts of a tall sample with ``join=True``. To calibrate it as ``--join`` does, free "cor" and
        "object_shift", and name both in `groups`.
    **options : optional
        The flags of ``geograd calibrate`` for reading and geometry, with underscores: for instance ``sod=100``,
        ``arc=360``, ``flat="flats.tif"``, ``flip="rows"`` or ``crop="10:500,:"``. They override the file.
        Views in `exclude` are dropped.

    Returns
    -------
    projections : array_like, shape (rows, views, columns), or (views, columns) for a sinogram
        Line integrals, which are read when they are sliced. `calibrate` and `fdk` of the ASTRA adapter take them
        as they are, and ``numpy.asarray`` loads them.
    proj_geom, vol_geom : dict
        ASTRA's geometries: the starting one as vectors, and a volume that fills its field.

    Raises
    ------
    ValueError, OSError
        If a file is missing, damaged or ambiguous, or an option is wrong. The message names it.
    ImportError
        If the format needs a package that is not installed.

    Examples
    --------
    >>> import numpy as np
    >>> import geograd
    >>> from geograd.adapters.astra import calibrate
    >>> from geograd.simulation import circular_geometry, simulate_scan
    >>> scan = simulate_scan(*circular_geometry(40, 1, 32, cone=False), {"cor": 1.5})
    >>> np.save("sinogram.npy", scan.projections)
    >>> projections, proj_geom, vol_geom = geograd.open_scan("sinogram.npy", arc=360)
    >>> round(calibrate(projections, proj_geom, vol_geom, progress=False).values["cor"], 1)
    1.5
    """
    options = {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in options.items()}
    options = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    if options.get("pitch") is not None:
        options["pitch"] = tuple(np.resize(np.array(options["pitch"], object), 2))
    if isinstance(options.get("shape"), tuple | list):
        options["shape"] = ",".join(map(str, options["shape"]))
    if isinstance(options.get("dtype"), np.dtype | type):
        options["dtype"] = np.dtype(options["dtype"]).str
    if options.get("heights") is not None:
        options["heights"] = tuple(np.ravel(options["heights"]).tolist())
    join = bool(options.pop("join", False))
    names = [os.fspath(each) for each in (path if isinstance(path, list | tuple) else [path])]  # type: ignore[arg-type]
    if not names:
        raise ValueError("path is an empty list")
    reading, given = (
        {each.name: options.pop(each.name) for each in fields(kind) if each.name in options}
        for kind in (Reading, Overrides)
    )
    if options:
        known = ", ".join(each.name for kind in (Reading, Overrides) for each in fields(kind))
        raise TypeError(f"open_scan has no option {next(iter(options))!r}; the known ones are join, {known}")
    try:
        overrides = Overrides(**given)
        scan = Scans(names, Reading(**reading), join)
        nominal = scan.geometry(overrides)
    except ValueError as error:
        as_keywords = re.sub(r"(?<!\S)--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", str(error))
        raise ValueError(as_keywords) from error.__cause__
    kept = Selection(scan, nominal.views, ~scan.excluded)
    ndim = nominal.grid.ndim
    return from_stack(LazyArray(kept, (0, 1, 2)), ndim), write_views(kept.views, ndim), write_grid(nominal.grid)
