import subprocess
import sys
import time

import numpy as np
import pytest

from geograd import progress
from geograd.progress import Progress, forecast


def test_between_reports_the_bar_goes_on_at_the_pace_so_far_and_then_slows():
    shares = np.array([forecast(0.2, 10, now)[0] for now in (10, 11, 20, 1000)])
    assert shares[:2] == pytest.approx([0.2, 0.22], abs=0.002)
    assert (np.diff(shares) > 0).all()
    assert shares[-1] < 0.5
    assert forecast(0.2, 10, 10)[1] == pytest.approx(40)
    assert forecast(0, 0, 10)[1] is None


def test_the_bar_shows_the_time_left_while_a_step_is_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    shown, deadline = "", time.monotonic() + 30
    with Progress("Working", True) as bar:
        bar.part(0, 0.5)(0.5)
        while "seconds left" not in shown and time.monotonic() < deadline:
            shown += capsys.readouterr().err
    assert "Working" in shown
    assert "seconds left" in shown


def test_only_a_step_with_its_own_bar_gives_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_TICK", 0.01)
    shown, deadline = "", time.monotonic() + 30
    with Progress("Whole", True) as whole, Progress("Step", True) as step:
        whole.part(0, 1)(0.5)
        step.part(0, 1)(0.5)
        while min(shown.count("Whole"), shown.count("left")) < 5 and time.monotonic() < deadline:
            shown += capsys.readouterr().err
    assert {line.split()[0] for line in shown.splitlines() if "left" in line} == {"Step"}


@pytest.mark.slow
def test_the_adapters_and_the_simulation_exist_after_a_bare_import():
    script = "import geograd; geograd.adapters.astra.calibrate; geograd.adapters.tigre; geograd.simulation.made_part"
    assert subprocess.run([sys.executable, "-P", "-c", script], check=False).returncode == 0
