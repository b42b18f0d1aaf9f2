"""Outputs that are inputs, and runs that go wrong."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from small_scans import STACK, small_scan

from geograd.reconstruction.fdk import Fdk
from geograd.results.storage import read_record, write_record

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, signals and limits of size")

RECORD = read_record(Path(__file__).parents[1] / "data/calibration-v1.json")
CALIBRATE = "calibrate slice.npy --arc 360 --effort 0.05"


@pytest.fixture(autouse=True)
def files(run):
    scan = small_scan(STACK, cor=1)
    counts = (1000 * np.exp(-scan.stack)).astype("f4")
    np.save("scan.npy", counts)
    np.save("flat.npy", np.full(counts.shape[1:], 1000))
    np.save("slice.npy", small_scan(cone=False, cor=1).projections)
    Path("views").mkdir()
    for number, image in enumerate(counts):
        tifffile.imwrite(f"views/slice_{number:05}.tif", image)
    with h5py.File("frames.h5", "w") as file, h5py.File("master.h5", "w") as master:
        file["data"] = counts
        master["data"] = h5py.ExternalLink("frames.h5", "data")
    write_record(replace(RECORD, views=scan.actual, nominal=scan.actual, grid=scan.grid), "calibration.json")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "reconstruct views/*.tif . --out views",
        "reconstruct views . --out linked_folder",
        "reconstruct views . --out views/../views/slice_00003.tif",
        "reconstruct scan.npy . --out soft.npy",
        "reconstruct soft.npy . --out scan.npy",
        "reconstruct scan.npy . --out hard.npy",
        "reconstruct scan.npy . --flat flat.npy --out flat.npy",
        "reconstruct scan.npy . --dark flat.npy --out flat.npy",
        "reconstruct master.h5 . --out frames.h5",
        "calibrate scan.npy --vectors vectors.txt --out .",
        "calibrate scan.npy --sod 84 --sdd 168 --pitch 2 --arc 360 --from . --out .",
        "export . --out alias.txt",
    ],
)
def test_no_output_replaces_an_input(run, line):
    run("export . --out vectors.txt")
    for link, target in (("linked_folder", "views"), ("soft.npy", "scan.npy"), ("alias.txt", "calibration.json")):
        os.symlink(target, link)
    os.link("scan.npy", "hard.npy")
    before = contents()
    status, _, complaint = run(f"{line} --overwrite")
    assert (status, "which is never replaced" in complaint, contents() == before) == (1, True, True)


def test_nor_the_images_of_another_scan_that_are_named_like_slices(run):
    before = contents()
    assert "other files than geograd's slices" in run("reconstruct scan.npy . --out views --overwrite")[2]
    assert contents() == before


def test_links_are_followed(run):
    Path("large").mkdir()
    os.symlink("large", "slices")
    os.symlink("elsewhere.npy", "volume.npy")
    assert run("reconstruct scan.npy . --out slices")[0] == run("reconstruct scan.npy . --out volume.npy")[0] == 0
    assert Path("slices").is_symlink()
    assert len(os.listdir("large")) == len(np.load("elsewhere.npy")) == 20
    assert run("reconstruct scan.npy . --out slices --slices 2:4 --overwrite")[0] == 0
    assert sorted(os.listdir("large")) == ["slice_00002.tif", "slice_00003.tif"]


@pytest.mark.parametrize("name", ["volume.npy", "slices"])
def test_of_two_runs_on_one_output_the_later_fails(run, monkeypatch, name):
    whole, written = Fdk.volume, {}

    def overtaken(*arguments):
        monkeypatch.setattr(Fdk, "volume", whole)
        assert run(f"reconstruct scan.npy . --out {name} --slices 3:5")[0] == 0
        written.update({path: content for path, content in contents().items() if "partial" not in str(path)})
        return whole(*arguments)

    monkeypatch.setattr(Fdk, "volume", overtaken)
    status, _, complaint = run(f"reconstruct scan.npy . --out {name}")
    assert (status, "another run" in complaint, contents() == written) == (1, True, True)


@pytest.mark.parametrize(
    "line",
    [
        *(f"reconstruct scan.npy . --out {name}" for name in ("v.npy", "v.tif", "v.h5", "v.mrc", "slices")),
        "export . --out m.npy",
        "calibrate views --axes row,view,column --arc 360 --out out",
    ],
)
def test_a_full_disk_gets_one_line_and_leaves_nothing(run, line):
    if "mrc" in line:
        pytest.importorskip("mrcfile")
    resource = pytest.importorskip("resource")
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        status, _, complaint = run(line)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, complaint.count("\n"), "not enough free space" in complaint) == (1, 1, True)
    assert contents() == before


def test_a_closed_pipe_loses_no_result():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-P", "-m", "geograd", *CALIBRATE.split(), "--out", "out"]
    assert subprocess.run(command, stdout=writer, stderr=writer).returncode == 0
    os.close(writer)
    assert read_record("out/calibration.json").values["cor"] == pytest.approx(1, abs=0.1)


def test_a_result_that_cannot_be_saved_is_still_printed(run, monkeypatch):
    monkeypatch.setattr(np, "savetxt", lambda *_: Path("/no/such/folder").read_text())
    status, printed, _ = run(f"{CALIBRATE} --out out")
    assert (status, "axis at column" in printed, os.listdir("out")) == (1, True, [])


@pytest.mark.parametrize(
    ("name", "handler", "status"), [("SIGTERM", "SIG_DFL", 130), ("SIGHUP", "SIG_DFL", 130), ("SIGHUP", "SIG_IGN", 0)]
)
def test_a_request_to_stop_leaves_no_partial_file_unless_nohup_ignores_it(run, monkeypatch, name, handler, status):
    number, whole = getattr(signal, name), Fdk.volume
    monkeypatch.setattr(Fdk, "volume", lambda *arguments: signal.raise_signal(number) or whole(*arguments))
    before, earlier = contents(), signal.signal(number, getattr(signal, handler))
    try:
        assert run("reconstruct scan.npy . --out v.npy")[0] == status
    finally:
        signal.signal(number, earlier)
    assert set(contents()) - set(before) == (set() if status else {Path("v.npy")})


def test_plain_mistakes_are_named(run):
    counts = np.load("scan.npy")
    np.save("blank.npy", 0 * counts)
    assert "all are blank" in run("reconstruct blank.npy . --data line-integrals --out v.npy")[2]
    np.save("thread.npy", counts[:, :, 14:15])
    assert "across the axis are needed" in run("calibrate thread.npy --arc 360 --data intensities --out out")[2]
