"""The scenarios that release 0.3.0 ran for its fixtures. The golden tests repeat them on the stored inputs.

A scenario runs in its own directory. `batches/N` holds the input files of run N, which are copied into `in` before it.
"""

import os
import shutil
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from unittest import mock

import numpy as np
import pytest
import rasterio
from affine import Affine

import tilespeckle as ts
from tests.grid.radar import ground, small_grd, write_dem
from tests.products import speckle, write_raster, zipped
from tests.store.faults import Cut, failing
from tilespeckle import cli

SHAPE = 24, 48
MODIFICATION_TIME = 1_700_000_000


def _get_date(day):
    return date(2024, 1, 1) + timedelta(day - 1)


def _write_scene(directory, day, values, polarisation="VV", column_offset=0.0):
    transform = Affine(10, 0, 500_000 + 10 * column_offset, 0, -10, 4_000_000)
    write_raster(directory / f"orbit5_{_get_date(day)}_{polarisation}.tif", values, transform=transform)


def write_intensity(directory, day, shape=SHAPE):
    _write_scene(directory, day, speckle(shape, day))


def write_dual_polarisation(directory, day):
    write_intensity(directory, day)
    _write_scene(directory, day, speckle(SHAPE, 100 + day, mean=0.02), "VH")


def write_unsigned_amplitude(directory, day):
    _write_scene(directory, day, np.rint(1000 * np.sqrt(speckle(SHAPE, day))).astype(np.uint16))


def write_complex_channels(directory, day):
    """VV and VH of one look, with a coherence of 0.6."""
    first, noise = np.random.default_rng(day).normal(0, 0.05**0.5, (2, *SHAPE, 2)).view(complex)[..., 0]
    _write_scene(directory, day, first.astype(np.complex64))
    _write_scene(directory, day, (0.6 * first + 0.8 * noise).astype(np.complex64), "VH")


def write_matrix_terms(directory, day):
    """A C2 matrix of four looks, with a coherence of 0.6."""
    first, noise = np.random.default_rng(day).normal(0, 0.05**0.5, (2, 4, *SHAPE, 2)).view(complex)[..., 0]
    second = 0.6 * first + 0.8 * noise
    cross = (first * second.conj()).mean(0)
    powers = {"C11": (abs(first) ** 2).mean(0), "C22": (abs(second) ** 2).mean(0)}
    for name, values in (powers | {"C12_real": cross.real, "C12_imag": cross.imag}).items():
        write_raster(directory / f"{name}.tif", values.astype(np.float32))


def write_shifted(directory, day):
    """Each date has its own grid, so it is resampled."""
    _write_scene(directory, day, speckle(SHAPE, day), column_offset=0.15 * day)


def write_uneven(directory, day):
    """Date 2 has no VH, and dates from 3 on extend 8 columns further east."""
    shape = SHAPE[0], SHAPE[1] + (8 if day >= 3 else 0)
    write_intensity(directory, day, shape)
    if day != 2:
        _write_scene(directory, day, speckle(shape, 100 + day, mean=0.02), "VH")


def write_unrelated(directory, day):
    _write_scene(directory, day, speckle(SHAPE, day), column_offset=10_000 * day)


def write_netcdf(directory, day):
    ts.write(ts.simulate(SHAPE, dates=2, scene="flat", seed=day), directory / "cube.nc")


def write_npy(directory, day):
    np.save(directory / f"{_get_date(day)}_VV.npy", speckle(SHAPE, day))


def write_grd(directory, day):
    """A zipped Sentinel-1 GRD. Only its central 100 x 100 pixels are valid, which keeps the fixture small."""
    safe = small_grd(directory, day)
    (measurement,) = safe.glob("measurement/*")
    with rasterio.open(measurement, "r+") as raster:
        values = np.zeros(raster.shape, np.uint16)
        values[200:300, 250:350] = raster.read(1)[200:300, 250:350]
        raster.write(values, 1)
    zipped(safe)
    (directory / str(day)).rmdir()


def interrupt_at(target):
    return partial(mock.patch, target, side_effect=Cut)


