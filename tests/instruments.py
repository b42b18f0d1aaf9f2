"""A right-handed helix of beads, scanned and saved as each vendor's instrument does."""

import struct
from functools import cache

import numpy as np
import tifffile

import geograd
from geograd.adapters import astra
from geograd.geometry import Views
from geograd.simulation import Phantom

ROWS, COLS, COUNT = 24, 32, 40
SOD, SDD, PITCH = 45.0, 135.0, 1.5  # millimetres, which makes a voxel 0.5
DEGREES = 9.0 * np.arange(COUNT)
BEADS = np.array([(4 * np.cos(t), 4 * np.sin(t), 1.2 * t - 3.2) for t in np.linspace(0.3, 5.1, 7)])


@cache
def counts(turn=1, top_first=False, from_behind=False, lean=0.0, lift=0.0, axis=0.0):
    """The sample turns clockwise from above, or the other way. The beam is along y, and z is up.

    The axis's top leans to the detector by `lean` degrees. `lift` raises the detector, and `axis` moves the axis in x.
    """
    frame = np.array([(-axis, -SOD, 0), (-axis, SDD - SOD, lift), (PITCH, 0, 0), (0, 0, PITCH)], float)
    frame[2:] *= [[-1 if from_behind else 1], [-1 if top_first else 1]]
    views = Views(np.tile(frame, (COUNT, 1, 1)), ROWS, COLS, True).rotated(np.radians([lean, 0, 0]), np.zeros(3))
    views = views.rotated(np.outer(turn * np.radians(DEGREES), [0, 0, 1]), np.zeros(3))
    helix = Phantom(BEADS, np.tile(np.eye(3) / 0.9, (len(BEADS), 1, 1)), np.full(len(BEADS), 0.5))
    return np.round(50000 * np.exp(-helix.scan(views))).astype("u2")


def helix_in(path, **options):
    """The least of the beads' attenuations, where a right-handed helix has them, at the best turn about z."""
    projections, proj_geom, _ = geograd.open_scan(path, **options)
    grid = geograd.Grid((24, 24, 24), 0.5)
    volume = astra.fdk(projections, proj_geom, astra.conventions.write_grid(grid))
    turned = (BEADS[:, 0] + 1j * BEADS[:, 1]) * np.exp(1j * np.radians(np.arange(0, 360, 5)))[:, None]
    z, y, x = (np.round(2 * part + 11.5).astype(int) for part in (BEADS[:, 2], turned.imag, turned.real))
    return volume[z, y, x].min(axis=1).max()


def _save(folder, pattern, first, images, header, lines):
    folder.mkdir(exist_ok=True)
    for number, image in enumerate(images, first):
        tifffile.imwrite(folder / pattern.format(number), image)
    (folder / header).write_text("\r\n".join(lines) + "\r\n", newline="")
    return folder / header


def nikon(folder, *more, name="helix", **scan):
    keys = f"""[XTekCT] Name={name} InputSeparator=_ InputFolderName= SrcToObject={SOD} SrcToDetector={SDD}
        DetectorPixelsX={COLS} DetectorPixelsY={ROWS} DetectorPixelSizeX={PITCH} DetectorPixelSizeY={PITCH}
        WhiteLevel=50000.0 Projections={COUNT} InitialAngle=0.0 AngularStep=9.0 Units=mm""".split()
    images = counts(top_first=True, from_behind=True, **scan)
    return _save(folder, name + "_{:04}.tif", 1, images, "helix.xtekct", [*keys, *more, "[Xrays]", "XraykV=80"])


