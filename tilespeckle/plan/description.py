"""What was understood of some sources and why: as plain values for JSON, and as text for people."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import xarray as xr

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.grid import Grid, crs_name
from tilespeckle.io.metadata.provenance import plain
from tilespeckle.io.read.assemble import by_date, union_grid
from tilespeckle.io.read.discover import Inventory
from tilespeckle.io.read.layer import Layer
from tilespeckle.io.read.stack import list_skipped
from tilespeckle.io.storage import files
from tilespeckle.noise.fit import NoiseBasis
from tilespeckle.plan.inspection import Band, Examiner, inspect, other_polarisation
from tilespeckle.plan.variable import Variable
from tilespeckle.values import Json

_FILES_SHOWN = 5  # for each reason to leave files out


def describe(inventory: Inventory, dataset: xr.Dataset) -> Json:
    """An inventory and the stack that was made of it. A sample of its pixels is read, as for filtering."""
    static, dates, _ = by_date(inventory.layers)
    used = [*static, *(layer for date in dates for layer in date)]
    examiner = _Lenient()
    try:
        bands = inspect(dataset, examiner=examiner).bands
    except InputError:  # none of it is backscatter
        bands = []
    variables = {
        name: _variable(
            array, [layer for layer in used if layer.variable == name], bands, examiner.faults.get(str(name))
        )
        for name, array in dataset.data_vars.items()
    }
    return plain(
        {
            "grid": _grid(inventory.grid or union_grid(inventory.layers)),
            "variables": variables,
            "dates": [_date(date) for date in dates],
            "undated": _distinct(layer.location for layer in static),
            "left_out": [{"path": path, "why": why} for path, why in list_skipped(inventory)],
        }
    )


class _Lenient(Examiner):
    """Notes why a variable would be refused, since that is what its user has come to find out."""

    def __init__(self) -> None:
        self.faults: dict[str, str] = {}

    def examined(self, variable: Variable) -> Variable:
        try:
            return super().examined(variable)
        except InputError as error:
            self.faults[variable.name] = str(error)
            return variable


def _noise_basis(band: Band, among: Sequence[Band]) -> str:
    """What an estimate of its noise would rest on."""
    if band.has_dates:
        return NoiseBasis.DATE_RATIOS
    return NoiseBasis.POLARISATION_RATIO if other_polarisation(band, among) else NoiseBasis.SINGLE_IMAGE


def _distinct[T](values: Iterable[T | None]) -> list[T]:
    return list(dict.fromkeys(value for value in values if value is not None and value != ""))


def _why(layers: Sequence[Layer], field: str) -> str | None:
    """The grounds for a field. Those that quote a band's name differ by date, so a few stand for all."""
    return "; ".join(_distinct(layer.why.get(field) for layer in layers)[:2]) or None


def _grid(grid: Grid) -> Json:
    return {
        "rows": grid.shape[0],
        "columns": grid.shape[1],
        "crs": grid.crs and crs_name(grid.crs),
        "transform": grid.transform,
        "pixel_size": grid.pixel_size if grid.transform else None,
        "rotation": math.degrees(math.atan2(grid.affine.d, grid.affine.a)) if grid.is_turned else 0,
        "gcps": len(grid.gcps),
    }


def _variable(array: xr.DataArray, layers: Sequence[Layer], bands: Sequence[Band], fault: str | None) -> Json:
    band = next((band for band in bands if band.name == array.name), None)
    units, reason = array.attrs.get("units"), array.attrs.get("units_reason")
    nodata, nodata_reason = _distinct(value for layer in layers for value in layer.nodata), _why(layers, "nodata")
    if fault:
        units, reason = None, fault
    elif band:
        units, reason = band.variable.units_and_reason
        if 0 in band.variable.values.nodata and 0 not in nodata:
            nodata, nodata_reason = [*nodata, 0.0], "; ".join(filter(None, [nodata_reason, "its border is 0 dB"]))
    return {
        "backscatter": band is not None,
        "name_reason": _why(layers, "variable"),
        "stored_as": _distinct(layer.dtype for layer in layers),
        "scale": _distinct(layer.scale for layer in layers),
        "offset": _distinct(layer.offset for layer in layers),
        "units": units,
        "units_reason": reason,
        "nodata": nodata,
        "nodata_reason": nodata_reason,
        "noise_basis": band and _noise_basis(band, bands),
        "thermal_noise": array.attrs.get("thermal_noise"),
        "filtered_by": _distinct(layer.filtered for layer in layers),
    }


