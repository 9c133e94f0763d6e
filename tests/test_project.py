"""The promises about the project as a whole: its manual, its public names, its layers and its wheel."""

import ast
import inspect
import os
import re
import runpy
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import ddiff
from ddiff.cli.arguments import protect
from ddiff.cli.launch import compose
from tests.support import FIXTURES, ROOT, read_json

PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["core", "rates", "data", "scores", "sampling", "models", "evaluation", "training", "cli"]


def blocks(language):
    found = [(page, code) for page in PAGES for code in re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text())]
    return [pytest.param(code, id=f"{page.stem}-{index}") for index, (page, code) in enumerate(found)]


@pytest.mark.parametrize("code", blocks("python"))
def test_an_example_runs(code):
    Path("example.py").write_text(code)
    assert "ddiff" in runpy.run_path("example.py")


@pytest.mark.parametrize("code", blocks("sh"))
def test_a_quick_command_runs(code, ddiff_command, few_candidates):
    for line in code.splitlines():
        assert "Written to" in ddiff_command("", *shlex.split(line, comments=True)[1:]).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / link).exists(), link
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (page.parent / link).read_text().lower(), anchor


@pytest.mark.parametrize("path", sorted((ROOT / "configs" / "experiment").glob("*.yaml")), ids=lambda path: path.stem)
def test_an_experiment_composes_with_its_stated_command(path):
    command, override = re.search(r"ddiff (\w+) (experiment=\w+)", path.read_text()).groups()
    assert compose(command, [protect(override, True)]).oracle == "data"


def test_the_first_figure_is_redrawn():
    subprocess.run([sys.executable, ROOT / "scripts" / "poisson_paths.py", "figure.png"], check=True)
    assert Path("figure.png").stat().st_size > 10_000


def interface():
    """Each public callable's parameters, with their kinds and defaults."""
    named = {name: getattr(ddiff, name) for name in ddiff.__all__ if name != "DdiffError"}
    methods = ("sample", "log_score", "encode", "decode", "to", "adjusted")
    named |= {f"Model.{name}": getattr(ddiff.Model, name) for name in methods}
    named |= {f"KernelSampler.{name}": getattr(ddiff.KernelSampler, name) for name in ("kernel", "move_bound")}
    signatures = {name: inspect.signature(value) for name, value in named.items()}
    plain = {
        name: [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
        for name, signature in signatures.items()
    }
    return {name: str(inspect.Signature(parameters)) for name, parameters in plain.items()}


def test_the_public_interface_is_the_released_one():
    """Add to the fixture when the interface grows. Changing what is there breaks users' programs."""
    assert interface() == read_json(FIXTURES / "interface.json")
    assert issubclass(ddiff.DdiffError, ValueError)


def test_imports_point_one_way_and_only_the_command_knows_hydra():
    for level, layer in enumerate(LAYERS):
        for path in (ROOT / "ddiff" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    package, *inner = (getattr(node, "module", None) or node.names[0].name).split(".")
                    assert package != "ddiff" or not inner or LAYERS.index(inner[0]) <= level, path
                    assert layer == "cli" or package not in ("hydra", "omegaconf"), path


def test_the_wheel_samples_outside_the_checkout(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory="dist", versions=["standard"])
    zipfile.ZipFile(wheel).extractall("site")
    code = "import ddiff.cli.main as m; assert 'site' in m.__file__; raise SystemExit(m.main(['sample', 'n=1']))"
    subprocess.run([sys.executable, "-c", code], env={**os.environ, "PYTHONPATH": str(tmp_path / "site")}, check=True)
    assert Path("site/ddiff/py.typed").exists() and len(next(Path("runs").glob("*/samples.txt")).read_text()) > 100
    assert sum(path.stat().st_size for path in Path("site/ddiff/checkpoints").rglob("*")) < 5e6
