"""``plot``: figures of data of any size, from a crop or a sample of it."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from tilespeckle.analysis import colour, figures, inputs
from tilespeckle.analysis.figures import Figure, plot_noise_summaries
from tilespeckle.errors import OptionError, make_unknown_name_error
from tilespeckle.filters.variogram import Variogram
from tilespeckle.io.metadata.conventions import ERROR_SUFFIX, time_dim
from tilespeckle.kernels.units import to_signed_intensity
from tilespeckle.plan.inspection import inspect
from tilespeckle.plan.measuring import Survey
from tilespeckle.plan.variable import Data, Variable
from tilespeckle.speckle import Nodata
from tilespeckle.window import Shape

__all__ = ["plot", "plot_before_after", "plot_noise_summaries"]

_PLOT_KINDS = ("image", "colour", "series", "noise")
_CROP_SIZE = 512


def plot(
    data: Data | Variogram,
    filtered: Data | None = None,
    *,
    kind: str = "image",
    band: Hashable = None,
    date: int | str | None = None,
    pixel: tuple[int, int] | None = None,
    x: float | None = None,
    y: float | None = None,
    units: str | None = None,
    nodata: Nodata = None,
) -> Figure:
    """Return a figure of backscatter, its noise, or a variogram. It displays in a notebook, and has ``savefig``.

    Parameters
    ----------
    data
        An image or a stack, or the result of `variogram`.
    filtered
        The same after filtering, to draw beside it.
    kind
        ``"image"`` draws up to 512 x 512 pixels in dB, on one scale. ``"colour"`` does so in Pauli's colours, or
        in those of two polarisations, as ``"image"`` does for a matrix. ``"series"`` draws one pixel over time,
        with a band of one standard error if ``filtered`` has errors. ``"noise"`` draws the scatterplots behind
        `estimate_noise`.
    band
        The band to draw. By default the first; for the noise, all.
    date
        The index of the date to draw, or its day, as in ``"2024-03-01"``. By default the middle one.
    pixel
        The (row, column) of the series, or of the image's centre. By default one with valid data is chosen.
    x, y
        The same position in map coordinates, or as longitude and latitude if the numbers are in that range.
    units, nodata
        Of ``data``, as for `despeckle`.
    """
    if kind not in _PLOT_KINDS:
        raise make_unknown_name_error("kind", kind, _PLOT_KINDS)
    if isinstance(data, Variogram):
        return figures.plot_variogram(data)
    if x is not None or y is not None:
        if pixel is not None or x is None or y is None:
            raise OptionError(
                f"pixel is {pixel!r}, x is {x!r} and y is {y!r}. Pass either pixel=(row, column), or both x and y."
            )
        pixel = inputs.locate_pixel(data, x, y)
    if kind == "colour" or (kind == "image" and band is None and colour.find_complete_matrix(data)):
        return _plot_composites(data, filtered, date, pixel, units, nodata)
    if kind == "image":
        return plot_before_after(data, filtered, band=band, date=date, pixel=pixel, units=units, nodata=nodata)
    if kind == "series":
        return _plot_pixel_series(data, filtered, band, pixel, units, nodata)
    if filtered is not None:
        raise OptionError("kind='noise' takes one input. Omit `filtered`, or choose another kind.")
    inspected = inspect(data, units, nodata)
    survey = Survey(inspected.bands)
    bands = inputs.get_bands_by_name(inspected).items() if band is None else [inputs.select_band(inspected, band)]
    return plot_noise_summaries(
        {inputs.get_label(name, selected.variable): survey.summary(selected) for name, selected in bands}
    )


def plot_before_after(
    original: Data,
    filtered: Data | None,
    *,
    band: Hashable = None,
    date: int | str | None = None,
    pixel: tuple[int, int] | None = None,
    units: str | None = None,
    nodata: Nodata = None,
) -> Figure:
    """Return a figure of one crop of ``original`` and ``filtered``. The other parameters are those of `plot`."""
    name, variable = inputs.select_variable(original, band, units, nodata)
    plane = inputs.select_plane(variable, date)
    crop = inputs.choose_crop(variable, plane, _CROP_SIZE, pixel)
    panels = {
        title: inputs.read_intensity(panel_variable, [plane], crop)[0]
        for title, panel_variable in _get_variables_by_title(name, variable, filtered).items()
    }
    return figures.plot_images(panels, inputs.format_caption(name, variable, plane, crop))


def _plot_composites(
    data: Data, filtered: Data | None, date: int | str | None, pixel: Shape | None, units: str | None, nodata: Nodata
) -> Figure:
    name, variable = inputs.select_variable(data, None, units, nodata)
    plane = inputs.select_plane(variable, date)
    crop = inputs.choose_crop(variable, plane, _CROP_SIZE, pixel)
    original = colour.read_composite(data, plane, crop, units, nodata)
    composites = {"Original": original}
    if filtered is not None:
        inputs.find_matching_band(filtered, name, variable, "filtered image")  # raises if pixels or dates differ
        composites["Filtered"] = colour.read_composite(filtered, plane, crop)
    reference = composites.get("Filtered", original)
    panels = {title: colour.render_rgb(composite, reference) for title, composite in composites.items()}
    return figures.plot_images(panels, original.legend)


def _get_variables_by_title(name: Hashable, original: Variable, filtered: Data | None) -> dict[str, Variable]:
    if filtered is None:
        return {"Original": original}
    return {"Original": original, "Filtered": inputs.find_matching_band(filtered, name, original, "filtered image")}


def _plot_pixel_series(
    data: Data, filtered: Data | None, band: Hashable, pixel: Shape | None, units: str | None, nodata: Nodata
) -> Figure:
    name, original = inputs.select_variable(data, band, units, nodata)
    time_dimension = time_dim(original.array)
    if time_dimension is None:
        raise OptionError(
            f"kind='series' requires a time dimension, but the dimensions are {original.array.dims}. Pass a stack."
        )
    pixel_window = inputs.choose_crop(original, inputs.select_plane(original, None), 1, pixel)
    variables = _get_variables_by_title(name, original, filtered)
    error_variables = _find_error_variables(filtered, name, original, variables.get("Filtered"))
    series = inputs.read_time_series(pixel_window, [*variables.values(), *error_variables])
    lines = {
        label: to_signed_intensity(values, variable.units)
        for (label, variable), values in zip(variables.items(), series, strict=False)
    }
    error_db = series[-1] if error_variables else None
    title = f"{inputs.get_label(name, original)}, row {pixel_window.top}, column {pixel_window.left}"
    return figures.plot_time_series(np.asarray(original.array[time_dimension]), lines, title, error_db)


def _find_error_variables(
    filtered: Data | None, name: Hashable, original: Variable, filtered_variable: Variable | None
) -> list[Variable]:
    """Return a list with the standard errors of ``filtered_variable``, or an empty list if ``filtered`` has none."""
    if filtered_variable is None or not isinstance(filtered, xr.Dataset):
        return []
    error_name = filtered_variable.name + ERROR_SUFFIX
    if error_name not in filtered:
        return []
    # The errors take the name of the band, so that they are matched to the original as the band is.
    renamed_errors = filtered.assign({filtered_variable.name: filtered[error_name].drop_attrs(deep=False)})
    return [inputs.find_matching_band(renamed_errors, name, original, "error")]
