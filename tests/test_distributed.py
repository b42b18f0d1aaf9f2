"""Two real ranks, with an odd number of views."""

import importlib.util
import pickle
import shutil
import subprocess
import sys
import sysconfig

import h5py
import numpy as np
import pytest
import tifffile
from grain_scans import grain_scan
from joined_scans import joined_scan, save_each
from small_scans import jitter, small_scan

from geograd.adapters import astra
from geograd.cli import main

mrcfile = pytest.importorskip("mrcfile")

MPIEXEC = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
pytestmark = [
    pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="MPI is not installed"),
    pytest.mark.xdist_group("mpi"),
]

FLAGS = ["--sod", "72", "--sdd", "144", "--pitch", "2", "--arc", "360", "--free", "detector_shift,detector_roll"]
SCRIPT = """
import pickle
from unittest.mock import patch
import numpy as np
from mpi4py import MPI
from geograd.adapters import astra

rank = MPI.COMM_WORLD.rank
stack, proj_geom, vol_geom, free = pickle.load(open("body.pickle", "rb"))
own = np.split(stack, [9])[rank]

def attempt(case, own=own, proj_geom=proj_geom, vol_geom=vol_geom, free=free):
    try:
        options = {"free": free, "effort": 0.3, "progress": False, "comm": MPI.COMM_WORLD}
        astra.calibrate(own.swapaxes(0, 1), proj_geom, vol_geom, **options).save(f"{case}{rank}.json")
    except Exception as error:
        open(f"{case}{rank}.txt", "w").write(str(error))

attempt("parts")
# What is not this rank's share must not be used.
attempt("whole", np.where((np.arange(len(stack))[:, None, None] >= 15) == rank, stack, np.nan))
attempt("other scan", np.roll(stack, rank, 2))
attempt("other geometry", proj_geom=proj_geom | {"Vectors": proj_geom["Vectors"] + rank * np.eye(12)[3]})
attempt("argument", free=["nonsense"] if rank else free)
targets = {"device": "backends.CpuBackend.activate", "kernel": "calibration.joint.projectors.view_projector"}
for case, target in targets.items():
    if rank:
        with patch(f"geograd.{target}", lambda *_: 1 / 0):
            attempt(case)
    else:
        attempt(case)
stack, *rest = pickle.load(open("grains.pickle", "rb"))
attempt("grains", np.split(stack, [9])[rank], *rest)
"""


def mpiexec(folder, *arguments):
    command = [MPIEXEC, "-n", "2", sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.fixture(scope="module")
def alone():
    scan = small_scan((31, 16, 24), detector_shift=jitter(1, 1), detector_roll=0.02)
    return scan, scan.calibrate(effort=0.3)


@pytest.fixture(scope="module")
def grains():
    return grain_scan((61, 8, 64), box=(0.9, 0.9, 0.15), cor=4.4)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, alone, grains):
    """The folder in which each rank has left its result or its error, for each case of one job."""
    folder = tmp_path_factory.mktemp("ranks")
    for name, scan in (("body", alone[0]), ("grains", grains)):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps((scan.stack, *scan.geometry, list(scan.truth))))
    done = mpiexec(folder, "-c", SCRIPT)
    assert done.returncode == 0, done.stderr
    return folder


def assert_same_geometry(path, alone):
    points = alone[0].phantom.centres
    assert np.abs(astra.load(path)._record.views.locate(points) - alone[1]._record.views.locate(points)).max() < 0.01


@pytest.mark.parametrize("split", ["whole", "parts"])
def test_two_ranks_give_one_ranks_geometry(outcomes, alone, split):
    for rank in (0, 1):
        assert_same_geometry(outcomes / f"{split}{rank}.json", alone)


@pytest.mark.parametrize(
    ("fault", "message"), [("argument", "unknown parameter 'nonsense'"), ("kernel", "by zero"), ("device", "by zero")]
)
def test_an_error_on_one_rank_ends_both_with_its_message(outcomes, fault, message):
    assert (outcomes / f"{fault}0.txt").read_text().startswith("rank 1: ")
    assert all(message in (outcomes / f"{fault}{rank}.txt").read_text() for rank in (0, 1))


