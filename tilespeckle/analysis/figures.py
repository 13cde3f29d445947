"""Build figures from arrays, without a display and without pyplot's global state."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import matplotlib.dates
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from tilespeckle.analysis.measures import to_decibels
from tilespeckle.errors import TilespeckleWarning
from tilespeckle.filters.variogram import Variogram
from tilespeckle.noise.expected import predict_slopes
from tilespeckle.noise.fit import fit_noise
from tilespeckle.noise.summary import Histogram, Summary, compute_bin_edges
from tilespeckle.speckle import Image, Values

NODATA_COLOUR = (39, 73, 109)  # blue, to distinguish it from low backscatter
_GREY_COLOURMAP = mpl.colormaps["gray"].with_extremes(bad=f"#{bytes(NODATA_COLOUR).hex()}")
# Layout, in inches.
_PANEL_SIZE = 5.12  # at 100 dpi, one pixel of the default crop is one pixel of the figure
_PANEL_GAP = 0.08
_TITLE_HEIGHT = 0.36
_COLOURBAR_SPACE = 0.8
_COLOURBAR_WIDTH = 0.14


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook displays, whether or not pyplot has been set up."""

    def png(self) -> bytes:
        """Return the figure as the bytes of a PNG file."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    _repr_png_ = png


def _escape_mathtext(text: object) -> str:
    return str(text).replace("$", r"\$")


def to_display_decibels(intensity: Values) -> Values:
    """Return ``intensity`` in dB for display: zero and negative values are black, and only NaN is nodata."""
    return to_decibels(np.maximum(intensity, 1e-30))


def compute_display_range(intensity: Values) -> tuple[float, float]:
    """Return the range in dB over which to display ``intensity``. It spans at least 6 dB."""
    valid_db = to_decibels(intensity[intensity > 0])
    low, high = np.percentile(valid_db, [1, 99.5]) if valid_db.size else (0.0, 0.0)
    padding = max(6 - (high - low), 0) / 2
    return float(low - padding), float(high + padding)


def plot_images(panels: Mapping[str, Values], title: str) -> Figure:
    """Return ``panels`` side by side: RGB images, or intensities in dB on the display range of the first."""
    first_image = next(iter(panels.values()))
    low, high = compute_display_range(first_image)
    is_grey = first_image.ndim == 2
    panel_width, panel_height = (
        _PANEL_SIZE * max(size / max(first_image.shape), 0.3) for size in first_image.shape[1::-1]
    )
    figure_width = len(panels) * (panel_width + _PANEL_GAP) + _PANEL_GAP
    if is_grey:
        figure_width += _COLOURBAR_SPACE
    figure_height = panel_height + _TITLE_HEIGHT + _PANEL_GAP
    figure = Figure((figure_width, figure_height), dpi=100)

    def add_axes(left: float, width: float) -> Axes:
        return figure.add_axes(
            (left / figure_width, _PANEL_GAP / figure_height, width / figure_width, panel_height / figure_height)
        )

    for index, (name, image) in enumerate(panels.items()):
        axes = add_axes(_PANEL_GAP + index * (panel_width + _PANEL_GAP), panel_width)
        if is_grey:
            artist = axes.imshow(to_display_decibels(image), cmap=_GREY_COLOURMAP, vmin=low, vmax=high)
        else:
            axes.imshow(image)
        axes.set_title(_escape_mathtext(name), loc="left", fontsize=12, fontweight="bold")
        axes.set_axis_off()
    axes.set_title(_escape_mathtext(title), loc="right", fontsize=9, color="0.35")
    if is_grey:
        colourbar_axes = add_axes(figure_width - _COLOURBAR_SPACE, _COLOURBAR_WIDTH)
        colourbar = figure.colorbar(artist, colourbar_axes, format="{x:g} dB")
        colourbar.ax.tick_params(labelsize=9)
        colourbar.outline.set_visible(False)
    return figure


def plot_time_series(times: Values, lines: Mapping[str, Image], title: str, error_db: Image | None = None) -> Figure:
    """Return a plot of the intensities in ``lines`` against ``times``, in dB.

    The first line is the original. ``error_db`` is the standard error of the last line.
    """
    figure = Figure((8, 3.6), layout="constrained")
    axes = figure.subplots()
    order = np.argsort(times, kind="stable")
    for (name, values), colour in zip(lines.items(), ("0.6", "C0"), strict=False):
        values_db = to_decibels(values)[order]
        axes.plot(times[order], values_db, "o-", color=colour, markersize=4, label=name)
    if error_db is not None:
        low = values_db - error_db[order]
        high = values_db + error_db[order]
        axes.fill_between(times[order], low, high, color=colour, alpha=0.25, linewidth=0, label="± standard error")
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(mpl.dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
    axes.set(ylabel="dB", title=_escape_mathtext(title))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def plot_noise_summaries(summaries: Mapping[Any, Summary]) -> Figure:
    """Return the three scatterplots of each band in ``summaries``, with the lines of the fitted noise model."""
    figure = Figure((11, 3.5 * len(summaries)), layout="constrained")
    subfigures = figure.subfigures(len(summaries), squeeze=False)[:, 0]
    for subfigure, (name, summary) in zip(subfigures, summaries.items(), strict=True):
        # Any warning about the estimate was issued when the estimate was first computed.
        with warnings.catch_warnings(action="ignore", category=TilespeckleWarning):
            noise = fit_noise(summary).speckle
        subfigure.suptitle(_escape_mathtext(f"{name}: {noise}, from {noise.windows:,} windows"), x=0.01, ha="left")
        plots = [
            (summary.deviation, f"{noise.looks:.2f} looks", "geometric mean", "mean × deviation of the log"),
            (summary.semivariance_x, f"ρx = {noise.rho_x:.2f}", "variance of the log", "half squared step along x"),
            (summary.semivariance_y, f"ρy = {noise.rho_y:.2f}", "variance of the log", "half squared step along y"),
        ]
        for axes, slope, plot in zip(subfigure.subplots(1, 3), predict_slopes(noise), plots, strict=True):
            histogram, line_label, x_label, y_label = plot
            axes.set(xlabel=x_label, ylabel=y_label)
            if histogram.window_count:
                _draw_scatterplot(axes, histogram, slope, line_label)
    return figure


def _draw_scatterplot(axes: Axes, histogram: Histogram, slope: float, line_label: str) -> None:
    x, y, counts = histogram.to_dense()
    axes.pcolormesh(x, y, np.ma.masked_equal(counts, 0), cmap="Blues", norm=LogNorm(0.4, float(counts.max())))
    axes.plot(x[[0, -1]], slope * x[[0, -1]], color="C3", linewidth=1.2, label=line_label)

    def compute_limits(bin_indices: Values) -> Values:
        # Quantiles, so that a few outliers do not determine the axis limits.
        quantiles = np.quantile(bin_indices, [0.001, 0.999], weights=histogram.counts, method="inverted_cdf")
        return compute_bin_edges(quantiles + np.array([-4, 5]))

    axes.set(xscale="log", yscale="log", xlim=compute_limits(histogram.x), ylim=compute_limits(histogram.y))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    axes.legend(loc="upper left", frameon=False)


def plot_variogram(variogram: Variogram) -> Figure:
    """Return a plot of the empirical ``variogram`` in each direction, with its fitted model."""
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    model = variogram.model
    fitted = model.sill - model.covariance(*variogram.offsets)
    for index, distance in enumerate(variogram.distance):
        axes.plot(distance, variogram.semivariance[index], ".", color=f"C{index}", label=f"{45 * index}°")
        axes.plot(distance, fitted[index], color=f"C{index}", linewidth=1)
    axes.axhline(model.nugget, color="0.4", linestyle=":", label="nugget")
    axes.set(xlabel="distance, pixels", ylabel="semivariance of amplitude", xlim=(0, None))
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend(loc="lower right", ncols=5, frameon=False)
    return figure
