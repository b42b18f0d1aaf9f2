"""The parts of the docstrings that several of the adapters' functions share, so that each is written once."""

from __future__ import annotations

import inspect
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_PARTS = {
    "astra_geometries": """
        proj_geom : dict
            As `astra.create_proj_geom` makes it: parallel, fanflat, parallel3d or cone, their ``_vec``
            forms, or cyl_cone_vec. Its unit of length is that of all lengths here; angles are in radians.
        vol_geom : dict
            As `astra.create_vol_geom` makes it, 2D or 3D like `proj_geom`. Neither dict is changed.
    """,
    "tigre_geometry": """
        geo : object
            A TIGRE geometry, or anything with its attributes: `DSO`, `DSD`, `nVoxel`, `dVoxel`, `nDetector`
            and `dDetector`, and optionally `mode` ("cone" or "parallel"), `offOrigin`, `offDetector`,
            `rotDetector` and `COR`. Distances and offsets may be shared or per view. Its unit of length is
            that of all lengths here. It is not changed.
        angles : array_like, shape (views,) or (views, 3)
            In radians: about z, or TIGRE's ZYZ Euler angles.
    """,
    "tigre_result": """
        geo : object
            A copy of the geometry that was given, with the calibrated fields, which may now be per view.
            In a cone beam `COR` is zero, and the axis's offset is in the other fields and the angles.
        angles : ndarray, shape (views,)
            In radians. Use them with this `geo`, in place of the angles that were given.
    """,
    "torch_raises": """
        TypeError
            If a tensor is not float32 or float64.
        ValueError
            If a tensor is on neither the CPU nor CUDA, has the wrong shape or is not finite, the geometry
            is not valid, or `basis` is unknown.
        ImportError
            If the volume is on CUDA, and CuPy is not installed.
    """,
    "basis": """
        basis : {"voxel", "linear", "quadratic"}, optional
            The B-splines whose coefficients the volume holds; see `geograd.to_coefficients`. Only
            "quadratic" has a continuous gradient in the geometry.
    """,
    "device": """
        device : {"auto", "cpu", "cuda"}, optional
            Where the work is done. "auto" takes the GPU of any CuPy argument, else a GPU that works, else the CPU.
    """,
    "raises": """
        ValueError
            If the geometry is incomplete or degenerate, an array does not match it or is not finite, or an
            option is unknown.
        TypeError
            If an array does not hold real numbers.
        RuntimeError
            If `device` is "cuda" and no GPU works.
    """,
    "fdk_summary": """
        In a fan or parallel beam this is filtered backprojection. The weights follow each view's own
        geometry, so uneven or unordered angles, short scans and offset detectors need no option.
        The projections are read in batches, so they may be a memory map.
    """,
    "fdk_options": """
        filter : {"ram-lak", "shepp-logan", "cosine", "hamming", "hann"}, optional
            The window on the ramp filter. TIGRE's spellings, such as "ram_lak", work too.
        extend : bool, optional
            Whether rows that end inside the object are continued smoothly, as a cylinder's shadow. Without
            that, a truncated scan comes out too high, most of all at the rim. Other scans are not touched.
        progress : bool, optional
            Whether to show a bar on standard error.
    """,
    "fdk_warns": """
        UserWarning
            For a helix, an inclined beam or less than a half turn, where FDK's values are only approximate.
    """,
    "prepare_fdk_summary": """
        The toolbox assumes an ideal orbit. The projections returned are a NumPy copy that carries the
        weights it leaves out: for uneven angles, short scans, offset detectors and distances that vary.
        An offset detector is padded with zeros. They suit nothing but that one algorithm.
    """,
    "calibrate_summary": """
        The starting geometry may be any orbit: circular, short, offset, helical, tilted or planar, with the axis
        anywhere on the detector. The sample may be finely grained, and wider than the field of view. Flux drift,
        a background, rings, dead pixels, zingers and negative contrast need no option.
    """,
    "calibrate_options": """
        free : str, Parameterization, or a list of them, optional
            What may move: names from the table under Notes, and at most one `geograd.Parameterization`,
            whose function returns ASTRA's `Vectors`. Free only what you suspect, since each parameter
            widens the others' errors. The default is "cor", the centre of rotation. If you do not know what
            is wrong, "auto" frees the axis and the roll, then whatever else clearly sharpens the result;
            `values` says what it chose.
        weights : array_like, optional
            Of the pixels, not negative. It has the axes of `projections`, with length 1 along shared ones.
            Zero leaves a pixel out, whatever it holds.
        smooth : float or dict, optional
            Makes the built-in per-view parameters cubic splines, with knots this many views apart. A dict
            sets that by name. By default each view moves by itself.
        volume : array_like, optional
            The object, if it is known, shaped like the geometry's volume. It is held fixed, and its unit
            need not be that of the projections.
        basis : {"voxel", "linear", "quadratic"}, optional
            The B-splines that model the object: by default "quadratic", the most accurate. If you give it,
            `volume` holds its coefficients; otherwise voxel values.
        effort : float, optional
            Trades time for accuracy. The work stops at a standard error of about 0.02 pixel, or where that no
            longer falls. An effort of 4 halves the target. The most work that a scan may get is proportional to it.
        progress : bool, optional
            Whether to show a bar on standard error.
        device : {"auto", "cpu", "cuda"}, optional
            Where the work is done. "auto" takes the GPU of CuPy projections, else a GPU that works, else the CPU.
        comm : mpi4py.MPI.Comm, optional
            Shares the work among its ranks, which must all make this call. Each passes the whole geometry,
            and either the whole scan, of which it reads a part, or its own run of views. All get the
            result, but only rank 0 its `volume`.
    """,
    "findings": """
        values : dict
            By name in `free`: a built-in parameter's change from the starting geometry, as a float or an
            array; a Parameterization's own array.
        errors : dict
            Their standard errors, shaped alike, and infinite for what was held at zero. They cannot
            include a fault that `free` does not cover.
        units : dict
            By name: "length" (the geometry's unit), "rad", or a Parameterization's `unit`.
        residual_before, residual_after : float
            The size of a coarse model's misfit against that of the data, with the starting and the calibrated
            geometry. Both depend on the fit's own level and weights, so compare them only with each other.
            They are worked out on first use.
        loss_history : ndarray, shape (iterations,)
            That misfit as the fit went on. It steps up where the fit turns to finer detail.
        warnings : tuple of str
            What is amiss, if anything. Each also has a stable `code`, such as "undetermined" or "wrong-arc".
        reliable : bool
            Whether nothing speaks against the result. Warnings that only say what was left out do not count.
        method : str or None
            The estimator that gave the answer: "symmetry", "conjugate rays", "autofocus", "patch tracking" or
            "joint fit". None if a file does not say.
        confirmed_by : tuple of str
            The estimators that agree with it, and rest on other assumptions.
        verdict : object or None
            The result's sharpness against two rivals. `start_share` and `decoy_share` are those of the start
            and of a control geometry with stretched angles, as shares of the result's; `start_lead` and
            `decoy_lead` say by how many standard errors the result is sharper. None with a known volume.
        device : str or None
            "cpu" or "cuda": where the work was done. None if a file does not say.
        unchanged : tuple of str
            The parameters that were kept at their start, since the data support no change.
    """,
    "result_members": """
        volume : array of float32
            The object, in attenuation per unit length, reconstructed on first use. That reads the views which
            the calibration did not need. For a scan so large that it is binned on reading, `fdk` is sharper.
        summary(), figure(), save(path)
            The text that `print` shows, a Matplotlib report, and a JSON file for `load`.
    """,
    "calibrate_raises": """
        ValueError
            If the geometry is incomplete or degenerate; an array does not match it; a pixel with weight is
            NaN; there are under 3 views and no `volume`, or under 8 pixels across; a name in `free` is
            unknown or meaningless in this scan; or an option is out of range.
        TypeError
            If an array does not hold real numbers, or `free` holds neither names nor a Parameterization.
        MemoryError
            Before any reading, if the work cannot fit in memory.
        RuntimeError
            If `device` is "cuda" and no GPU works.
    """,
    "calibrate_warns": """
        geograd.CalibrationWarning
            For each of the result's `warnings`: say, when the data do not determine a parameter, the fit
            did not converge, views were left out, or the projections look like raw intensities.
    """,
    "parameters": """
        Every value is a change from the starting geometry, in its unit of length (not pixels) or in
        radians. Directions are those of the starting geometry, view by view, and turns are right-handed:

        - u and v point to the next column and the next row.
        - n is the detector's normal, pointing away from the source.
        - a is the axis of rotation, fitted to the views. It is +z unless it lies over 2° from there.
        - s is at right angles to the axis and the beam, on the side of higher columns, or of higher
          rows if the axis lies along the rows.

        ========================  ==========  ======  ======  ====================================================
        Name in `free`            Shape       Unit    In 2D   A positive value
        ========================  ==========  ======  ======  ====================================================
        cor                       ()          length  yes     moves the axis along s
        detector_offset           (2,)        length  u       moves the detector along u, v
        detector_roll             ()          rad     no      turns the detector about its centre, u towards v
        detector_pitch            ()          rad     no      turns the detector about u, through its centre
        detector_yaw              ()          rad     yes     turns the detector about v, through its centre
        axis_tilt                 ()          rad     no      turns the axis about s, where the central ray passes
        source_detector_distance  ()          length  yes     moves the detector along n
        angle                     (views,)    rad     yes     turns source and detector about a, as the angles do
        detector_shift            (views, 2)  length  u       moves the detector along u, v
        source_shift              (views, 3)  length  u, n    moves the source along u, v, n
        object_shift              (views, 3)  length  x, y    moves the object along x, y, z
        object_rotation           (views, 3)  rad     z       turns the object by this rotation vector
        ========================  ==========  ======  ======  ====================================================

        In 2D only the components listed remain, and a single one has no axis of its own. A 3D scan of one
        or two rows shows no more: the rest is held at zero, unless `volume` is given. A parallel beam has no
        source_shift or source_detector_distance.

        A sideways lean of the axis is detector_roll. `cor` is a length at the axis, so its image moves by
        `cor` times the magnification. object_rotation pivots on the axis, level with the volume's centre.
        The parameters act in this order: the detector's roll, pitch and yaw; the shifts of detector and
        source; cor; axis_tilt; angle; object_shift; object_rotation.

        The object's position and orientation, and its size in a cone beam, leave no trace in the
        projections. Of the geometries that fit alike, the one that moves least from the start is returned.
        Where a shared and a per-view parameter do the same thing, the shared one takes the mean.
    """,
    "load_parameters": """
        path : path-like
            A file from either adapter's `Calibration.save`, or the command line's calibration.json.
    """,
    "load_raises": """
        OSError
            If the file cannot be read.
        ValueError
            If it is not a calibration, is damaged, or is of a newer format.
    """,
}


def with_shared_text(documented: Documented) -> Documented:
    """Replace each line `$name` in a docstring by that part, at the line's own indentation."""
    if documented.__doc__ is not None:  # python -OO drops docstrings
        documented.__doc__ = "\n".join(map(_expanded, inspect.cleandoc(documented.__doc__).splitlines()))
    return documented


def _expanded(line: str) -> str:
    margin, sign, name = line.partition("$")
    if not sign or margin.strip():
        return line
    return textwrap.indent(textwrap.dedent(_PARTS[name]).strip(), margin)