@pytest.mark.parametrize(("fault", "what"), [("other scan", "projections"), ("other geometry", "geometries")])
def test_ranks_that_are_given_different_scans_do_not_mix_them(outcomes, fault, what):
    assert all(
        f"the {what} on rank 1 and on rank 0" in (outcomes / f"{fault}{rank}.txt").read_text() for rank in (0, 1)
    )


def test_two_ranks_focus_as_one_does(outcomes, grains):
    two = astra.load(outcomes / "grains1.json")
    assert two.values["cor"] == pytest.approx(grains.calibrate(effort=0.3).values["cor"], abs=0.01)
    assert two.values["cor"] == pytest.approx(4.4, abs=0.1)


@pytest.mark.slow
def test_the_command_line(alone, tmp_path):
    np.save(tmp_path / "scan.npy", alone[0].stack)
    done = mpiexec(tmp_path, "-m", "geograd", "calibrate", "scan.npy", *FLAGS, "--effort", "0.3", "--out", "out")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("on 2 ranks") == done.stdout.count("The image moved") == 1
    assert_same_geometry(tmp_path / "out/calibration.json", alone)

    spoiled = alone[0].stack.copy()
    spoiled[29, 2:9, 2:9] = np.nan
    np.save(tmp_path / "scan.npy", spoiled)
    done = mpiexec(tmp_path, "-m", "geograd", "calibrate", "scan.npy", *FLAGS, "--effort", "0.3", "--out", "again")
    assert done.returncode != 0
    assert done.stderr.strip() == (
        "geograd: error: rank 1: scan.npy contains NaN in patches, first in view 29; see --crop and --exclude"
    )


@pytest.mark.slow
def test_two_ranks_fit_the_volume_that_one_does(tmp_path, monkeypatch):
    """Three batches, each of which has views that either rank has read."""
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", small_scan((97, 12, 24), detector_shift=jitter(1, 1), detector_roll=0.02).stack)
    line = ["calibrate", "scan.npy", *FLAGS, "--effort", "0.1", "--method", "joint", "--out"]
    done = mpiexec(tmp_path, "-m", "geograd", *line, "two")
    assert done.returncode == 0, done.stderr
    assert main([*line, "one"]) == 0
    one, two = (astra.load(f"{name}/calibration.json").estimates["full joint fit"] for name in ("one", "two"))
    assert two.values["detector_shift"] == pytest.approx(one.values["detector_shift"], abs=0.01)
    one, two = (np.load(f"{name}/volume.npy") for name in ("one", "two"))
    assert np.linalg.norm(two - one) < 0.005 * np.linalg.norm(one)


RECONSTRUCT = """
import signal
from pathlib import Path
from unittest.mock import patch
from mpi4py import MPI
from geograd.cli import main
from geograd.reconstruction.fdk import Fdk

rank = MPI.COMM_WORLD.rank

def attempt(out, *flags):
    status = main(["reconstruct", "scan.npy", ".", "--no-progress", "--out", out, *flags])
    Path(f"status-{out}-{rank}").write_text(str(status))

for out in ("v.npy", "v.tif", "v.mrc", "v.h5", "slices"):
    attempt(out, "--memory", "1e-5")
attempt("one.npy", "--slices", "7:8")
attempt("cgls.npy", "--method", "cgls")
calls, volume = [], Fdk.volume

def failing(*arguments):
    calls.append(1)
    if rank and len(calls) == 2:
        raise OSError("the disk is gone")
    return volume(*arguments)

with patch.object(Fdk, "volume", failing):
    attempt("failed.npy", "--memory", "1e-5")

def signalled(*arguments):
    if rank:
        signal.raise_signal(signal.SIGTERM)
    return volume(*arguments)

with patch.object(Fdk, "volume", signalled):
    attempt("stopped.npy", "--memory", "1e-5")
"""


