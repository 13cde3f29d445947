"""Scores on series in which the scene changes: python -m benchmarks.changes

The scenes are those of `tests.evaluation.changes`. If TILESPECKLE_TEST_DATA is set, clearings are also inserted into
real series.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import find_data_directory, print_table
from tests.evaluation.changes import (
    METHODS,
    compute_drop,
    compute_interior_rms,
    measure_calibration,
    score_clearings,
    simulate_farmland,
    simulate_forest,
)
from tests.evaluation.rough_terrain import load_sites, simulate_site
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, load_reference_scene
from tests.evaluation.scores import FilterFunction, to_decibels
from tilespeckle.speckle import Image

type SceneBuilder = Callable[[str], list[tuple[Image, Image]]]  # from a noise model's name to (truth, noisy) pairs


def measure_crop_error(method: FilterFunction, noise_name: str) -> float:
    """Return the RMS error in dB of ``method`` on `simulate_farmland`."""
    truth, noisy = simulate_farmland(noise_name)
    return compute_interior_rms(to_decibels(method(noisy) / truth))


def measure_preserved_drop(method: FilterFunction, site: Image) -> tuple[float, float]:
    """Return the fraction of a permanent 3 dB drop that ``method`` preserves, in 3 x 3 and in 5 x 5 squares."""
    cleared = site[:, :20].copy()
    squares = []
    for index, (top, left) in enumerate(np.mgrid[10:90:20, 10:90:20].reshape(2, -1).T):
        size = 3 + 2 * (index % 2)
        date = 5 + 3 * index % 11
        square = np.s_[top : top + size, left : left + size]
        squares.append((date, square))
        cleared[:, date:, *square] /= 2
    log_ratio = np.log2(method(cleared) / method(site[:, :20]))
    fractions = [compute_drop(log_ratio, date)[square].mean() for date, square in squares]
    return float(np.mean(fractions[::2])), float(np.mean(fractions[1::2]))


def _format_values(values: Iterable[float]) -> str:
    return " / ".join(f"{value:.2f}" for value in values)


def _measure_method_rows(noise_name: str, sites: list[Image]) -> Iterator[list[str]]:
    for name, method in METHODS.items():
        scores = score_clearings(method, noise_name)
        real_fractions = np.mean([measure_preserved_drop(method, site) for site in sites], axis=0) if sites else []
        yield [
            name,
            _format_values(scores.preserved_fractions),
            f"{scores.detection_rate:.2f}",
            f"{scores.error:.2f}",
            f"{measure_crop_error(method, noise_name):.2f}",
            _format_values(real_fractions),
        ]


def _get_scene_builders(data_directory: Path | None) -> dict[str, SceneBuilder]:
    builders: dict[str, SceneBuilder] = {
        "Clearings": lambda name: [simulate_forest(name)[:2]],
        "Crops": lambda name: [simulate_farmland(name)],
    }
    if data_directory:
        sites = load_sites(data_directory).values()
        reference = load_reference_scene(data_directory)
        builders["Rough ground"] = lambda name: [simulate_site(site, NOISE_MODELS[name]) for site in sites]
        builders["Smooth ground"] = lambda name: [(reference[None], apply_speckle(reference, NOISE_MODELS[name])[None])]
    return builders


def _measure_calibration_rows(data_directory: Path | None) -> Iterator[list[str]]:
    for label, build_scenes in _get_scene_builders(data_directory).items():
        scenes_by_noise = [build_scenes(noise_name) for noise_name in NOISE_MODELS]
        cells = [label]
        for dates, options in ((np.s_[4:5], {}), (np.s_[:], {}), (np.s_[:], {"span": 8})):
            mean_ratios = []
            for scenes in scenes_by_noise:
                ratios = [measure_calibration(noisy[:, dates], truth[:, dates], **options) for truth, noisy in scenes]
                mean_ratios.append(float(np.mean(ratios)))
            cells.append(_format_values(mean_ratios))
        yield cells


def main() -> None:
    data_directory = find_data_directory()
    sites = list(load_sites(data_directory).values()) if data_directory else []
    header = "Method | Kept of 16 / 36 / 100 pixels | Found | Error: forest | Error: crops | Kept in real series"
    print_table("GRD speckle", header, _measure_method_rows("grd", []))
    print_table("RTC speckle", header, _measure_method_rows("rtc", sites))
    header = "Scene | One date: RTC / GRD / SLC | All dates | `span=8`"
    print_table("The true error over the estimated one", header, _measure_calibration_rows(data_directory))


if __name__ == "__main__":
    main()
