"""Two real ranks, with an odd number of views."""

import importlib.util
import shutil
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from grain_scans import grain_scan
from small_scans import jitter, small_scan

from geograd.adapters import astra

MPIEXEC = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="MPI is not installed")

FLAGS = ["--sod", "72", "--sdd", "144", "--pitch", "2", "--arc", "360", "--free", "detector_shift,detector_roll"]
SCRIPT = """
import sys
import numpy as np
from mpi4py import MPI
from geograd.adapters import astra
from geograd.backends import CpuBackend
from geograd.calibration.joint import projectors

rank, fault, stack = MPI.COMM_WORLD.rank, sys.argv[1], np.load("scan.npy")
given = astra.load("one.json")
geometry = astra.conventions.write_views(given._record.nominal, 3), given.vol_geom
own = stack[:9] if rank == 0 else stack[9:]
if fault == "whole":  # what is not this rank's share must not be used
    own = stack
    own[slice(15, None) if rank == 0 else slice(15)] = np.nan
if fault == "other scan":
    own = np.roll(stack, rank, 2)
if fault == "other geometry":
    geometry[0]["Vectors"][:, 3] += rank
if fault == "device" and rank == 1:
    CpuBackend.activate = lambda _: 1 / 0
if fault == "kernel" and rank == 1:
    projectors.view_projector = lambda *_: 1 / 0
free = ["nonsense"] if fault == "argument" and rank == 1 else list(given.values)
try:
    result = astra.calibrate(own.swapaxes(0, 1), *geometry, free=free, progress=False, comm=MPI.COMM_WORLD)
    result.save(f"rank{rank}.json")
except Exception as error:
    open(f"rank{rank}.txt", "w").write(str(error))
"""


@pytest.fixture(scope="module")
def alone():
    scan = small_scan((31, 16, 24), detector_shift=jitter(1, 1), detector_roll=0.02)
    return scan, scan.calibrate()


@pytest.fixture
def mpiexec(tmp_path, alone):
    np.save(tmp_path / "scan.npy", alone[0].stack)
    alone[1].save(tmp_path / "one.json")
    command = [MPIEXEC, "-n", "2", sys.executable]
    return lambda *arguments: subprocess.run(
        [*command, *arguments], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )


def assert_same_geometry(path, alone):
    points = alone[0].phantom.centres
    assert np.abs(astra.load(path)._record.views.locate(points) - alone[1]._record.views.locate(points)).max() < 0.01


@pytest.mark.parametrize("split", ["whole", "parts"])
def test_two_ranks_give_one_ranks_geometry(mpiexec, alone, tmp_path, split):
    done = mpiexec("-c", SCRIPT, split)
    assert done.returncode == 0, done.stderr
    for rank in (0, 1):
        assert_same_geometry(tmp_path / f"rank{rank}.json", alone)


@pytest.mark.parametrize(
    ("fault", "message"), [("argument", "unknown parameter 'nonsense'"), ("kernel", "by zero"), ("device", "by zero")]
)
def test_an_error_on_one_rank_ends_both_with_its_message(mpiexec, tmp_path, fault, message):
    mpiexec("-c", SCRIPT, fault)
    assert (tmp_path / "rank0.txt").read_text().startswith("rank 1: ")
    assert all(message in (tmp_path / f"rank{rank}.txt").read_text() for rank in (0, 1))


@pytest.mark.parametrize(("fault", "what"), [("other scan", "projections"), ("other geometry", "geometries")])
def test_ranks_that_are_given_different_scans_do_not_mix_them(mpiexec, tmp_path, fault, what):
    mpiexec("-c", SCRIPT, fault)
    assert all(f"the {what} on rank 1 and on rank 0" in (tmp_path / f"rank{rank}.txt").read_text() for rank in (0, 1))


def test_two_ranks_focus_as_one_does(mpiexec, tmp_path):
    scan = grain_scan((61, 8, 64), box=(0.9, 0.9, 0.15), cor=4.4)
    one = scan.calibrate()
    np.save(tmp_path / "scan.npy", scan.stack)
    one.save(tmp_path / "one.json")
    done = mpiexec("-c", SCRIPT, "parts")
    assert done.returncode == 0, done.stderr
    two = astra.load(tmp_path / "rank1.json")
    assert two.values["cor"] == pytest.approx(one.values["cor"], abs=0.01)
    assert two.values["cor"] == pytest.approx(4.4, abs=0.1)


def test_the_command_line(mpiexec, alone, tmp_path):
    done = mpiexec("-m", "geograd", "calibrate", "scan.npy", *FLAGS, "--out", "out")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("on 2 ranks") == done.stdout.count("Residual") == 1
    assert_same_geometry(tmp_path / "out/calibration.json", alone)

    spoiled = alone[0].stack.copy()
    spoiled[29, 2:9, 2:9] = np.nan
    np.save(tmp_path / "scan.npy", spoiled)
    done = mpiexec("-m", "geograd", "calibrate", "scan.npy", *FLAGS, "--out", "again")
    assert done.returncode != 0
    assert done.stderr.strip() == (
        "geograd: error: rank 1: scan.npy contains NaN in patches, first in view 29; see --crop and --exclude"
    )