@pytest.fixture(scope="module")
def volumes(tmp_path_factory, alone):
    folder = tmp_path_factory.mktemp("volumes")
    np.save(folder / "scan.npy", alone[0].stack)
    alone[1].save(folder / "calibration.json")
    done = mpiexec(folder, "-c", RECONSTRUCT)
    assert done.returncode == 0, done.stderr
    return folder, done


def test_two_ranks_share_one_volume_in_any_format(volumes):
    folder, done = volumes
    # In the same slabs, since thin ones take another kernel.
    for name, flags in (("alone", ["--memory", "1e-5"]), ("slice", ["--slices", "7:8"])):
        assert main(["reconstruct", f"{folder}/scan.npy", str(folder), "--out", f"{folder}/{name}.npy", *flags]) == 0
    whole = np.load(folder / "alone.npy")
    with h5py.File(folder / "v.h5") as file:
        found = [np.load(folder / "v.npy"), tifffile.imread(folder / "v.tif"), file["volume"][:]]
    found += [mrcfile.read(folder / "v.mrc"), tifffile.imread(sorted(folder.glob("slices/*")))]
    for volume in found:
        np.testing.assert_allclose(volume, whole, atol=1e-4 * whole.max())
    np.testing.assert_allclose(np.load(folder / "one.npy"), np.load(folder / "slice.npy"), atol=1e-4 * whole.max())
    assert done.stdout.count("Wrote") == done.stdout.count("from 2 ranks") == 6


@pytest.mark.parametrize(("out", "message"), [("failed", "rank 1: the disk is gone"), ("cgls", "without mpiexec")])
def test_a_run_that_fails_on_any_rank_leaves_no_volume(volumes, out, message):
    folder, done = volumes
    assert [(folder / f"status-{out}.npy-{rank}").read_text() for rank in (0, 1)] == ["1", "1"]
    assert done.stderr.count(message) == 1
    assert not [path for path in folder.iterdir() if path.name.lstrip(".").startswith(out)]


def test_a_signal_to_one_rank_stops_all_and_leaves_no_volume(volumes):
    folder, _ = volumes
    assert [(folder / f"status-stopped.npy-{rank}").read_text() for rank in (0, 1)] == ["130", "130"]
    assert not [path for path in folder.iterdir() if path.name.lstrip(".").startswith("stopped")]


@pytest.mark.slow
@pytest.mark.slow
def test_two_ranks_join_scans_as_one_does(tmp_path, monkeypatch):
    """Each rank owns one scan, and so has no views while the other's is calibrated alone."""
    scan, labels = joined_scan(cor=[1, -1.5], object_shift=[(0, 0, 0), (1, -1, 0.7)])
    monkeypatch.chdir(tmp_path)
    line = ["calibrate", *save_each(scan, labels), "--join", "--vectors", "vectors.txt", "--no-progress", "--out"]
    done = mpiexec(tmp_path, "-m", "geograd", *line, "two")
    assert (done.returncode, main([*line, "one"])) == (0, 0), done.stderr
    np.testing.assert_allclose(np.loadtxt("two/vectors.txt"), np.loadtxt("one/vectors.txt"), atol=0.01)
    assert scan.error(astra.load("two/calibration.json").proj_geom) < 0.05


def test_the_ranks_take_a_batchs_scans_in_turn(tmp_path):
    for name, cor in (("a", 1), ("c", -2)):
        np.save(tmp_path / f"{name}.npy", small_scan((40, 1, 32), False, 0.5, cor=cor).projections)
    flags = ["--arc", "180", "--data", "line-integrals", "--effort", "0.02", "--out", "all"]
    done = mpiexec(tmp_path, "-m", "geograd", "calibrate", "a.npy", "c.npy", "missing.npy", *flags)
    assert done.returncode == 1
    assert done.stdout.count("The image moved") == 2
    rows = [line.split(",") for line in (tmp_path / "all/summary.csv").read_text().splitlines()[1:]]
    assert [row[2] for row in rows] == ["reliable", "reliable", "failed"]
    assert [float(row[3]) for row in rows[:2]] == pytest.approx([16.5, 13.5], abs=0.05)
