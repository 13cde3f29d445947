"""Make the fixtures of one release. Run it with that release's package first on the path:

    PYTHONPATH=FOLDER_OF_THAT_PACKAGE:. python tests/released/make.py COMMIT

They are made from simulated data. Later code must never make them again: they stand for what users have stored.
"""

import dataclasses
import inspect
import json
import os
import shutil
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer.main

import tilespeckle as ts
from tests.released import scenarios
from tests.scenes import geotiff, pixels, scene
from tests.store.faults import failing
from tilespeckle import cli
from tilespeckle.archive.recipe import Tables
from tilespeckle.cli.commands import app
from tilespeckle.filters import FILTERS, make_filter

HERE = Path(__file__).parent
# A store names its inputs by absolute path, so each case has a fixed home, which a test links to its own folder.
HOMES = Path("/tmp/tilespeckle-fixtures")
SHAPE = 24, 48
KUAN = ["--filter", "kuan", "--temporal", "none"]
IN_TILES = ["--tile", "512", "--workers", "1"]
PYRAMID = ["--max-error", "0.03", "--codec", "pyramid"]


class Release(NamedTuple):
    """Its cases, by name. One with `default` in its name has VV and VH, and one with `multilooked` has 9 looks."""

    stores: dict[str, list[str]]  # the options of `despeckle`
    interrupted: dict[str, list[str]]
    archives: dict[str, str]  # the table [filter] of a recipe
    matrices: tuple[str, ...] = ()
    deletes_inputs: bool = False  # of its archives


RELEASES = {
    "c8ea42b": Release(
        stores={
            "zarr2": KUAN,
            "zarr3": [*KUAN, "--zarr-format", "3"],
            "zarr2-round": [*KUAN, "--max-error", "0.03"],
            "zarr3-round": [*KUAN, "--max-error", "0.03", "--zarr-format", "3"],
            "zarr2-pyramid": [*KUAN, *PYRAMID],
            "zarr3-pyramid": [*KUAN, *PYRAMID, "--zarr-format", "3"],
            "default": [],
        },
        interrupted={"interrupted": [*KUAN, "--looks", "4.4", *IN_TILES], "interrupted-default": IN_TILES},
        archives={"archive": 'name = "kuan"\ntemporal = "none"\nlooks = 4.4', "archive-default": "span = 3"},
    ),
    "bd2c6eb": Release(
        stores={
            "0.2-zarr2": KUAN,
            "0.2-zarr3": [*KUAN, "--zarr-format", "3"],
            "0.2-default": [],
            "0.2-default-zarr3": ["--zarr-format", "3"],
        },
        interrupted={"0.2-interrupted": [*KUAN, "--looks", "4.4", *IN_TILES], "0.2-interrupted-default": IN_TILES},
        archives={"0.2-archive-default": "", "0.2-archive-default-multilooked": ""},
        matrices=("0.2-matrix",),
        deletes_inputs=True,
    ),
}
SCENARIO_COMMIT = "4e133e2"  # release 0.3.0, whose cases are in scenarios.py
COMMITS = [*RELEASES, SCENARIO_COMMIT]


def surface():
    """The public functions, commands, filters and recipe keys, with their arguments and defaults."""

    def default_of(parameter):
        text = repr(parameter.default).replace(repr(ts.__version__), "__version__")
        return None if parameter.default is parameter.empty else text

    def arguments(function):
        if hasattr(function, "model_rebuild"):  # a deferred pydantic model has the signature `**data` until it is built
            function.model_rebuild()
        parameters = inspect.signature(function).parameters.values()
        return {one.name: [one.kind.name, default_of(one)] for one in parameters}

    functions = [name for name in ts.__all__ if not name.startswith(("Tilespeckle", "_"))]
    commands = typer.main.get_command(app).commands.items()
    return {
        "names": ts.__all__,
        "functions": {name: arguments(getattr(ts, name)) for name in functions},
        "noise": [field.name for field in dataclasses.fields(ts.NoiseModel)],
        "results": {name: _members(getattr(ts, name)) for name in functions if inspect.isclass(getattr(ts, name))},
        "commands": {name: [flag for p in one.params for flag in p.opts + p.secondary_opts] for name, one in commands},
        "filters": {name: make_filter(name).model_dump(mode="json") for name in FILTERS},
        "recipe": {name: list(table.annotation.model_fields) for name, table in Tables.model_fields.items()},
    }


def _members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted({*fields, *(name for name in vars(kind) if not name.startswith("_"))})


def add_scenes(home, days, shape=SHAPE):
    for day in days:
        for polarisation in ("VV", "VH") if "default" in home.name else ("VV",):
            looks = 9 if "multilooked" in home.name else 4.4
            os.utime(scene(home / "in", day, shape, pol=polarisation, looks=looks), (1_700_000_000,) * 2)


def _add_matrix(home):
    """A C2 matrix of four looks, whose coherence is 0.6."""
    first, noise = np.random.default_rng(0).normal(size=(2, 4, *SHAPE, 2)).view(complex)[..., 0] * 0.05**0.5 / 2**0.5
    second = 0.6 * first + 0.8 * noise
    cross = (first * second.conj()).mean(0)
    terms = {"C11": (abs(first) ** 2).mean(0), "C22": (abs(second) ** 2).mean(0)}
    for name, values in (terms | {"C12_real": cross.real, "C12_imag": cross.imag}).items():
        os.utime(geotiff(home / f"in/{name}.tif", values), (1_700_000_000,) * 2)


def _despeckle(home, *options):
    return cli.run(["despeckle", str(home / "in"), "-o", str(home / "out.zarr"), *options])


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def _run_scenarios():
    for name, scenario in scenarios.SCENARIOS.items():
        scenario.write_inputs(HOMES / name)
        scenario.run(HOMES / name)
        for store in scenarios.find_stores(HOMES / name):
            decoded = {variable: array.values for variable, array in pixels(store).data_vars.items()}
            np.savez(HOMES / name / "expected.npz", **decoded)
    scenarios.write_simulations(HOMES / "0.3-simulated")


def _write_cases(release):
    for name, options in release.stores.items():
        add_scenes(HOMES / name, (1, 2))
        assert _despeckle(HOMES / name, *options) == 0
    for name, options in release.interrupted.items():
        add_scenes(HOMES / name, (1,), (16, 1100))
        with failing(after=5):
            assert _despeckle(HOMES / name, *options) == 1
    for name in release.matrices:
        _add_matrix(HOMES / name)
        assert _despeckle(HOMES / name) == 0
    for name, table in release.archives.items():
        add_scenes(HOMES / name, range(1, 5 if release.deletes_inputs else 4))
        recipe = HOMES / name / "recipe.toml"
        recipe.write_text(f'[input]\nsource = "in"\n[filter]\n{table}\n[output]\npath = "archive"\n')
        assert cli.run(["run", str(recipe)]) == 0
        for path in list((HOMES / name / "in").iterdir()) if release.deletes_inputs else ():
            path.unlink()


def main(commit):
    if commit == SCENARIO_COMMIT:
        _run_scenarios()
    else:
        _write_cases(RELEASES[commit])
    # Symbolic links and lock files belong to running tests.
    homes = sorted(path for path in HOMES.iterdir() if path.is_dir() and not path.is_symlink())
    with tarfile.open(HERE / f"{commit}.tar.xz", "w:xz") as bundle:
        for home in homes:
            bundle.add(home, home.name, filter=_anonymous)
    for home in homes:
        shutil.rmtree(home)
    (HERE / f"{commit}.json").write_text(json.dumps(surface(), indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
