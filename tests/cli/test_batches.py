"""Several scans in one call."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
from small_scans import small_scan

from geograd.cli.batch import _folders

FLAGS = "--arc 180 --data line-integrals --effort 0.02 --out all"


def rows():
    with open("all/summary.csv", newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_batch_goes_on_after_a_failure_and_a_second_call_does_what_is_left(run):
    sinogram = small_scan((40, 1, 32), False, 0.5, cor=2).projections
    np.save("=1+1.npy", sinogram)
    Path("007.npy").write_bytes(b"broken")
    status, _, complaint = run(f"calibrate 007.npy =1+1.npy {FLAGS}")
    assert (status, "007.npy" in complaint) == (1, True)
    assert [(row["folder"], row["status"]) for row in rows()] == [("./007", "failed"), ("./=1+1", "reliable")]
    assert float(rows()[1]["axis_column"]) == pytest.approx(17.5, abs=0.05)

    written = os.stat("all/=1+1/calibration.json").st_mtime_ns
    np.save("007.npy", sinogram)
    status, _, complaint = run(f"calibrate 007.npy {FLAGS} --flip rows =1+1.npy")
    assert (status, "another --flip" in complaint) == (0, True)
    assert os.stat("all/=1+1/calibration.json").st_mtime_ns == written
    assert [row["status"] for row in rows()] == ["reliable"] * 2

    os.mkdir("later")
    np.save("later/007.npy", sinogram)
    assert "exists" in run(f"calibrate later/007.npy missing.npy {FLAGS}")[2]  # whose folder is another scan's
    assert [row["scan"] for row in rows()] == ["./=1+1.npy", "./later/007.npy", "./missing.npy"]


def test_a_table_that_is_not_ours_is_kept(run):
    os.mkdir("all")
    Path("all/summary.csv").write_text("mine")
    assert "summary.csv exists" in run(f"calibrate a.npy b.npy {FLAGS}")[2]
    assert Path("all/summary.csv").read_text() == "mine"


def test_scans_of_one_name_get_folders_that_tell_them_apart():
    assert _folders(["x/a.h5", "x/b/*.tif"]) == ["a", "b"]
    assert _folders(["x/scan.h5", "y/Scan.h5"]) == ["x_scan", "y_Scan"]
    with pytest.raises(ValueError, match="would share a folder"):
        _folders(["a.h5", "a.npy"])
