"""Compare several filters on one crop. Each trial is exactly that window of `despeckle` applied to the whole input."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from tilespeckle import temporal
from tilespeckle.analysis import inputs
from tilespeckle.analysis.assessment import Assessment, assess_variables
from tilespeckle.analysis.colour import Composite, read_composite
from tilespeckle.api.despeckle import despeckle
from tilespeckle.errors import OptionError, TooLittleDataError
from tilespeckle.filters import get_filter_class, make_filter
from tilespeckle.kernels.units import convert_units
from tilespeckle.noise.summary import Summary
from tilespeckle.pipeline.record import Record
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.inspection import Band, inspect
from tilespeckle.plan.matrices import matrices_in
from tilespeckle.plan.measuring import Survey
from tilespeckle.plan.plan import Plan
from tilespeckle.plan.settling import plan_for
from tilespeckle.plan.variable import Data, Variable
from tilespeckle.simulation.dataset import simulate
from tilespeckle.speckle import Image, NoiseModel, Values
from tilespeckle.temporal.interfaces import supports_filter
from tilespeckle.tiling import tasks
from tilespeckle.tiling.source import Part, Plane, Source
from tilespeckle.window import Window

_DEFAULT_FILTERS = ("learned", "dct", "refined_lee", "lee_sigma", "lee", "gamma_map", "frost", "boxcar")
_DEFAULT_MATRIX_FILTERS = ("learned", "refined_lee", "lee_sigma", "idan", "boxcar")
# The synthetic scene on which the error and the time are measured.
_SYNTHETIC_SHAPE = 256, 256
_MAX_SYNTHETIC_DATE_COUNT = 12
_MIN_CROP_SIZE = 32
_MAX_CROP_SIZE = 2048


@dataclass(frozen=True, eq=False)
class Trial:
    filter: str
    temporal: str | None  # None if the input has one date, so that no temporal method applies
    image: Image
    assessment: Assessment
    synthetic_error_db: float  # RMS, on a synthetic scene with the same noise. Unlike the assessment, it includes blur
    seconds: float  # for one band and date of that scene, on one core
    composite: Composite | None = None  # of a matrix

    @property
    def title(self) -> str:
        return self.filter if self.temporal in (None, "none") else f"{self.filter} + {self.temporal}"


@dataclass(frozen=True, eq=False)
class Comparison:
    band: str
    caption: str
    units: tuple[str, str]  # the input's units, and how they were determined
    original: Image
    date_count: int  # the number of dates that the temporal methods aggregate
    noise: NoiseModel
    summary: Summary
    trials: list[Trial]
    composite: Composite | None = None


def compare_filters(
    data: Data,
    filters: Sequence[str] = (),
    *,
    size: int = 512,
    pixel: tuple[int, int] | None = None,
    band: str | None = None,
    date: int | str | None = None,
    looks: float | None = None,
    units: str | None = None,
) -> Comparison:
    """Return a trial of each of ``filters`` on a crop of side ``size`` of ``data``, centred on ``pixel``.

    For a stack, the first filter also gets a trial with each temporal method. ``band`` and ``date`` select the image,
    as for `plot`. ``looks`` and ``units`` are as for `despeckle`.
    """
    if not _MIN_CROP_SIZE <= size <= _MAX_CROP_SIZE:
        raise OptionError(f"size is {size}; it must be from {_MIN_CROP_SIZE} to {_MAX_CROP_SIZE} pixels.")
    inspected = inspect(data, units)
    name, selected_band = inputs.select_band(inspected, band)
    matrices = matrices_in(inspected.dataset)
    is_matrix = any(matrix.has_diagonal and selected_band.name in matrix.names for matrix in matrices)
    default_filters = _DEFAULT_MATRIX_FILTERS if is_matrix else _DEFAULT_FILTERS
    filter_names = list(dict.fromkeys(get_filter_class(filter_name).name for filter_name in filters or default_filters))

    variable = inputs.extract_band(selected_band)
    plane = inputs.select_plane(variable, date)
    crop = inputs.choose_crop(variable, plane, size, pixel)
    caption = inputs.format_caption(name, variable, plane, crop)
    (original,) = inputs.read_intensity(variable, [plane], crop)
    if np.isnan(original).all():
        raise TooLittleDataError(
            f"The crop ({caption}) has no valid pixel as {variable.units}. Choose another with --pixel or "
            "--date, or check --units and --nodata."
        )
    survey = Survey(inspected.bands)
    noise = survey.noise(selected_band, looks=looks)
    parent_plane = _get_parent_plane(selected_band, variable, plane)
    date_count = 1
    if not is_matrix:
        date_count = len(next(planes for planes in survey.pools(selected_band) if parent_plane in planes))
    is_colour = is_matrix and band is None

    def run_trial(filter_name: str, method: str | None) -> Trial:
        settings = Settings.of(filter_name, method, looks=looks, units=units)
        plan = next(plan for plan in plan_for(inspected, settings, survey) if selected_band.variable in plan.variables)
        variable_index = plan.variables.index(selected_band.variable)
        record, channels = _filter_window(plan, (variable_index, *parent_plane), crop)
        filtered = channels[selected_band.name]
        assessment = assess_variables([Variable.of(image, "intensity") for image in (original, filtered)], noise)
        composite = None
        if is_colour and record.matrix:
            terms = xr.Dataset({term: (("y", "x"), values) for term, values in channels.items()})
            composite = read_composite(terms, (), Window.from_shape(crop.shape), "intensity")
        error_db, seconds = _benchmark_on_synthetic_scene(settings, record, noise, date_count)
        return Trial(filter_name, method, filtered, assessment, error_db, seconds, composite)

    first_filter = make_filter(filter_names[0])
    temporal_methods = [
        method
        for method in temporal.METHODS
        if method != "none" and date_count > 1 and supports_filter(temporal.get_method_class(method), first_filter)
    ]
    spatial_method = "none" if len(variable.planes) > 1 and not is_matrix else None
    trials = [run_trial(filter_names[0], method) for method in temporal_methods]
    trials += [run_trial(filter_name, spatial_method) for filter_name in filter_names]
    composite = read_composite(data, plane, crop, units) if is_colour else None
    return Comparison(
        band=inputs.get_label(name, variable),
        caption=caption,
        units=variable.units_and_reason,
        original=original,
        date_count=date_count,
        noise=noise,
        summary=survey.summary(selected_band),
        trials=trials,
        composite=composite,
    )


def _get_parent_plane(band: Band, extracted: Variable, plane: Plane) -> Plane:
    """Return the plane of ``band.variable`` that corresponds to ``plane`` of the single-band variable ``extracted``."""
    parent_planes = [parent_plane for orbit in band.orbits for parent_plane in orbit]
    return parent_planes[extracted.planes.index(plane)]


def _read_blocks(part: Part, source: Source) -> list[Values]:
    return list(source.stream(part))


def _filter_window(plan: Plan, plane: Plane, window: Window) -> tuple[Record, dict[str, Values]]:
    """Return the record of how ``plan`` filters ``plane``, and each channel's intensity on that date in ``window``."""
    step = plan.source.steps[plane]
    date_planes = next(planes for planes in step.dates if plane in planes)
    (blocks,) = tasks.map_parts(_read_blocks, [plan.source], [Part(date_planes, window)])
    channels = zip(step.record.channels, blocks, strict=True)
    return step.record, {channel.name: convert_units(block, channel.units, "intensity") for channel, block in channels}


