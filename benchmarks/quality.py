"""Compare the scores of all filters and temporal methods: python -m benchmarks.quality [FILTER...]

Error and bias are measured on the reference series if TILESPECKLE_TEST_DATA is set, and on the simulator's fields
otherwise. For those two scores, `ts.despeckle` is passed ``units`` but not ``noise``.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence

from benchmarks.harness import find_data_directory
from tests.evaluation.scenes import SCORED_DATE, load_reference_scene, simulate_scene
from tests.evaluation.score_tables import build_filter_table, build_method_table
from tilespeckle.filters import DEFAULT, FILTERS

METHODS = [
    ("none", DEFAULT),
    ("neighbours", DEFAULT),
    ("geometric", DEFAULT),
    ("geometric", "dct"),
    ("geometric", "kuan"),
    ("quegan", "boxcar"),
]


def main(filter_names: Sequence[str]) -> None:
    if data_directory := find_data_directory():
        truth = load_reference_scene(data_directory)
        print("On the reference series.\n")
    else:
        truth = simulate_scene()
        print("On the simulator's fields.\n")
    print(build_filter_table(truth[SCORED_DATE], filter_names), end="\n\n", flush=True)
    print(build_method_table(truth, [(temporal, name) for temporal, name in METHODS if name in filter_names]))


if __name__ == "__main__":
    main(sys.argv[1:] or list(FILTERS))
