"""Open any SAR product as a lazy Dataset."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import xarray as xr

from tilespeckle.errors import InputError, redact
from tilespeckle.io.read.acquisitions import separate_acquisitions
from tilespeckle.io.read.assemble import assemble, find_superseded
from tilespeckle.io.read.discover import Inventory, scan
from tilespeckle.io.read.formats import READERS
from tilespeckle.io.read.regrid import on_one_grid
from tilespeckle.io.storage.input_paths import INPUT_PATHS


def open_stack(
    source: str | os.PathLike[str] | Iterable[object],
    *,
    bbox: Sequence[float] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    bands: str | Sequence[str] | None = None,
    nodata: float | Sequence[float] | None = None,
    scale: float | None = None,
    offset: float | None = None,
    dates: str | Sequence[str | date] | Mapping[str, str | date] | None = None,
    calibration: str = "sigma0",
    denoise: bool = True,
    frequency: str | None = None,
    collection: str | None = None,
    sign: str | None = None,
    crs: object = None,
    resolution: float | Sequence[float] | None = None,
    like: object = None,
    dem: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    verify_checksums: bool = True,
) -> xr.Dataset:
    """Open a scene or a time series, reading only its headers unless file names are ambiguous.

    The result has a variable for each polarisation, over (time, y, x), or (y, x) for one scene. Values are
    float32 (complex64 for SLC) in the product's own units, scaled, with NaN for nodata. Scenes that overlap on
    different grids are resampled onto the grid that most of them share, with a warning.

    Parameters
    ----------
    source
        A file, folder, pattern or URL (``https``, ``s3``, ``gs`` or ``az``); a STAC item, catalogue or search; or a
        list of them.
    bbox
        West, south, east and north: in degrees, or in the coordinates of the result.
    start, end
        The first and the last date to take.
    bands
        The variables to take, such as ``"VV"``.
    nodata
        Stored values that mean nodata, besides those that the files declare. In linear units, 0 stands for
        negatives too.
    scale, offset
        The backscatter is ``scale`` times the stored value, plus ``offset``. They replace any that the files declare.
    dates
        Where none can be read: a date for each image in order, a mapping from file name to date, or the
        spelling of the dates in the names, such as ``"%d.%m.%y"``.
    calibration
        For a Sentinel-1 GRD: ``"sigma0"``, ``"beta0"``, ``"gamma0"``, or ``"raw"`` for the stored numbers.
    denoise
        Whether calibration removes the thermal noise.
    frequency
        For NISAR: ``"A"`` or ``"B"``. By default the first that the product has.
    collection
        Search the STAC API at ``source`` for this collection, within ``bbox``, ``start`` and ``end``.
    sign
        The URL of a service that signs the URLs of assets, as the Planetary Computer's does.
    crs, resolution
        The grid of the result: a CRS such as ``"EPSG:32633"``, or ``"utm"``, and a pixel's size in its units. Pixel
        edges lie on multiples of that. Whichever is not given follows from the scenes.
    like
        A file, an xarray object or an odc-geo GeoBox, whose grid the result takes.
    dem
        A raster of heights, or a folder, pattern or list of them, with which scenes in radar geometry are geocoded.
    verify_checksums
        Whether a store that tilespeckle wrote must match its checksums. Pass False if it was edited on purpose.
    """
    options = {"bbox": bbox, "start": start, "end": end, "bands": bands, "nodata": nodata, "dates": dates}
    options |= {"frequency": frequency, "collection": collection, "sign": sign, "scale": scale, "offset": offset}
    target = {"crs": crs, "resolution": resolution, "like": like, "dem": dem}
    options["verify_checksums"] = verify_checksums
    return stack_of(resolve_layers(scan(source, **options, **target, calibration=calibration, denoise=denoise)))


def resolve_layers(inventory: Inventory) -> Inventory:
    """Put the layers on one grid, and separate the acquisitions that share a date."""
    inventory = on_one_grid(inventory)
    return inventory if inventory.failed else inventory._replace(layers=separate_acquisitions(inventory.layers))


def list_skipped(inventory: Inventory) -> list[tuple[str, str]]:
    """List the path and reason of everything that is not in the stack of a resolved inventory."""
    superseded = ((layer.location, reason) for layer, reason in find_superseded(inventory.layers).items())
    return list(dict.fromkeys((*inventory.left_out, *superseded)))


def stack_of(inventory: Inventory) -> xr.Dataset:
    """Assemble an inventory into a Dataset. Raise if any file failed, or if there is no layer."""
    if inventory.failed:
        raise inventory.failed[0][1]
    if not inventory.layers:
        counts = Counter(why for _, why in inventory.left_out)
        examples = {why: path for path, why in reversed(inventory.left_out)}
        reasons = [
            f"{examples[why]}{f' and {count - 1} more' if count > 1 else ''}: {why}"
            for why, count in counts.most_common(3)
        ]
        titles = ", ".join(reader.title for reader in READERS.values() if reader.title)
        raise InputError(
            f"No image is left to read ({'; '.join(reasons) or 'no source was given'}). Give "
            f"{titles} or STAC, or select less narrowly."
        )
    stack = assemble(inventory.layers, inventory.grid)
    dem_paths = {redact(tile.path) for layer in inventory.layers if layer.warp for tile in layer.warp.dem}
    input_paths = (*inventory.input_paths, *sorted(dem_paths))
    # A DataArray lacks the Dataset's encoding, and arithmetic drops its own. That of its coordinates survives both.
    for name in stack.coords or stack:
        stack.variables[name].encoding["source"] = input_paths  # xarray's writers reject an unknown key
    stack.encoding[INPUT_PATHS] = input_paths
    return stack