def _date(layers: Sequence[Layer]) -> Json:
    return {
        "time": layers[0].time and layers[0].time.isoformat(timespec="seconds"),
        "time_reason": _why(layers[:1], "time"),
        "relative_orbit": max(layer.orbit or 0 for layer in layers) or None,
        "orbit_reason": _why(layers, "orbit"),
        "heading": max(layer.heading for layer in layers) or None,
        "variables": sorted(_distinct(layer.variable for layer in layers)),
        "files": _distinct(layer.location for layer in layers),
        "resampled": any(layer.warp for layer in layers),
    }


def render(description: Json) -> str:
    """A description as plain text, with no markup."""
    lines = [_grid_line(description["grid"])]
    for name, variable in description["variables"].items():
        lines += ["", *_variable_lines(name, variable)]
    lines += ["", *_date_lines(description["dates"])]
    reasons = defaultdict(list)
    for entry in description["left_out"]:
        reasons[entry["why"]].append(entry["path"])
    for why, paths in reasons.items():
        lines += ["", f"Left out ({why}):", *(f"  {path}" for path in paths[:_FILES_SHOWN])]
        lines += [f"  and {len(paths) - _FILES_SHOWN} more"] * (len(paths) > _FILES_SHOWN)
    return "\n".join(lines)


def _grid_line(grid: Json) -> str:
    if grid["transform"]:
        turned = f", rotated by {grid['rotation']:.4g} degrees" if grid["rotation"] else ""
        width, height = grid["pixel_size"]
        place = f"of {width:.6g} x {height:.6g}{turned}, {grid['crs'] or 'no CRS'}"
    else:
        place = f"placed by {grid['gcps']} control points" if grid["gcps"] else "with no georeferencing"
    return f"{grid['columns']:,} x {grid['rows']:,} pixels {place}"


def _listed(values: Iterable[object]) -> str:
    return ", ".join(f"{value:.9g}" if isinstance(value, float) else str(value) for value in values)


def _variable_lines(name: str, variable: Json) -> Iterator[str]:
    if not variable["backscatter"]:
        yield f"{name}: not backscatter, by its name, units or values; passed through"
        return
    yield name + (f" (from {variable['name_reason']})" if variable["name_reason"] else "")
    stored = _listed(variable["stored_as"])
    if (variable["scale"], variable["offset"]) != ([1], [0]):
        stored += f", times {_listed(variable['scale'])} plus {_listed(variable['offset'])}"
    nodata = f"{_listed(variable['nodata'])} ({variable['nodata_reason']}), " if variable["nodata"] else ""
    nodata += "NaN" if variable["units"] == "dB" else "NaN, solid areas of zero"
    rows = {
        "units": f"{variable['units'] or 'unknown'} ({variable['units_reason']})",
        "stored as": stored,
        "nodata": nodata,
        "noise from": variable["noise_basis"],
        "thermal noise": variable["thermal_noise"],
        "filtered by": _listed(variable["filtered_by"]),
    }
    yield from (f"  {key:<14} {text}" for key, text in rows.items() if text)


def _date_lines(dates: list[Json]) -> Iterator[str]:
    if not dates:
        yield "No date was found; one image needs none."
        return
    time, orbit = (_distinct(date[key] for date in dates)[:2] for key in ("time_reason", "orbit_reason"))
    yield (
        f"{len(dates)} date{'s' * (len(dates) > 1)}, "
        + (f"in UTC (from {'; '.join(time)})" if time else "in stored order, with no times")
        + (f"; relative orbits from {'; '.join(orbit)}" if orbit else "; relative orbits unknown")
    )
    for date in filter(lambda date: date["time"], dates):
        track = date["relative_orbit"] and f"orbit {date['relative_orbit']:>3}"
        held = f"{len(date['files'])} files" if len(date["files"]) > 1 else files.get_name(date["files"][0])
        cells = date["time"].replace("T", " "), track, date["heading"], " ".join(date["variables"]), held
        yield "  " + "  ".join(filter(None, (*cells, date["resampled"] and "(resampled)")))
