"""The examples and the code in the README and the docs, run as a user would."""

import ast
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from pace import slow_except
from scans_in_parts import walnut
from several_orbits import joined

from geograd.adapters.astra import load
from geograd.adapters.astra.conventions import read_views
from geograd.cli import main
from geograd.results.storage import read_record
from geograd.simulation import geometry_error

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    return run


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"(-?[\d.]+)"), text)[1])


SHORT = ["astra_drop_in.py", "astra_plugin.py", "tigre_conversion.py", "calibrate_then_fdk.py"]


@pytest.mark.parametrize("script", slow_except(SHORT, "astra_drop_in.py"))
def test_the_short_examples_find_the_axis(run, script):
    if "plugin" in script:
        pytest.importorskip("astra")
    assert number("cor +#", run(script)) == pytest.approx(2.5, abs=0.02)


def geograd_names(script):
    """The full name of all that a script imports from geograd, or reaches through what it imports."""
    nodes = list(ast.walk(ast.parse(script.read_text("utf-8"))))
    imported = {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {alias.asname or alias.name: prefix + alias.name for alias in node.names}
    reached = [ast.unparse(node).partition(".") for node in nodes if isinstance(node, ast.Attribute)]
    names = {*imported.values(), *(f"{imported[root]}.{rest}" for root, _, rest in reached if root in imported)}
    return {name for name in names if re.fullmatch(r"geograd[\w.*]*", name)}  # not the members of a call's result


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_the_examples_use_public_names_only(script):
    modules = ["geograd", "geograd.adapters.astra", "geograd.adapters.tigre", "geograd.simulation"]
    public = {*modules, *(f"{module}.{name}" for module in modules for name in import_module(module).__all__)}
    # These need packages that may be absent.
    public |= {"geograd.adapters.astra.CalibrationPlugin", "geograd.adapters.astra.CalibrationPlugin.config"}
    public |= {"geograd.adapters.torch.project", "geograd.adapters.torch.project_views"}
    assert geograd_names(script) <= public
    assert not re.search(r"\w\._\w", script.read_text("utf-8")), "it uses a private member"


@pytest.mark.slow
def test_a_folder_of_walnuts_becomes_calibrated_volumes(run, tmp_path):
    phantom, truths = walnut(tmp_path / "download" / "Walnut7", [(0.4, -0.3, 0.3), (0, 0, 0), (-0.3, 0.5, -0.4)])
    assert "Reliable" in run("walnuts.py", "download", "out")
    found = read_views(load("out/Walnut7.json").proj_geom)[0]
    assert geometry_error(found, joined(truths)[0], phantom) < 0.05
    volume, grid = np.load("out/Walnut7.npy"), read_record("out/Walnut7.json").grid
    assert np.corrcoef(volume.ravel(), phantom.values(grid).ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_adam_lowers_the_geometry_error(run):
    pytest.importorskip("torch")
    printed = run("torch_adam.py", "--size", "20", "--steps", "40")
    assert number("Adam +#", printed) < 0.3 * number("nominal +#", printed)


@pytest.mark.slow
def test_a_poisson_loss_with_total_variation_finds_the_axis(run):
    pytest.importorskip("torch")
    assert number("-> #", run("torch_poisson_tv.py")) < 0.1


@pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
@pytest.mark.parametrize(
    ("line", "error", "limit"),
    [
        ("paper_jitter.py --size 16 --jitters 1", "# px", 0.1),
        ("paper_splines.py --size 14 --jitter 1", "quadratic +geometry error #", 0.05),
        ("paper_pet.py --size 40 --lines 20000", "# after\n$", 0.3),
    ],
)
@pytest.mark.slow
def test_the_papers_experiments_at_a_small_size(run, line, error, limit):
    if "splines" in line:
        pytest.importorskip("torch")
    assert number(error, run(*line.split())) < limit
    assert Path(line.split()[0]).with_suffix(".png").stat().st_size > 10_000


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize("page", slow_except(["README.md", "docs/calibration.md", "docs/projection.md"], "README.md"))
def test_the_code_in_the_docs(page):
    import sample_scan

    names = {name: getattr(sample_scan, name) for name in ("projections", "proj_geom", "vol_geom")}
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)
    assert blocks
    for block in blocks:
        exec(block, names)
    if page == "README.md":
        assert names["result"].values["cor"] == pytest.approx(2.5, abs=0.02)


def assert_prints(printed, shown):
    """The same words, and nearly the same numbers."""
    number = r"-?\d+\.?\d*"
    assert re.sub(number, "#", printed).split() == re.sub(number, "#", shown).split()
    found, given = (list(map(float, re.findall(number, text))) for text in (printed, shown))
    assert found == pytest.approx(given, rel=0.15, abs=0.05)


@pytest.mark.usefixtures("run")
@pytest.mark.filterwarnings("ignore::geograd.CalibrationWarning")
@pytest.mark.parametrize("toolbox", ["astra", "tigre"])
@pytest.mark.slow
def test_a_tutorial_prints_what_it_shows_and_sharpens_its_volume(toolbox, capsys):
    if toolbox == "astra":
        pytest.importorskip("astra")
    names = {}
    page = (ROOT / f"docs/tutorial-{toolbox}.md").read_text("utf-8")
    for kind, block in re.findall(r"```(python|text)\n(.*?)```", page, re.S):
        if kind == "python":
            exec(block, names)
        else:
            assert_prints(capsys.readouterr().out, block)
    before, after = (names[name].astype(float) for name in ("before", "after"))
    assert (after**2).sum() > 1.03 * (before**2).sum()


@pytest.mark.slow
def test_the_command_lines_tutorial_prints_what_it_shows(run, capsys):
    page = (ROOT / "docs/tutorial-folder.md").read_text("utf-8")
    for line, shown in re.findall(r"```console\n\$ (.*?)\n(.*?)```", page, re.S):
        program, *arguments = line.split()
        if program == "python":
            run(Path(arguments[0]).name, *arguments[1:])
        else:
            assert main(arguments) == 0
            assert_prints(capsys.readouterr().out, shown)
    assert Path("impeller.tif").exists()


@pytest.mark.slow
def test_each_remedy_of_the_guide_mends_its_symptom(run):
    guide = (ROOT / "docs/symptoms.md").read_text("utf-8")
    printed = run("symptoms.py")
    pictures = sorted(re.findall(r"images/(symptom-.*?png)", guide))
    assert sorted(path.name for path in Path().glob("*.png")) == pictures
    assert printed.count("Reliable. ") == len(pictures)
    assert printed.count("The image moved by 0 pixels") == 2  # rings and cupping
    script = (ROOT / "examples/symptoms.py").read_text("utf-8")
    assert all(
        f"{options})" in script for options in re.findall(r"vol_geom, (free=.*)\)", guide) if "auto" not in options
    )
