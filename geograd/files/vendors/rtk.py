"""RTK's geometry XML, to and from ASTRA's vectors.

RTK turns about its y, so its (x, y, z) is our (x, z, -y). Each view has a turned frame, in which the source is at
(SourceOffset, SourceToIsocenterDistance), and the detector lies across z with its point (0, 0) at ProjectionOffset.
A curved detector touches that plane at x = 0, and its offset in x runs along the arc.
"""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from geograd.files.stored import MOST_VIEWS, warn, warn_unapplied
from geograd.files.text.settings import Section, read_text
from geograd.geometry import Views
from geograd.geometry.orbit import dot, unit

_ROOT = "RTKThreeDCircularGeometry"
_TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
_ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")  # about y, then the turned x and z
_LENGTHS = (
    "SourceOffsetX",
    "SourceOffsetY",
    "SourceToIsocenterDistance",
    "ProjectionOffsetX",
    "ProjectionOffsetY",
    "SourceToDetectorDistance",
)
_RADIUS = "RadiusCylindricalDetector"
_NO_COLLIMATION = 1e300  # RTK writes the largest double
_MATRIX_TOLERANCE = 1e-3  # of its largest entry
_SQUARE = 1e-6  # the cosine between rows and columns, and the relative spread of their steps


def scan_of(path: Path) -> str | None:
    return path.name if _ROOT in read_text(path) else None


def read_rtk(path: Path) -> np.ndarray:
    """Rows of `cone_vec`, or with a 13th number of `cyl_cone_vec`, as `Instrument.vectors` has them."""
    text = read_text(path)
    if _ROOT not in text or "<!ENTITY" in text:
        raise ValueError(f"{path} is not RTK's geometry")
    try:
        root = ElementTree.fromstring(text[text.index(f"<{_ROOT}") :])
    except (ElementTree.ParseError, ValueError) as error:
        raise ValueError(f"{path} is cut off or damaged: {error}") from None
    # A value holds until another is given.
    current = Section(path, "Projection")
    numbers, matrices = [], []
    for element in root:
        for child in element if element.tag == "Projection" else [element]:
            tag = child.tag.lower()
            current.entries["gantryangle" if tag == "angle" else tag] = [(child.text or "").strip()]
        if element.tag == "Projection":
            numbers.append([current.number(key, 0) for key in (*_ANGLES, *_LENGTHS, _RADIUS)])
            matrices.append(current.entries.pop("matrix", [""])[0])
    if not 0 < len(numbers) <= MOST_VIEWS:
        raise ValueError(f"{path} has {len(numbers)} projections, which is none or past the limit of {MOST_VIEWS}")
    angles, source, offset, sdd, radius = np.split(np.array(numbers), [3, 6, 8, 9], axis=1)
    if not sdd.all():
        raise ValueError(f"{path} has no SourceToDetectorDistance; only a cone beam is read")
    turns = Rotation.from_euler("YXZ", angles, degrees=True).as_matrix()
    _about_other_tags(path, root)
    _compare_matrices(path, matrices, _matrices(turns, source, offset, sdd[:, 0]))
    centre = np.hstack([offset, source[:, 2:] - sdd])
    local = np.stack(np.broadcast_arrays(source, centre, *np.eye(3)[:2]), axis=1)
    if radius.all():
        arc = offset[:, :1] / radius
        local[:, 1, ::2] = np.hstack([radius * np.sin(arc), centre[:, 2:] + radius * (1 - np.cos(arc))])
        local[:, 2, ::2] = np.hstack([np.cos(arc), np.sin(arc)])
    vectors = (local @ (_TO_OURS @ turns).transpose(0, 2, 1)).reshape(-1, 12)
    return np.hstack([vectors, radius * np.sign(sdd)]) if radius.all() else vectors