def bruker(folder, direction="CC", prefix="helix~01", more=()):
    lines = ["[System]", "Camera Pixel Size (um)=750", "[Acquisition]", f"Filename Prefix={prefix}", *more]
    lines += [f"Number Of Files= {COUNT}", f"Number Of Rows= {ROWS}", f"Number Of Columns= {COLS}"]
    lines += [f"Object to Source (mm)={SOD}", f"Camera to Source (mm)={SDD}", "Image Pixel Size (um)=500.0"]
    lines += ["Optical Axis (line)= 10", "Rotation Step (deg)=9.000", f"Rotation Direction={direction}"]
    lines += ["Reference Intensity=50000", "[Reconstruction]", "Postalignment=0.50"]
    images = counts(1 if direction == "CC" else -1, top_first=True, lift=2 * PITCH)
    header = _save(folder, prefix + "{:08}.tif", 0, images, f"{prefix}.log", lines)
    tifffile.imwrite(folder / f"{prefix}_arc.tif", images[0])
    (folder / f"{prefix}_rec.log").write_text("\n".join([*lines, "[File name convention]", "Filename Prefix=rec"]))
    return header


def waygate(folder, turn=1):
    lines = f"""[Geometry] FDD={SDD} FOD={SOD} VoxelSizeX=0.5 VoxelSizeY=0.5 cx=15.5 cy=13.5 CalibValue=0
        [CT] NumberImages={COUNT} StartImg=1 RotationSector=360.0 [CalibValue] NumberImages=18
        [Image] DimX={COLS} DimY={ROWS} FreeRay=50000""".split()
    images = counts(turn, top_first=True, lift=2 * PITCH)
    return _save(folder, "helix{:05}.tif", 1, [*images, images[0]], "helix.pca", lines)


def zeiss(folder, count=COUNT, change=lambda storages: None):
    shifts = np.random.default_rng(0).integers(-2, 3, (COUNT, 2))
    beam = np.linspace(0.5, 1, COLS) * np.ones((ROWS, 1))
    whole = {"NoOfImages": count, "ImageHeight": ROWS, "ImageWidth": COLS, "DataType": 5, "XrayGeometry": 1}
    reals = {"PixelSize": [500], "StoRADistance": [-SOD], "DtoRADistance": [SDD - SOD], "Angles": DEGREES}
    info = {key: np.int32(value) for key, value in whole.items()} | {key: np.float32(x) for key, x in reals.items()}
    images = [np.roll(image, -shift, (1, 0)) * beam for image, shift in zip(counts(-1), shifts, strict=True)]
    storages = {
        "ImageInfo": info,
        "Alignment": {"X-Shifts": np.float32(shifts[:, 0]), "Y-Shifts": np.float32(shifts[:, 1])},
        "ReferenceData": {"Image": np.float32(50000 * beam), "DataType": np.int32(10)},
        "ImageData1": {f"Image{number}": image.astype("u2") for number, image in enumerate(images, 1)},
    }
    change(storages)
    folder.mkdir(exist_ok=True)
    (folder / "helix.txrm").write_bytes(_compound_file(storages))
    return folder / "helix.txrm"


def _compound_file(storages):
    """OLE of version 4. Each stream fills one sector, and each entry's right sibling is the next."""
    size, end, none = 4096, -2, -1
    streams, entries = [], [["Root Entry", 5, none, 1, end, 0]]

    def enter(members):
        for place, (name, value) in enumerate(members.items(), 1):
            is_storage = isinstance(value, dict)
            entry = [name, 1, none, len(entries) + 1, 0, 0] if is_storage else [name, 2, none, none, len(streams), size]
            entries.append(entry)
            enter(value) if is_storage else streams.append(value.tobytes().ljust(size, b"\0"))
            entry[2] = len(entries) if place < len(members) else none

    enter(storages)
    directory = b"".join(
        struct.pack("<64sHBB3i36xiQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, none, *rest)
        for name, kind, *rest in entries
    )
    sectors = -(-len(directory) // size)
    table = [end] * len(streams) + [*range(len(streams) + 1, len(streams) + sectors), end, -3]
    fields = 0x3E, 4, 0xFFFE, 12, 6, sectors, 1, len(streams), 0, size, end, 0, end, 0, len(table) - 1, *[none] * 108
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x118i", *fields)
    parts = header.ljust(size, b"\0"), *streams, directory.ljust(sectors * size, b"\0")
    return b"".join(parts) + np.int32(table).tobytes().ljust(size, b"\xff")
