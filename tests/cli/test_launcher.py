"""Which launchers' environments mean that a scan is shared."""

import sys
from types import SimpleNamespace

import pytest

from geograd.cli import launcher


@pytest.fixture
def launch(monkeypatch):
    def start(ranks, **environment):
        """`ranks` is the size of MPI's world, or None without mpi4py."""
        world = SimpleNamespace(Get_size=lambda: ranks, Get_rank=lambda: 0)
        monkeypatch.setattr(launcher.os, "environ", environment)
        monkeypatch.setattr(launcher, "find_spec", lambda _: ranks)
        monkeypatch.setitem(sys.modules, "mpi4py.MPI", ranks and SimpleNamespace(COMM_WORLD=world))
        if ranks is None:
            monkeypatch.delitem(sys.modules, "mpi4py.MPI")
        return launcher.communicator() is world

    return start


@pytest.mark.filterwarnings("error")
def test_a_single_task_needs_no_mpi(launch):
    assert not launch(None, PMIX_RANK="0")
    assert not launch(None, PMIX_RANK="0", SLURM_STEP_NUM_TASKS="1")
    assert not launch(None, PMI_SIZE="1", SLURM_STEP_NUM_TASKS="4")
    assert not launch(4, SLURM_NTASKS="4")  # a batch script, before any srun


@pytest.mark.parametrize("environment", [{"SLURM_STEP_NUM_TASKS": "4"}, {"PMIX_RANK": "0"}, {"PMI_SIZE": "4"}])
def test_tasks_that_mpi_joins_share_the_scan(launch, environment):
    assert launch(4, **environment)


@pytest.mark.parametrize("ranks", [None, 1])
def test_sruns_tasks_that_mpi_does_not_join_say_so(launch, ranks):
    with pytest.warns(UserWarning, match="each works alone"):
        assert not launch(ranks, SLURM_STEP_NUM_TASKS="4")
