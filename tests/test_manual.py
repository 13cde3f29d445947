"""The manual's examples run, its links lead somewhere, and its generated pages are current.

`python -m tests.test_manual` rewrites those.
"""

import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import rasterio.warp
import typer.main
from affine import Affine

import tilespeckle as ts
from tests.io.stac_api import stac_api
from tests.products import speckle
from tilespeckle.cli.commands import app
from tilespeckle.filters import FILTERS
from tilespeckle.filters.reference import NOTATION, format_reference_entry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK_START, REFERENCE = ROOT / "docs/tutorials/quick-start.md", ROOT / "docs/reference"
LEARNING = ROOT / "docs/how-to/machine-learning.md"

COMMANDS = """# Commands

Messages and progress go to standard error, and results to standard output. The exit status is 0 when done, 1 after a
failure, 2 for bad options or input, and 130 after an interruption."""
PYTHON = """# Python

Every name here is an attribute of `tilespeckle`. `data.speckle.despeckle(...)` and `data.speckle.estimate_noise(...)`
are the same functions, as methods of a Dataset or a DataArray."""
PYTHON_BY_TASK = {
    "Filter": "despeckle open_stack write estimate_noise NoiseModel",
    "Look and judge": "plot Figure assess Assessment simulate",
    "Keep an archive": "run RunSummary StoreReport verify Verification StoreCheck",
    "Map texture and outlines": "homogeneity classify contour Contour",
    "Kriging and stack filters": "variogram Variogram kriging_components train_stack_filter StackFilter",
    "Errors and warnings": "TilespeckleError TilespeckleWarning",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def command_entries():
    explained = {}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [one.metavar or one.name.upper() for one in command.params if one.param_type_name == "argument"]
        options = {
            ", ".join(one.opts + one.secondary_opts): one.help for one in command.params if one.opts[0][0] == "-"
        }
        shared = [f"`{flag}`" for flag, text in options.items() if explained.setdefault((flag, text), name) != name]
        own = [f"- `{flag}`: {text}" for flag, text in options.items() if explained[flag, text] == name]
        listed = "\n".join([*own, *([f"- As above: {', '.join(shared)}"] if shared else [])])
        yield f"## {' '.join(['tilespeckle', name, *arguments])}\n\n{command.help}\n\n{listed}".rstrip()


def python_entries():
    for task, names in PYTHON_BY_TASK.items():
        yield f"## {task}"
        yield from (f"::: {getattr(ts, name).__module__}.{name}" for name in names.split())


def test_every_public_name_has_one_entry():
    assert sorted(" ".join(PYTHON_BY_TASK.values()).split()) == sorted(name for name in ts.__all__ if name[0] != "_")


def generated():
    filters = (REFERENCE / "filters.md").read_text().partition("## Reference\n")[0] + "## Reference"
    pages = {
        "commands.md": [COMMANDS, *command_entries()],
        "python.md": [PYTHON, *python_entries()],
        "filters.md": [filters, NOTATION, *(format_reference_entry(name).rstrip() for name in FILTERS)],
    }
    return {REFERENCE / name: "\n\n".join(parts) + "\n" for name, parts in pages.items()}


def test_the_generated_pages_are_current():
    assert {page: page.read_text() for page in generated()} == generated(), __doc__


def run_examples(page, change=str):
    names = {"__name__": __name__}
    for code in blocks(page, "python"):
        exec(compile(change(code), page.name, "exec"), names)
    return names


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page not in (QUICK_START, LEARNING)],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    if any('codec="pyramid"' in code for code in blocks(page, "python")):
        pytest.importorskip("constriction")
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pytest.mark.slow
def test_the_data_loaders_give_in_forked_workers_what_one_process_gives():
    if find_spec("torch") is None:
        pytest.skip("PyTorch is not installed")
    checks = """
whole = torch.from_numpy(clean.to_dataarray().values)
assert torch.equal(torch.cat(batches), torch.stack([whole[:, y : y + 64, x : x + 64] for y, x in Chips.corners]))
assert torch.equal(torch.cat(more_batches), filtered(list(chips)))
"""
    subprocess.run([sys.executable, "-c", "\n".join([*blocks(LEARNING, "python"), checks])], check=True, timeout=600)


def test_the_quick_start_runs_against_a_catalogue(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (x,), (y,) = rasterio.warp.transform("EPSG:4326", "EPSG:32631", [5.39], [52.45])
    profile = {"crs": "EPSG:32631", "transform": Affine(40, 0, x, 0, -40, y), "dtype": "float32"}
    values, scenes = iter(speckle((6, 1, 160, 160))), {}
    for time in ("2023-12-31T05:50:00", "2024-01-12T05:50:00", "2024-01-24T05:50:00"):
        scenes[time] = {key: tmp_path / f"{time[:10]}{key}.tif" for key in ("vv", "vh")}
        for path in scenes[time].values():
            with rasterio.open(path, "w", "GTiff", 160, 160, 1, **profile) as raster:
                raster.write(next(values))
    with stac_api(tmp_path, scenes, presigned=False) as url:
        clean = run_examples(QUICK_START, lambda code: re.sub(r"https://[^/]+/api/\w+/v1", url, code))["clean"]
    assert (clean.sizes["time"], list(clean.data_vars)) == (2, ["VV", "VH"])
    assert all((tmp_path / name).exists() for name in ("before-after.png", "clean.zarr", "first.tif"))


def test_every_link_leads_somewhere():
    links = {page: re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()) for page in PAGES}
    assert [(page.name, link) for page in PAGES for link in links[page] if not (page.parent / link).exists()] == []


def test_every_flag_in_the_manual_exists():
    commands = typer.main.get_command(app).commands
    for page in PAGES:
        for name, rest in re.findall(r"\btilespeckle ([a-z]+)([^`\n#|]*)", page.read_text()):
            if name in commands:
                known = {flag for one in commands[name].params for flag in (*one.opts, *one.secondary_opts)}
                assert set(re.findall(r" (--[a-z-]+)", rest)) <= known | {"--help"}, (page.name, name)


if __name__ == "__main__":
    for page, text in generated().items():
        page.write_text(text)
