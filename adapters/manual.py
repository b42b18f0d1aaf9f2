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
            The axis's offset is in `COR` where TIGRE allows it, and else in the other fields and the angles.
        angles : ndarray, shape (views,)
            In radians. Use them with this `geo`, in place of the angles that were given. A parallel beam that was
            given with Euler angles gets them back, as (views, 3).
    """,
    "torch_views": """
        vectors : Tensor, shape (views, 12), (views, 6) in 2D, or (views, 13) for a curved detector
            They replace the `Vectors` of `proj_geom`. For a subset of the views, pass a subset of the vectors.
        proj_geom, vol_geom : dict
            ASTRA's, with `proj_geom` of a ``*_vec`` type. For TIGRE, convert with its adapter's `to_astra`.
    """,
    "torch_raises": """
        TypeError
            If a tensor is not float32 or float64. Under autocast, half precision is taken too, and gives float32.
        ValueError
            If a tensor is on neither the CPU nor CUDA, has the wrong shape or is not finite, the geometry
            is not valid, or `basis` is unknown.
        ImportError
            If the first tensor is on CUDA, and CuPy is not installed.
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
        geometry, so uneven or unordered angles, short scans, offset detectors and several orbits need no option.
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
            For a helix, an inclined beam, less than a half turn, or orbits that leave gaps, where FDK's values are
            only approximate.
    """,
    "prepare_fdk_summary": """
        The toolbox assumes an ideal orbit. The projections returned are a NumPy copy that carries the
        weights it leaves out: for uneven angles, short scans, offset detectors and distances that vary.
        An offset detector is padded with zeros. They suit nothing but that one algorithm.
        Several orbits are refused; use `fdk` for those.
    """,
    "calibrate_summary": """
        The starting geometry may be any orbit: circular, short, offset, helical, tilted or planar, with the axis
        anywhere on the detector. The sample may be finely grained, and wider than the field of view. Flux drift,
        a background, rings, dead pixels, zingers and negative contrast need no option.
    """,
    "calibrate_options": """
        free : str, Parameterization, or a list of them, optional
            What may move: names from those under Notes, and at most one `geograd.Parameterization`,
            whose function returns ASTRA's `Vectors`. Free only what you suspect, since each parameter
            widens the others' errors. The default is "cor", the centre of rotation. If you do not know what
            is wrong, "auto" frees the axis and the roll, then whatever else clearly sharpens the result;
            `values` says what it chose. A name such as "detector_shift.v" frees that component alone.
        weights : array_like, optional
            Of the pixels, not negative. It has the axes of `projections`, with length 1 along shared ones.
            Zero leaves a pixel out, whatever it holds.
        smooth : float, "auto" or dict, optional
            Makes the built-in per-view parameters cubic splines, with knots this many views apart. With "auto"
            they are smoothed as far as the data allow, with a step where the sample slipped. A dict sets either by
            name. By default each view moves by itself.
        groups : array_like, "auto" or dict, optional
            For several scans of one object, given as one: a label for each view, such as the number of its orbit.
            Each per-view parameter then has one value for each group, unless `smooth` makes it a spline in each.
            A dict gives labels by name, also to a shared parameter such as "cor", and leaves the others as they are.
            "auto" takes the orbits that the geometry shows.
        volume : array_like, optional
            The object, if it is known, shaped like the geometry's volume. It is held fixed, and its unit
            need not be that of the projections.
        basis : {"voxel", "linear", "quadratic"}, optional
            The B-splines that model the object: by default "quadratic", the most accurate. If you give it,
            `volume` holds its coefficients; otherwise voxel values.
        method : {"auto", "joint"}, optional
            "joint" goes on from the usual answer, and fits the volume and the geometry together at the resolution of
            the volume's voxels, as Haouchat et al. do. The result's `volume` is then that fit. It takes far longer,
            unless the volume has few slices or large voxels. It cannot go with a known `volume`.
        effort : float, optional
            Trades time for accuracy. The work stops at a standard error of about 0.02 pixel, or where that no
            longer falls. An effort of 4 halves the target. The most work that a scan may get is proportional to it.
            From 8 on, a scan that misses its target also gets the joint fit at full resolution, on a slab.
        progress : bool, optional
            Whether to show a bar on standard error, and to say there how long a joint fit will take.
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
            With method="joint", it is that fit's own.
        warnings : tuple of str
            What is amiss, if anything. Each also has a stable `code`, such as "undetermined" or "wrong-arc".
        reliable : bool
            Whether nothing speaks against the result. Warnings that only say what was left out do not count.
        remaining_error : float or None
            How far the object's image may still lie from its true place, in pixels: the standard errors, and any fault
            that a warning names. None if nothing can be trusted, if one of several scans could not be placed, for
            detector modules, or if a file does not say.
        method : str or None
            The estimator that gave the answer: "symmetry", "conjugate rays", "mirrored ends", "row sums",
            "view pairs", "overlaps", "autofocus", "patch tracking" or "joint fit".
            None if a file does not say.
        confirmed_by : tuple of str
            The estimators that agree with it, and rest on other assumptions.
        estimates : dict
            By estimator, its own answer before they were combined. Each has `values` and `errors`; its
            `image_error` and its `distance` from the result, in pixels; and whether its `assumption_holds`.
        stop_reason : str or None
            Why the work ended: "target-reached", "near-target", "effort-spent", "no-gain" or
            "no-assumption-holds". None for detector modules, or if a file does not say.
        verdict : object or None
            The result's sharpness against two rivals. `start_share` and `decoy_share` are those of the start
            and of a control geometry with stretched angles, as shares of the result's; `start_lead` and
            `decoy_lead` say by how many standard errors the result is sharper. It is worked out on first use, and is
            None with a known volume.
        device : str or None
            "cpu" or "cuda": where the work was done. None if a file does not say.
        unchanged : tuple of str
            The parameters that were kept at their start, since the data support no change.
    """,
    "result_members": """
        volume : array of float32
            The object, in attenuation per unit length, reconstructed on first use. That reads the views which
            the calibration did not need. For a scan so large that it is binned on reading, `fdk` is sharper.
            With method="joint", it is the fitted volume's values at the voxels' centres.
        axis : object
            The axis in the images, for programs that take no vectors: its `column` at the middle row, counted from 0,
            and its angle to the columns in `degrees`.
        summary(), figure(), save(path)
            The text that `print` shows, a Matplotlib report, and a JSON file for `load`.
            A notebook shows the first two by itself.
        apply(...)
            Another scan's geometry, with the same corrections.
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
        These have one value for the scan: cor (the centre of rotation), detector_offset, detector_roll,
        detector_pitch, detector_yaw, axis_tilt and source_detector_distance. These have a value for each view:
        angle, detector_shift, source_shift, object_shift and object_rotation.

        Every value is a change from the starting geometry, in its unit of length (not pixels) or in radians.
        The manual's page Conventions draws each one and gives its shape, sign and pivot.
    """,
    "apply_summary": """
        Calibrate once on a good sample, and use that for later scans on the same machine. They may have other angles,
        and a detector that is binned, or cropped about its centre. Give each its nominal geometry, in the same unit of
        length. Per-view values and those of a Parameterization belong to one scan, and are left out.
    """,
    "apply_raises": """
        ValueError
            If the geometry is not valid, has another kind of beam or flipped images, or the result has no shared value.
    """,
    "apply_warns": """
        UserWarning
            For values that are left out, for other distances than the calibration's, and if that is not reliable.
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
