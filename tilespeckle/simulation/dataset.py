"""Simulated backscatter, labelled like a real stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from tilespeckle.errors import OptionError, make_unknown_name_error
from tilespeckle.io.metadata.grid import Grid, wkt
from tilespeckle.noise.synthesis import generate_speckle
from tilespeckle.simulation.scene import REVISIT_DAYS, Fields, Flat
from tilespeckle.speckle import MAX_LOOKS, MIN_LOOKS, Image, NoiseModel
from tilespeckle.tiling.graph import lazy
from tilespeckle.tiling.memory import check_memory
from tilespeckle.tiling.source import Plane, Source
from tilespeckle.values import digest
from tilespeckle.window import Window

_POLARISATIONS = ("VV", "VH", "HH", "HV")
_SCENES = ("fields", "flat")
_MIN_TEXTURE = {"k": MIN_LOOKS, "g0": 1.0}  # exclusive. At 1 or less, G0 clutter has no finite mean
_EPSG_CODE = 32631
_ORIGIN_X = 500_000.0
_ORIGIN_Y = 5_800_000.0
_PIXEL_SIZE = 10.0
# A very large stack uses large tiles, so that its Dask graph is fast to build.
_LARGE_STACK_PIXEL_COUNT = 10**10
_LARGE_TILE_SHAPE = (4096, 4096)
_FIRST_DATE = np.datetime64("2024-01-01", "ns")
_MAX_DATE_COUNT = 7000  # later dates overflow datetime64[ns]
_BYTES_PER_COORDINATE = 32  # including temporary arrays and the index


@dataclass(frozen=True, eq=False)
class _SimulatedSource(Source):
    """One polarisation: the product of the scene, time-invariant clutter and the speckle of each date."""

    size: tuple[int, ...]
    scene: Fields | Flat
    polarisation: str
    clutter: str | None
    texture: float
    noise: NoiseModel | None
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    def read(self, plane: Plane, window: Window) -> Image:
        date = plane[0] if plane else 0
        image = self.scene.compute_reflectivity(window, date, is_cross=self.polarisation in ("VH", "HV"))
        if self.clutter:
            gamma = generate_speckle(NoiseModel(self.texture), window, self._derive_seed("clutter"))
            image *= gamma if self.clutter == "k" else (1 - 1 / self.texture) / gamma
        if self.noise:
            image *= generate_speckle(self.noise, window, self._derive_seed("speckle"), date)
        return image

    def fingerprint(self, plane: Plane) -> str:
        distribution = self.clutter, self.texture, self.noise
        return digest(self.size[-2:], self.scene, self.polarisation, distribution, self.seed, plane)

    def _derive_seed(self, stream_name: str) -> int:
        """Return the seed of the random stream ``stream_name``. The name is hashed, so it determines the pixels."""
        return int(digest(self.seed, self.polarisation, stream_name), 16)


def simulate(
    shape: tuple[int, int] = (512, 512),
    *,
    dates: int | None = None,
    looks: float = 4.4,
    rho_x: float = 0.0,
    rho_y: float = 0.0,
    rho_t: float = 0.0,
    polarisations: str | Sequence[str] = ("VV",),
    scene: Literal["fields", "flat"] = "fields",
    clutter: Literal["k", "g0"] | None = None,
    texture: float = 4.0,
    seed: int = 0,
    truth: bool = False,
) -> xr.Dataset:
    """Return a lazy Dataset of speckled intensity on a 10 m UTM grid, with a variable for each polarisation.

    Parameters
    ----------
    shape
        Rows and columns. No pixel is computed until it is read.
    dates
        The length of a (time, y, x) stack, 12 days apart. By default there is one (y, x) image.
    looks, rho_x, rho_y, rho_t
        The speckle, as in `NoiseModel`.
    polarisations
        Any of VV, VH, HH and HV. Their speckle is independent.
    scene
        ``"fields"`` has crops that change, forest, lines, a town, point targets, a flood on the middle date
        and a boat on the last. ``"flat"`` is uniform.
    clutter, texture
        Multiply the scene by unit-mean texture, the same on every date: Gamma for ``"k"``, inverse Gamma for
        ``"g0"``. ``texture`` is its shape parameter (-α for G0); lower is rougher.
    seed
        The same seed gives the same pixels, however they are chunked.
    truth
        Omit the speckle, and return the output of a perfect filter.
    """
    if not isinstance(shape, Sequence | np.ndarray) or len(shape) != 2:
        raise OptionError(f"shape is {shape!r}; it must be (rows, columns). For a stack, add dates=.")
    row_count, column_count = (_validate_integer("Each size in shape", size, minimum=1) for size in shape)
    time_shape = () if dates is None else (_validate_integer("dates", dates, minimum=1),)
    if time_shape and time_shape[0] > _MAX_DATE_COUNT:
        raise OptionError(f"dates is {dates!r}; it must be at most {_MAX_DATE_COUNT:,}.")
    check_memory(
        (row_count + column_count) * _BYTES_PER_COORDINATE,
        f"shape=({row_count}, {column_count}), for its coordinates alone,",
        "Use a smaller shape.",
    )
    seed = _validate_integer("seed", seed, minimum=0)
    noise = NoiseModel(looks, rho_x, rho_y, rho_t)
    if scene not in _SCENES:
        raise make_unknown_name_error("scene", scene, _SCENES)
    _validate_clutter(clutter, texture)

    date_count = dates or 1
    scene_model = Flat() if scene == "flat" else Fields((row_count, column_count), date_count, seed)
    array_shape = (*time_shape, row_count, column_count)
    dims = ("time", "y", "x") if time_shape else ("y", "x")
    tile_shape = _LARGE_TILE_SHAPE if row_count * column_count * date_count > _LARGE_STACK_PIXEL_COUNT else None
    applied_noise = None if truth else noise
    variables = {}
    for name in _parse_polarisations(polarisations):
        source = _SimulatedSource(array_shape, scene_model, name, clutter, texture, applied_noise, seed)
        array = lazy(source, tile_shape)
        variables[name] = xr.Variable(dims, array, {"units": "intensity"}, {"grid_mapping": "spatial_ref"})
    return xr.Dataset(variables, _build_coordinates(row_count, column_count, dates))


def _validate_integer(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise OptionError(f"{name} is {value!r}; it must be an integer of at least {minimum}.")
    return int(value)


def _validate_clutter(clutter: str | None, texture: object) -> None:
    if clutter is None:
        return
    if clutter not in tuple(_MIN_TEXTURE):
        raise make_unknown_name_error("clutter", clutter, _MIN_TEXTURE)
    minimum = _MIN_TEXTURE[clutter]
    if not isinstance(texture, Real) or not minimum < float(texture) <= MAX_LOOKS:
        raise OptionError(
            f"texture is {texture!r}; for clutter={clutter!r} it must be a number above {minimum:g}, "
            f"up to {MAX_LOOKS:g}."
        )


def _parse_polarisations(polarisations: str | Sequence[str]) -> list[str]:
    """Return the validated names in ``polarisations``, in upper case."""
    requested = polarisations if isinstance(polarisations, list | tuple) else [polarisations]
    names = [str(name).upper() for name in requested]
    for name in names:
        if name not in _POLARISATIONS:
            raise make_unknown_name_error("polarisation", name, _POLARISATIONS)
    if not names or len(set(names)) < len(names):
        raise OptionError(
            f"polarisations is {polarisations!r}; it must be one or more of {', '.join(_POLARISATIONS)}, each once."
        )
    return names


def _build_coordinates(row_count: int, column_count: int, date_count: int | None) -> dict[str, Any]:
    transform = _PIXEL_SIZE, 0.0, _ORIGIN_X, 0.0, -_PIXEL_SIZE, _ORIGIN_Y
    grid = Grid((row_count, column_count), wkt(f"EPSG:{_EPSG_CODE}"), transform)
    if date_count is None:
        return grid.coordinates()
    times = _FIRST_DATE + np.arange(date_count) * np.timedelta64(REVISIT_DAYS, "D")
    return {"time": times} | grid.coordinates()
