import pytest

from geograd.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder of its own; gives the status and what was printed to each stream."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main([*line.split(), *["--no-progress"] * line.startswith(("calibrate", "reconstruct"))])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