def _benchmark_on_synthetic_scene(
    settings: Settings, record: Record, noise: NoiseModel, date_count: int
) -> tuple[float, float]:
    """Return the RMS error in dB and the CPU seconds per band and date of ``settings``, on a scene with ``noise``."""
    synthetic_date_count = min(date_count, _MAX_SYNTHETIC_DATE_COUNT) if settings.pools and not record.is_matrix else 1
    bands = ["VV", "VH"][: len(record.channels)]
    speckle = replace(noise, rho_t=0)
    simulate_scene = partial(
        simulate, _SYNTHETIC_SHAPE, dates=synthetic_date_count, polarisations=bands, **speckle.to_dict()
    )
    noisy = simulate_scene().compute()
    truth = simulate_scene(truth=True).compute()
    if record.is_matrix:
        noisy = noisy.rename(VV="C11", VH="C22").assign(C12_real=0 * noisy["VV"], C12_imag=0 * noisy["VV"])

    def filter_scene(scene: xr.Dataset) -> xr.Dataset:
        return despeckle(scene, settings.filter, temporal=settings.method.name, noise=speckle, units="intensity")

    filter_scene(noisy.isel(y=slice(64), x=slice(64)))  # a warm-up, so that the time excludes loading the kernels
    start_time = time.process_time()
    filtered = filter_scene(noisy)["C11" if record.is_matrix else "VV"]
    seconds = (time.process_time() - start_time) / (synthetic_date_count * len(bands))
    errors_db = 10 * np.log10(filtered.values / truth["VV"].values)
    return float(np.sqrt(np.mean(np.square(errors_db)))), seconds
