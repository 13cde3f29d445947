"""Plot the manual's pictures from the real samples: TILESPECKLE_TEST_DATA=DIRECTORY python -m benchmarks.pictures"""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import tilespeckle as ts
from benchmarks.harness import require_data_directory
from tests.evaluation.rough_terrain import load_sites
from tests.evaluation.scenes import to_dataset
from tests.evaluation.scores import to_decibels

OUTPUT_DIRECTORY = Path(__file__).parents[1] / "docs/pictures"
FILTER_NAMES = "learned dct boxcar lee kuan frost gamma_map refined_lee lee_sigma idan meer".split()  # noqa: SIM905


def save_figure(
    name: str, panels: dict[str, Any], column_count: int, panel_inches: float, scale_index: int = 1
) -> None:
    """Plot the intensity of ``panels`` in dB, all on the grey scale of the panel ``scale_index``. Nodata is black."""
    images = {title: to_decibels(np.asarray(image)) for title, image in panels.items()}
    low, vmax = np.nanpercentile(list(images.values())[scale_index], [0.5, 99.5])
    vmin = low - 1.5
    row_count = len(images) // column_count
    figure = Figure((column_count * panel_inches, row_count * (panel_inches + 0.25)), layout="constrained")
    for axes, (title, image) in zip(np.ravel(figure.subplots(row_count, column_count)), images.items(), strict=True):
        axes.imshow(np.nan_to_num(image, nan=vmin), cmap="gray", vmin=vmin, vmax=vmax, interpolation="nearest")
        axes.set_title(title, loc="left", fontsize=11)
        axes.set_axis_off()
    figure.savefig(OUTPUT_DIRECTORY / f"{name}.jpg", dpi=100, pil_kwargs={"quality": 80, "optimize": True})


def plot_single_look(data_directory: Path) -> None:
    scene = ts.open_stack(data_directory / "slc").VV.compute()
    crop = np.s_[150:450, 650:950]
    results = {name: ts.despeckle(scene, name)[crop] for name in FILTER_NAMES}
    raw = abs(scene[crop]) ** 2 + 1
    panels = {"Sentinel-1, one look": raw, "Refined Lee": results["refined_lee"], "tilespeckle": results["learned"]}
    save_figure("before-after", panels, 3, 3.1)
    panels = {name: image[:225, :225] for name, image in {"unfiltered": raw, **results}.items()}
    save_figure("filters", panels, 4, 2.3)


def plot_series(data_directory: Path) -> None:
    stack = to_dataset(load_sites(data_directory)["hills"])
    spatial_only = xr.concat([ts.despeckle(stack.isel(time=date)) for date in range(21)], "time")
    versions = {"as delivered": stack, "alone": spatial_only, "together": ts.despeckle(stack)}
    panels = {
        f"Date {date + 1}, {label}": series.VV[date] for label, series in versions.items() for date in (0, 6, 12, 18)
    }
    save_figure("time-series", panels, 4, 2.1)
    panels = {"One date": stack.VV[6], "The default on it": spatial_only.VV[6], "The mean of 21": stack.VV.mean("time")}
    save_figure("failure", panels, 3, 3.1)


def plot_clearing(data_directory: Path) -> None:
    stack = ts.open_stack(data_directory / "gee-series")
    versions = {"as delivered": stack, "filtered": ts.despeckle(stack)}
    dates = {"December": "2015-12-18", "March": "2016-03-23"}
    panels = {
        f"{month}, {label}": 10 ** (series.VH.sel(time=date).squeeze() / 10)
        for month, date in dates.items()
        for label, series in versions.items()
    }
    save_figure("clearing", panels, 4, 2.325, scale_index=3)


def main() -> None:
    data_directory = require_data_directory()
    plot_single_look(data_directory)
    plot_series(data_directory)
    plot_clearing(data_directory)


if __name__ == "__main__":
    main()
