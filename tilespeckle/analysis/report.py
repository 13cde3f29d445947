"""Render a filter comparison as a self-contained HTML page."""

from __future__ import annotations

import base64
import io
import math
import shlex
from collections.abc import Sequence

import jinja2
import numpy as np
import PIL.Image

from tilespeckle.analysis.colour import Composite, render_rgb
from tilespeckle.analysis.comparison import Comparison, Trial
from tilespeckle.analysis.figures import NODATA_COLOUR, compute_display_range, plot_noise_summaries, to_display_decibels
from tilespeckle.errors import redact
from tilespeckle.filters import get_filter_class
from tilespeckle.noise.fit import MIN_WINDOW_COUNT
from tilespeckle.speckle import Image, compute_log_variance
from tilespeckle.version import __version__

_GREY_LEVEL_COUNT = 255  # the last of the 256 palette entries is for nodata
_RATIO_RANGE_DEVIATIONS = 3  # the ratio image spans this many standard deviations of the speckle on each side


def render_report(comparison: Comparison, sources: Sequence[str], options: Sequence[str] = ()) -> str:
    """Return the HTML page for ``comparison``. The command of each trial reads ``sources``, with ``options`` added."""
    sources = list(map(_redact_argument, sources))
    options = list(map(_redact_argument, options))
    original = comparison.original
    display_range = compute_display_range(original)
    ratio_limit_db = (
        _RATIO_RANGE_DEVIATIONS * 10 / math.log(10) * math.sqrt(compute_log_variance(comparison.noise.looks))
    )

    def encode_panel(intensity: Image, composite: Composite | None) -> str:
        if composite is None:
            return _encode_grey_image(intensity, *display_range)
        reference = comparison.trials[0].composite or composite
        return _encode_image(PIL.Image.fromarray(render_rgb(composite, reference)))

    entries = [
        {
            "trial": trial,
            "advice": get_filter_class(trial.filter).advice,
            "image": encode_panel(trial.image, trial.composite),
            "ratio": _encode_grey_image(original / trial.image, -ratio_limit_db, ratio_limit_db),
            "command": _format_command(trial, sources, options),
        }
        for trial in comparison.trials
    ]
    scatterplots = None
    if comparison.summary.window_count >= MIN_WINDOW_COUNT:
        scatterplots = _to_data_url(plot_noise_summaries({comparison.band: comparison.summary}).png())
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tilespeckle.analysis", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html.jinja").render(
        comparison=comparison,
        sources=sources,
        entries=entries,
        original=encode_panel(original, comparison.composite),
        display_range=display_range,
        ratio_limit_db=ratio_limit_db,
        scatterplots=scatterplots,
        version=__version__,
    )


def _redact_argument(argument: str) -> str:
    """Return ``argument`` without credentials. It is a single shell word, so a space in it does not end a URL."""
    return redact(argument.replace(" ", "%20")) if "://" in argument else argument


def _format_command(trial: Trial, sources: Sequence[str], options: Sequence[str]) -> str:
    paths = [f"./{source}" if source.startswith("-") else source for source in sources]
    filter_options = ["--filter", trial.filter]
    if trial.temporal:
        filter_options += ["--temporal", trial.temporal]
    return shlex.join(["tilespeckle", "despeckle", *paths, "-o", "despeckled.zarr", *filter_options, *options])


def _encode_grey_image(intensity: Image, low_db: float, high_db: float) -> str:
    """Return the data URL of ``intensity`` as a PNG in which ``low_db`` is black and ``high_db`` is white."""
    normalised = np.clip((to_display_decibels(intensity) - low_db) / (high_db - low_db), 0, 1)
    levels = np.rint(normalised * (_GREY_LEVEL_COUNT - 1))
    image = PIL.Image.fromarray(np.nan_to_num(levels, nan=_GREY_LEVEL_COUNT).astype(np.uint8))
    image.putpalette([*np.linspace(0, 255, _GREY_LEVEL_COUNT).round().astype(int).repeat(3).tolist(), *NODATA_COLOUR])
    return _encode_image(image)


def _encode_image(image: PIL.Image.Image) -> str:
    """Return the data URL of ``image`` as a PNG."""
    buffer = io.BytesIO()
    image.save(buffer, "png")
    return _to_data_url(buffer.getvalue())


def _to_data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