def _interrupt_cleanup():
    rmtree = shutil.rmtree

    def remove_or_interrupt(path, *arguments, **options):
        if str(path).endswith(".parts"):
            raise Cut
        rmtree(path, *arguments, **options)

    return mock.patch("shutil.rmtree", remove_or_interrupt)


BEFORE_COMMIT = interrupt_at("tilespeckle.store.writer.commit")  # every tile is in the journal


@dataclass(frozen=True)
class Scenario:
    write_date: Callable  # takes a directory and the number of a day
    batches: tuple[tuple[int, ...], ...] = ((1, 2),)  # the days that each run adds
    options: str = ""  # of `despeckle`
    output: str = "out.zarr"
    recipe: str | None = None  # for an archive: the text after `source`
    interruption: Callable[[], AbstractContextManager] | None = None  # of the last run

    @property
    def uses_default_filter(self):
        return "--filter" not in self.options and "name =" not in (self.recipe or "")

    @property
    def uses_pyramid_codec(self):
        return "pyramid" in self.options + (self.recipe or "")

    @property
    def days(self):
        return sorted(day for batch in self.batches for day in batch)

    def get_arguments(self, directory):
        if self.recipe is not None:
            return ["run", str(directory / "recipe.toml")]
        return ["despeckle", str(directory / "in"), "-o", str(directory / self.output), *self.options.split()]

    def write_inputs(self, directory):
        for index, days in enumerate(self.batches):
            (batch := directory / f"batches/{index}").mkdir(parents=True)
            for day in days:
                self.write_date(batch, day)
        if self.recipe is not None:
            (directory / "recipe.toml").write_text(f'[input]\nsource = "in"\n{self.recipe}')
        if self.write_date is write_grd:
            write_dem(directory / "dem.tif", part=np.s_[200:300, 250:350])
        for path in directory.rglob("*"):
            os.utime(path, (MODIFICATION_TIME, MODIFICATION_TIME))

    def run(self, directory):
        for index in range(len(self.batches)):
            shutil.copytree(directory / f"batches/{index}", directory / "in", dirs_exist_ok=True)
            is_interrupted = self.interruption and index == len(self.batches) - 1
            if is_interrupted:
                with self.interruption(), pytest.raises(Cut):
                    cli.run(self.get_arguments(directory))
            else:
                assert cli.run(self.get_arguments(directory)) == 0


# With the whole noise model given, no estimated float enters a fingerprint.
_KUAN = "--filter kuan --temporal none --looks 4.4"
_KUAN_TABLE = 'name = "kuan"\nlooks = 4.4\nrho_x = 0.0\nspan = 3'
_PYRAMID = "--max-error 0.03 --codec pyramid"
_LONGITUDE, _LATITUDE = ground(250, 300, 550).round(3)
_BBOX = [round(float(value), 3) for value in (_LONGITUDE - 2e-3, _LATITUDE - 2e-3, _LONGITUDE + 2e-3, _LATITUDE + 2e-3)]


def _make_archive(write_date, batches=((1, 2), (3,)), *, input="", filter=_KUAN_TABLE, output=""):
    return Scenario(write_date, batches, recipe=f'{input}\n[filter]\n{filter}\n[output]\npath = "archive"\n{output}\n')


