"""Errors on real rough terrain: python -m benchmarks.ground [FILTER...]

It needs `reference/ground.npz` in TILESPECKLE_TEST_DATA. The FILTER `default` passes no filter to `ts.despeckle`.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import print_table, require_data_directory
from tests.evaluation.rough_terrain import measure_errors


def _measure_row(data_directory: Path, filter_name: str | None) -> list[str]:
    cells = [f"`{filter_name}`" if filter_name else "unfiltered"]
    for as_series in (False, True):
        cells += [f"{error:.3f}" for error in measure_errors(data_directory, filter_name, as_series).values()]
    return cells


def main(filter_names: Sequence[str | None]) -> None:
    data_directory = require_data_directory()
    header = "filter | one date: real | rtc | grd | slc | ten dates: real | rtc | grd | slc"
    print_table("RMS error in dB", header, (_measure_row(data_directory, name) for name in filter_names))


if __name__ == "__main__":
    main(sys.argv[1:] or ["learned", "dct", "lee", "refined_lee", None])