def _about_other_tags(path: Path, root: ElementTree.Element) -> None:
    known = {tag.lower() for tag in (_ROOT, *_ANGLES, *_LENGTHS, _RADIUS, "Angle", "Projection", "Matrix")}
    found = {}
    for element in root.iter():
        if element.tag.lower().startswith("collimation"):
            if any(abs(edge) < _NO_COLLIMATION for edge in _reals(element.text or "")):
                found[f"<{element.tag}>"] = "a border that stays in place is masked; see also --crop"
        elif element.tag.lower() not in known:
            found[f"<{element.tag[:40]}>"] = "it is unknown"
    warn_unapplied(path, found)


def _compare_matrices(path: Path, texts: list[str], computed: np.ndarray) -> None:
    for view, (text, matrix) in enumerate(zip(texts, computed, strict=True)):
        stated = _reals(text)
        if (
            len(stated) == matrix.size
            and np.abs(stated - matrix.ravel()).max() > _MATRIX_TOLERANCE * np.abs(matrix).max()
        ):
            warn(f"{path} has a <Matrix> that its other values do not give, first in view {view}; those are used")
            return


def _reals(text: str) -> np.ndarray:
    try:
        return np.nan_to_num(np.array(text.replace(",", ".").split(), float), posinf=np.inf)
    except ValueError:
        return np.zeros(0)


def _matrices(turns: np.ndarray, source: np.ndarray, offset: np.ndarray, sdd: np.ndarray) -> np.ndarray:
    """RTK's own, from its fixed frame to places on a flat detector. `turns` take the turned frames to that one."""
    shadows = np.tile(np.eye(3), (len(sdd), 1, 1))
    shadows[:, :2, :2] *= -sdd[:, None, None]
    shadows[:, :2, 2] = source[:, :2] - offset
    return shadows @ np.concatenate([turns.transpose(0, 2, 1), -source[..., None]], axis=2)


def rtk_text(views: Views, corner: tuple[float, float]) -> str:
    """For images whose first pixel lies at `corner`, and whose spacing is the views' pitch."""
    pitch = views.pitch
    if not views.cone:
        raise ValueError("RTK's geometry is written for a cone beam, but this calibration's is parallel")
    u, v = unit(views.u), unit(views.v)
    if np.abs(dot(u, v)).max() > _SQUARE or (np.ptp(pitch, axis=0) > _SQUARE * pitch[0]).any():
        raise ValueError("RTK's geometry needs rectangular pixels of one size in all views")
    frames = np.stack([u, v, np.cross(u, v)], axis=1)
    source, centre = (np.einsum("vij,vj->vi", frames, place) for place in (views.source, views.centre))
    root = ElementTree.Element(_ROOT, version="3")
    if views.radius is not None:
        radius = float(views.radius[0] * np.sign(source[0, 2] - centre[0, 2]))
        ElementTree.SubElement(root, _RADIUS).text = repr(radius)
        # The frame turns about v, until the cylinder's own axis lies at x = 0.
        x, z = centre[:, 0], centre[:, 2] + radius
        arc = np.where(np.hypot(x, z) > _SQUARE * abs(radius), np.arctan(x / np.where(z, z, 1e-300)), 0)
        back = Rotation.from_euler("y", -arc[:, None]).as_matrix()
        frames, source = back @ frames, np.einsum("vij,vj->vi", back, source)
        centre = np.column_stack([radius * arc, centre[:, 1], z * np.cos(arc) + x * np.sin(arc) - radius])
    offset = centre[:, :2] - corner - pitch * (views.cols - 1, views.rows - 1) / 2
    sdd = source[:, 2] - centre[:, 2]
    turns = (frames @ _TO_OURS).transpose(0, 2, 1)
    angles = Rotation.from_matrix(turns).as_euler("YXZ", degrees=True) % 360
    table = np.column_stack([angles, source, offset, sdd]).tolist()
    for numbers, matrix in zip(table, _matrices(turns, source, offset, sdd), strict=True):
        projection = ElementTree.SubElement(root, "Projection")
        for key, number in zip((*_ANGLES, *_LENGTHS), numbers, strict=True):
            ElementTree.SubElement(projection, key).text = repr(number)
        ElementTree.SubElement(projection, "Matrix").text = " ".join(map(repr, matrix.ravel().tolist()))
    ElementTree.indent(root)
    return f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n{ElementTree.tostring(root, "unicode")}\n'
