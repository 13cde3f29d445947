"""Repeat the experiments of the papers behind the filters: python -m benchmarks.papers

The experiments are in `tests.evaluation.papers`, and the tests assert bounds on their results.
"""

from __future__ import annotations

import itertools

import tilespeckle as ts
from tests.evaluation import papers
from tests.evaluation.score_tables import format_table
from tilespeckle.analysis.measures import EdgeScores
from tilespeckle.filters import DEFAULT, FILTERS
from tilespeckle.filters.variogram import VariogramModel

# (window, iterations): the mean ratios of map_g0 and map_k on the ERS image of Bustos and others
PUBLISHED_MAP_RATIOS = {
    (3, 0): (0.920, 0.916),
    (7, 0): (0.937, 0.940),
    (11, 0): (0.947, 0.963),
    (3, 8): (1.104, 1.007),
    (7, 8): (1.082, 1.029),
}


def _build_square_table() -> str:
    def format_cells(scores: EdgeScores, nel: float) -> tuple[str, str]:
        percentages = f"{scores.pc:.0f} / {scores.pn:.0f} / {scores.pe:.0f}"
        return percentages, f"{scores.distance:.2f} / {scores.distance_with(nel):.2f}"

    rows = []
    for name, published in papers.PUBLISHED_RESULTS.items():
        nel, scores = papers.run_square_experiment(published.options)
        published_scores = EdgeScores(*(round(100 * percentage) for percentage in published.edge_percentages))
        cell_pairs = zip(format_cells(scores, nel), format_cells(published_scores, published.nel), strict=True)
        published_nel = f"{published.nel:.2f} ± {published.deviation:.2f}"
        rows.append([name, f"{nel:.2f}", published_nel, *itertools.chain(*cell_pairs)])
    return format_table(("filter", "NEL", "paper", "PC / PN / PE", "paper", "distances", "paper"), rows)


def _build_map_table() -> str:
    rows = []
    for (window, iterations), published_ratios in PUBLISHED_MAP_RATIOS.items():
        ratios = [papers.measure_map_ratio(name, window, iterations) for name in ("map_g0", "map_k")]
        rows.append([window, iterations, *(f"{ratio:.3f}" for ratio in (*ratios, *published_ratios))])
    return format_table(("window", "iterations", "map_g0", "map_k", "paper, G0", "paper, K"), rows)


def _build_kriging_table() -> str:
    def format_cells(model: VariogramModel) -> list[str]:
        structure_cells = [
            f"{structure.sill:.1f}, {structure.range * papers.KRIGING_PIXEL_METRES:.0f} m, {structure.ratio:.2f}"
            for structure in model.structures.values()
        ]
        return [f"{model.nugget:.1f}", *structure_cells, f"{model.nugget / model.sill:.1%}"]

    rows = [["paper", *format_cells(papers.KRIGING_MODEL)]]
    for seed in range(3):
        rows.append([f"fit to field {seed + 1}", *format_cells(papers.refit_variogram(papers.KRIGING_MODEL, seed))])
    return format_table(("model", "nugget", "spherical: sill, range, ratio", "exponential", "nugget's share"), rows)


def _build_stack_table() -> str:
    errors_by_looks = {looks: papers.measure_stack_filter_errors(looks) for looks in (1, 4)}
    rows = [[looks, *(f"{error:.3f}" for error in errors.values())] for looks, errors in errors_by_looks.items()]
    return format_table(("looks", *errors_by_looks[1]), rows)


def _build_bias_table() -> str:
    noise_models = {
        "1 look": papers.ONE_LOOK,
        "4.4 looks": ts.NoiseModel(4.4),
        "4.4 looks, ρ 0.6": ts.NoiseModel(4.4, 0.6, 0.6),
    }
    rows = []
    for name in FILTERS:
        if name != DEFAULT:
            results = [papers.measure_bias_and_looks(name, noise) for noise in noise_models.values()]
            rows.append([name, *(f"{bias:+z.2f} dB, {looks:.0f}" for bias, looks in results)])
    return format_table(("filter", *noise_models), rows)


def main() -> None:
    table_builders = {
        "Smoothing and edges": _build_square_table,
        "MAP ratios": _build_map_table,
        "Variogram recovery": _build_kriging_table,
        "Stack filter": _build_stack_table,
        "Bias and looks on flat speckle": _build_bias_table,
    }
    for title, build_table in table_builders.items():
        print(f"## {title}\n\n{build_table()}\n", flush=True)


if __name__ == "__main__":
    main()
