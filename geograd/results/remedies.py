"""What to do about each warning, in the terms of Python and of the command line."""

from __future__ import annotations

_REMEDIES = {
    "degrees": ("Convert the angles with np.radians.", "Add --angle-unit deg."),
    "arc": ("Make the angles span {arc:.0f}°.", "Give --arc {arc:.0f}, or correct the angles."),
    "reversed": ("Negate the angles and calibrate again.", "Add --reverse, or remove it, and calibrate again."),
    "cone": ("Use a cone-beam geometry, with the distances of source and detector.", "Give --sod and --sdd."),
    "feed": ("Negate the helix's pitch.", "Add --reverse-feed or remove it; or negate the climb in --vectors."),
    "sideways": (
        "Transpose each image in `projections`, and exchange the geometry's rows and columns.",
        "Add --horizontal-axis, or remove it.",
    ),
    "swapped": ("Swap the view and {axis} axes of `projections`.", "Exchange view and {axis} in --axes."),
    "raw": ("Divide them by the flat field and take -log first.", "Give --data intensities."),
    "free": ('Add "{name}" to `free`.', "Add {name} to --free."),
    "drift": (
        'Add "{name}" to `free`. It varies slowly, so try smooth={knots} too.',
        "Add {name} to --free. It varies slowly, so try --smooth {knots} too.",
    ),
    "unsmooth": (
        "Leave out `smooth`, so that each view moves by itself.",
        "Leave out --smooth, so that each view moves by itself.",
    ),
    "per scan": (
        'Pass groups={labels}, where `labels` has each view\'s scan, or is "auto" to go by the geometry.',
        "Give --per-scan {commas}.",
    ),
    "per view": ("Leave out `groups`, so that each view moves by itself.", "Give --per-scan none."),
    "hold": ('Remove "{name}" from `free`.', "Remove {name} from --free."),
    "list": ('In place of "auto", pass free={names}.', "In place of auto, give --free {commas}."),
    "axis": ('Free "cor" in place of "detector_offset".', "Free cor in place of detector_offset."),
    "effort": ("Try effort={effort:g}.", "Try --effort {effort:g}."),
    "better data": ("More photons, more views or a sample with more detail would help.",) * 2,
    "smooth": ("If the motion is a slow drift, try smooth=10.", "If the motion is a slow drift, try --smooth 10."),
    "fewer voxels": (
        "It takes less with fewer slices or larger voxels in the volume's geometry.",
        "It takes less with --slices or --bin.",
    ),
    "again": ("Calibrate again, starting from this result.", "Raise --effort, or remove a parameter from --free."),
    "reuse": (
        "Calibrate on a sample with more detail, and use that result's `apply`.",
        "Calibrate on a sample with more detail, and use that result with --from and --free none.",
    ),
}
IN_PYTHON, ON_THE_COMMAND_LINE = ({key: texts[side] for key, texts in _REMEDIES.items()} for side in (0, 1))
