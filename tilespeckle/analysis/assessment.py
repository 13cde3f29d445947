"""``assess``: quality metrics of a filter's output, as a reduction over tiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from tilespeckle.analysis import inputs
from tilespeckle.analysis.measures import EDGE_THRESHOLD_DB, HALO, PATCH_SIZE, Accumulator, EdgeScores, accumulate_block
from tilespeckle.errors import OptionError, TooLittleDataError, format_count, warn
from tilespeckle.kernels.units import to_signed_intensity
from tilespeckle.pipeline.radiometry import Decoded
from tilespeckle.plan.inspection import BY_SAMPLES, inspect
from tilespeckle.plan.measuring import Survey
from tilespeckle.plan.variable import Data, Variable
from tilespeckle.speckle import Image, Nodata, NoiseArgument, NoiseModel, Units, Values, compute_log_correlation
from tilespeckle.tiling import tasks
from tilespeckle.tiling.geometry import UNIT, choose_tile
from tilespeckle.tiling.source import InMemory, Part, Plane, Source
from tilespeckle.values import Json
from tilespeckle.window import Window, round_up

_MAX_PLAUSIBLE_BIAS_DB = 6


class Row(NamedTuple):
    """One metric, formatted as text."""

    name: str
    value: str
    ideal: str


@dataclass(frozen=True)
class Assessment:
    """The metrics of one band, over all its dates. Those that require the truth are None without it.

    The ratio image is original / filtered, in intensity. A perfect filter leaves only the speckle in it.
    """

    looks_before: float
    looks_after: float
    patches: int  # the number of homogeneous patches in which looks were measured. If it is 0, looks are NaN
    bias_db: float
    ratio_mean: float
    ratio_deviation: float
    ratio_structure: float  # the correlation of neighbouring pixels in the log ratio, minus that of pure speckle
    pixels: int
    noise: NoiseModel
    error_db: float | None = None  # root mean square
    edges: EdgeScores | None = None

    @property
    def ideal_deviation(self) -> float:
        return 1 / math.sqrt(self.noise.looks)

    @property
    def edge_distance(self) -> float | None:
        """The distance of (PC, PN, PE) from (1, 0, 0)."""
        return self.edges.distance if self.edges else None

    @property
    def overall_distance(self) -> float | None:
        """The distance of (PC, PN, PE, 1 / looks after) from (1, 0, 0, 0)."""
        return self.edges.distance_with(self.looks_after) if self.edges else None

    def to_dict(self) -> Json:
        """Return the metrics as one flat row, such as for a DataFrame."""
        row = {
            "looks_before": self.looks_before,
            "looks_after": self.looks_after,
            "patches": self.patches,
            "bias_db": self.bias_db,
            "ratio_mean": self.ratio_mean,
            "ratio_deviation": self.ratio_deviation,
            "ratio_structure": self.ratio_structure,
            "pixels": self.pixels,
            "error_db": self.error_db,
            "pc": self.edges and self.edges.pc,
            "pn": self.edges and self.edges.pn,
            "pe": self.edges and self.edges.pe,
            "ideal_deviation": self.ideal_deviation,
            "edge_distance": self.edge_distance,
            "overall_distance": self.overall_distance,
        }
        return {key: value for key, value in row.items() if value is not None}

    def rows(self) -> list[Row]:
        """Return the name, the value and the ideal value of each metric, as text."""
        table: list[tuple[str, Any, str, str]] = [
            ("Looks before", self.looks_before, ".1f", f"{self.noise.looks:.1f}"),
            ("Looks after", self.looks_after, ".1f", ""),
            ("Bias, dB", self.bias_db, "+z.2f", "0"),
            ("Ratio mean", self.ratio_mean, ".3f", "1"),
            ("Ratio deviation", self.ratio_deviation, ".3f", f"{self.ideal_deviation:.3f}"),
            ("Ratio structure", self.ratio_structure, "+z.3f", "0"),
        ]
        if self.edges:
            table += [
                ("Error, dB", self.error_db, ".2f", "0"),
                ("Edges correct (PC), %", self.edges.pc, ".1f", "100"),
                ("Edges missed (PN), %", self.edges.pn, ".1f", "0"),
                ("Edges false (PE), %", self.edges.pe, ".1f", "0"),
                ("Edge distance", self.edge_distance, ".3f", "0"),
                ("Overall distance", self.overall_distance, ".3f", "0"),
            ]
        return [
            Row(name, "n/a" if math.isnan(value) else format(value, format_spec), ideal)
            for name, value, format_spec, ideal in table
        ]

    @property
    def _caption(self) -> str:
        noun = "patch" if self.patches == 1 else "patches"
        return f"{format_count(self.pixels, 'pixel')}, {self.patches:,} homogeneous {noun}"

    def __str__(self) -> str:
        rows = [Row("", "value", "ideal"), *self.rows()]
        return "\n".join([self._caption, *(f"{name:<22}{value:>9}{ideal:>8}" for name, value, ideal in rows)])

    def _repr_html_(self) -> str:
        rows = "".join("<tr><th>{}</th><td>{}</td><td>{}</td></tr>".format(*row) for row in self.rows())
        header = f"<caption>{self._caption}</caption><tr><th></th><th>value</th><th>ideal</th></tr>"
        return f"<table>{header}{rows}</table>"


def assess(
    original: Data,
    filtered: Data,
    truth: Data | None = None,
    *,
    looks: float | None = None,
    noise: NoiseArgument = None,
    units: str | None = None,
    nodata: Nodata = None,
    edge_threshold: float = EDGE_THRESHOLD_DB,
) -> Assessment | dict[Hashable, Assessment]:
    """Return quality metrics of a filter's output. Every pixel is read, tile by tile.

    One band returns an `Assessment`. A Dataset, or an array of several bands, returns one for each name.

    Parameters
    ----------
    original, filtered
        The same pixels before and after: Datasets, DataArrays, or NumPy or Dask arrays.
    truth
        The scene without speckle, where it is known. It adds the error in dB and the edge scores.
    looks, noise, units, nodata
        Of the original, as for `despeckle`. `filtered` and `truth` have its units, unless they are labelled.
    edge_threshold
        The step, in dB, that counts as an edge.
    """
    if not isinstance(edge_threshold, Real) or not 0 < float(edge_threshold) < math.inf:
        raise OptionError(f"edge_threshold is {edge_threshold!r}; it must be a number of dB above 0.")
    inspected = inspect(original, units, nodata, BY_SAMPLES if noise is None or units is None else None)
    survey = Survey(inspected.bands)
    data_by_role = {"filtered image": filtered}
    if truth is not None:
        data_by_role["truth"] = truth
    results = {}
    for name, band in inputs.get_bands_by_name(inspected).items():
        variable = inputs.extract_band(band)
        matched = [inputs.find_matching_band(data, name, variable, role) for role, data in data_by_role.items()]
        results[name] = assess_variables([variable, *matched], survey.noise(band, noise, looks), edge_threshold)
    return results.get(None, results)


class _Tile(NamedTuple):
    planes: tuple[Plane, ...]
    window: Window  # the window to read: the interior and its halo, clipped to the image
    interior: Window


def _iter_tiles(sources: list[Source]) -> Iterator[_Tile]:
    # Tile for the most expensive source, so that a lazily filtered stack aggregates its dates only once.
    costliest = max(sources, key=lambda source: source.footprint())
    row_count, column_count = (round_up(size, UNIT) for size in choose_tile(costliest))
    for planes in costliest.groups:
        for interior in costliest.extent.align_to(PATCH_SIZE).split((row_count, column_count)):
            yield _Tile(planes, interior.pad((HALO, HALO)) & costliest.extent, interior)


def _decode_intensity(
    units: Units, encoding: tuple[tuple[float, ...], float, float], stored: Values, window: Window
) -> Image:
    """Return ``window`` of the ``stored`` values as intensity. ``encoding`` is (nodata, scale, offset)."""
    return to_signed_intensity(Decoded(InMemory(stored), *encoding).padded((), window), units)


def _accumulate_tile(
    decoders: list[Callable[..., Image]], noise: NoiseModel, edge_threshold_db: float, tile: _Tile, *sources: Source
) -> Accumulator:
    """Return the sums over ``tile`` of ``sources``, each of which is converted by its element of ``decoders``."""
    total = Accumulator()
    for blocks in zip(*(source.stream(Part(tile.planes, tile.window)) for source in sources), strict=True):
        # Subwindows have a fixed size, so that the sums do not depend on the tile size.
        for subwindow in tile.interior.split((UNIT, UNIT)):
            window = subwindow.pad((HALO, HALO)).relative_to(tile.window)
            original, filtered, *truth = (decode(block, window) for decode, block in zip(decoders, blocks, strict=True))
            total += accumulate_block(original, filtered, truth[0] if truth else None, noise, edge_threshold_db)
    return total


def assess_variables(
    variables: list[Variable], noise: NoiseModel, edge_threshold_db: float = EDGE_THRESHOLD_DB
) -> Assessment:
    """Return the assessment of ``variables``: the original, the filtered image, and optionally the truth.

    ``noise`` is the model of the original, and ``edge_threshold_db`` is the smallest gradient that is an edge.
    """
    original, filtered, *truth = variables
    sources = [variable.values.base for variable in variables]
    decoders: list[Callable[..., Image]] = []
    for variable in variables:
        encoding = variable.values.nodata, variable.values.scale, variable.values.offset
        decoders.append(partial(_decode_intensity, variable.units, encoding))
    total = Accumulator()
    accumulate_tile = partial(_accumulate_tile, decoders, noise, edge_threshold_db)
    for tile_total in tasks.map_parts(accumulate_tile, sources, _iter_tiles(sources)):
        total += tile_total
    if not total.get_count("ratio"):
        raise TooLittleDataError(
            f"No pixel of {original.name} is valid both before (as {original.units}) and after "
            f"filtering (as {filtered.units}). Check the units and the nodata value."
        )
    bias_db = 10 * math.log10(total.compute_mean("after") / total.compute_mean("before"))
    if abs(bias_db) > _MAX_PLAUSIBLE_BIAS_DB:
        warn(
            f"The filtered image differs from the original by {bias_db:+.0f} dB, assuming units={filtered.units!r}. "
            "If it has other units, set its `units` attribute."
        )
    speckle_correlation = float(compute_log_correlation(noise.looks, [noise.rho_x, noise.rho_y]).mean())
    assessment = Assessment(
        *total.estimate_looks(),
        bias_db=bias_db,
        ratio_mean=total.compute_mean("ratio"),
        ratio_deviation=math.sqrt(total.compute_variance("ratio")),
        ratio_structure=total.compute_ratio_correlation() - speckle_correlation,
        pixels=total.get_count("ratio"),
        noise=noise,
    )
    if not truth:
        return assessment
    return replace(assessment, error_db=math.sqrt(total.compute_mean_square("error")), edges=total.edges)
