"""The two promises to users of a release: their programs keep working, and their files keep opening.

Each folder of `data/releases` has what one release offered, and two calibrations that it saved. In `surface.json`, a
name that ends in () lists arguments as their place or *, their name, and = if they have a default. One that ends in a
dot lists a class's attributes, and a command lists its flags.
"""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import geograd
from geograd.adapters import astra, tigre
from geograd.cli import main

DATA = Path(__file__).parent / "data" / "releases"
RELEASES = pytest.mark.parametrize("release", sorted(filter(Path.is_dir, DATA.iterdir())), ids=lambda path: path.name)


def promised(release, pattern):
    surface = json.loads((release / "surface.json").read_text())
    return {found[1]: parts for name, parts in surface.items() if (found := re.fullmatch(pattern, name))}


def public(name):
    """None for PyTorch's adapter, where that is not installed."""
    module, _, member = name.rpartition(".")
    try:
        return getattr(import_module(module), member)
    except ImportError:
        if not module.endswith("torch"):
            raise


@RELEASES
def test_every_call_that_worked_still_binds(release):
    for name, arguments in promised(release, r"(.*)\(\)").items():
        if (function := public(name)) is None:
            continue
        now = list(inspect.signature(function).parameters.values())
        by_name = {each.name: each for each in now}
        then = {argument.split()[1].rstrip("="): argument for argument in arguments}
        assert then.keys() <= by_name.keys(), name
        for own, argument in then.items():
            place = argument.split()[0]
            assert place == "*" or (now[int(place)].name, now[int(place)].kind < now[0].KEYWORD_ONLY) == (own, True), (
                name
            )
        needed = {each.name for each in now if each.default is each.empty}
        assert needed <= {own for own, argument in then.items() if not argument.endswith("=")}, name


@RELEASES
def test_every_attribute_is_still_there(release):
    for name, attributes in promised(release, r"(.*)\.").items():
        kind = public(name)
        assert set(attributes) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}, name


@RELEASES
def test_every_flag_is_still_there(release, capsys):
    for command, flags in promised(release, r"geograd (\w+)").items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(re.findall(r"--[a-z-]+\b", capsys.readouterr().out)), command


@RELEASES
@pytest.mark.parametrize("name", ["cone.json", "command.json"])
def test_a_saved_calibration_opens_whole_and_is_saved_again_whole(release, name, tmp_path):
    stored, result = json.loads((release / name).read_text()), astra.load(release / name)
    np.testing.assert_array_equal(result.proj_geom["Vectors"], stored["vectors"])
    assert len(tigre.load(release / name).angles) == len(stored["vectors"])
    result.save(tmp_path / name)
    again = json.loads((tmp_path / name).read_text())
    of_the_command = {"reading", "images", "reversed"}
    assert {key: again[key] for key in stored.keys() - of_the_command} == {
        key: stored[key] for key in stored.keys() - of_the_command
    }


@RELEASES
def test_a_saved_calibration_still_gives_its_volume(release, tmp_path, capsys):
    out = tmp_path / "volume.npy"
    assert main(["reconstruct", str(DATA / "scan.npy"), str(release / "command.json"), "--out", str(out)]) == 0
    assert "another scan" not in capsys.readouterr().err
    then = np.load(DATA / "volume.npy")
    assert np.linalg.norm(np.load(out) - then) < 0.05 * np.linalg.norm(then)


def test_this_release_has_a_number_of_its_own():
    assert geograd.__version__ != "0.1.0"  # which the first three shared