OUTPUTS = {
    "zarr2": Scenario(write_dual_polarisation, options=_KUAN),
    "zarr3-round": Scenario(write_intensity, options=f"{_KUAN} --zarr-format 3 --max-error 0.03"),
    "zarr2-pyramid": Scenario(write_intensity, options=f"{_KUAN} {_PYRAMID}"),
    "zarr3-pyramid": Scenario(write_intensity, options=f"{_KUAN} {_PYRAMID} --zarr-format 3"),
    "matrix": Scenario(write_matrix_terms, ((1,),), "--filter boxcar --looks 4"),
    "resampled": Scenario(write_shifted, options=f"{_KUAN} --resolution 10"),
    "unsigned": Scenario(write_unsigned_amplitude, options=_KUAN),
    "netcdf": Scenario(write_netcdf, ((1,),), _KUAN),
    "npy": Scenario(write_npy, options=_KUAN),
    "default": Scenario(write_dual_polarisation, ((1, 2, 3),)),
    "default-matrix": Scenario(write_matrix_terms, ((1,),)),
    "errors": Scenario(write_intensity, ((1, 2, 3),), "--uncertainty"),
    "errors-unpooled": Scenario(write_intensity, options="--uncertainty --temporal none"),
}
ARCHIVES = {
    "format3": _make_archive(partial(write_intensity, shape=(12, 16)), (tuple(range(1, 33)), (33,))),
    "uneven": _make_archive(write_uneven),
    "pyramid": _make_archive(write_intensity, output='zarr_format = 3\nmax_error = 0.03\ncodec = "pyramid"'),
    "matrix": _make_archive(
        write_complex_channels, filter='name = "boxcar"\ncovariance = true\nlooks = 1\nrho_x = 0.0'
    ),
    "resampled": _make_archive(write_shifted, input="resolution = 10"),
    "geocoded": _make_archive(write_grd, input=f'dem = "dem.tif"\nresolution = 20\nbbox = {_BBOX}'),
    "default": _make_archive(write_dual_polarisation, filter=""),
    "errors": _make_archive(write_intensity, filter="uncertainty = true"),
}
OUTPUTS = {f"0.3-{name}": scenario for name, scenario in OUTPUTS.items()}
ARCHIVES = {f"0.3-archive-{name}": scenario for name, scenario in ARCHIVES.items()}

_AFTER_FIRST_TILE = partial(failing, 5, Cut())
_THREE_TILES = Scenario(partial(write_intensity, shape=(8, 1100)), ((1,),), "--tile 512 --workers 1")
INTERRUPTED_OUTPUTS = {
    **{
        f"0.3-{name}-interrupted": replace(OUTPUTS[f"0.3-{name}"], interruption=BEFORE_COMMIT)
        for name in ("zarr3-pyramid", "matrix", "resampled", "errors")
    },
    "0.3-tiles-interrupted": replace(
        _THREE_TILES, options=f"{_THREE_TILES.options} {_KUAN}", interruption=_AFTER_FIRST_TILE
    ),
    "0.3-default-interrupted": replace(_THREE_TILES, interruption=_AFTER_FIRST_TILE),
}
INTERRUPTED_ARCHIVES = {
    f"{name}-interrupted": replace(scenario, interruption=BEFORE_COMMIT) for name, scenario in ARCHIVES.items()
}

# A late scene makes a run build a replacement. This one is complete, and has not been moved into place.
INTERRUPTED_MOVE = replace(
    _make_archive(write_intensity, ((1, 3), (2,))), interruption=interrupt_at("tilespeckle.store.commit._move")
)
# The GeoTIFF is in place, and its `.parts` directory has not been removed.
INTERRUPTED_EXPORT = Scenario(write_intensity, ((1,),), _KUAN, "out.tif", interruption=_interrupt_cleanup)
UNRELATED_SCENES = Scenario(write_unrelated, options=f"{_KUAN} --format cog", output="out")


SCENARIOS = {
    **OUTPUTS,
    **ARCHIVES,
    **INTERRUPTED_OUTPUTS,
    **INTERRUPTED_ARCHIVES,
    "0.3-move-interrupted": INTERRUPTED_MOVE,
    "0.3-export-interrupted": INTERRUPTED_EXPORT,
    "0.3-unrelated": UNRELATED_SCENES,
}

SIMULATIONS = {
    "fields": {"dates": 2, "polarisations": ("VV", "VH"), "rho_x": 0.3},
    "flat": {"scene": "flat", "clutter": "k", "seed": 3},
}


def write_simulations(directory):
    for name, options in SIMULATIONS.items():
        ts.write(ts.simulate(SHAPE, **options), directory / f"{name}.zarr")


def find_stores(directory):
    """The finished Zarr stores of a scenario."""
    manifests = directory.glob("**/*.zarr/.tilespeckle/manifest.json")
    return sorted(manifest.parents[1] for manifest in manifests)
