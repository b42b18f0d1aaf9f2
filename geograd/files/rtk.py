"""RTK's geometry XML, to and from ASTRA's vectors.

RTK turns about its y, so its (x, y, z) is our (x, z, -y). Each view has a turned frame, in which the source is at
(SourceOffset, SourceToIsocenterDistance), and the detector lies across z with its point (0, 0) at ProjectionOffset.
"""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from geograd.files.stored import MOST_VIEWS
from geograd.files.text import Section, read_text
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
_SQUARE = 1e-6  # the cosine between rows and columns, and the relative spread of their steps


def is_rtk(path: Path) -> bool:
    return _ROOT in read_text(path)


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
    numbers = []
    for element in root:
        for child in element if element.tag == "Projection" else [element]:
            current.entries[child.tag.lower()] = [(child.text or "").strip()]
        if element.tag == "Projection":
            numbers.append([current.number(key, 0) for key in (*_ANGLES, *_LENGTHS, _RADIUS)])
    if not 0 < len(numbers) <= MOST_VIEWS:
        raise ValueError(f"{path} has {len(numbers)} projections, which is none or past the limit of {MOST_VIEWS}")
    angles, source, offset, sdd, radius = np.split(np.array(numbers), [3, 6, 8, 9], axis=1)
    if not sdd.all():
        raise ValueError(f"{path} has no SourceToDetectorDistance; only a cone beam is read")
    local = np.stack(np.broadcast_arrays(source, np.hstack([offset, source[:, 2:] - sdd]), *np.eye(3)[:2]), axis=1)
    turns = _TO_OURS @ Rotation.from_euler("YXZ", angles, degrees=True).as_matrix()
    vectors = (local @ turns.transpose(0, 2, 1)).reshape(-1, 12)
    return np.hstack([vectors, radius]) if radius.all() else vectors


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
    offset = centre[:, :2] - corner - pitch * (views.cols - 1, views.rows - 1) / 2
    sdd = source[:, 2] - centre[:, 2]
    turns = frames @ _TO_OURS
    angles = Rotation.from_matrix(turns).inv().as_euler("YXZ", degrees=True) % 360
    root = ElementTree.Element(_ROOT, version="3")
    if views.radius is not None:
        ElementTree.SubElement(root, _RADIUS).text = repr(float(views.radius[0]))
    for view, numbers in enumerate(np.column_stack([angles, source, offset, sdd]).tolist()):
        projection = ElementTree.SubElement(root, "Projection")
        for key, number in zip((*_ANGLES, *_LENGTHS), numbers, strict=True):
            ElementTree.SubElement(projection, key).text = repr(number)
        x, y = source[view, :2] - offset[view]
        matrix = [[-sdd[view], 0, x], [0, -sdd[view], y], [0, 0, 1]] @ np.column_stack([turns[view], -source[view]])
        ElementTree.SubElement(projection, "Matrix").text = " ".join(map(repr, matrix.ravel().tolist()))
    ElementTree.indent(root)
    return f'<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n{ElementTree.tostring(root, "unicode")}\n'
