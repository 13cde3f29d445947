import numpy as np
import pytest

import tilespeckle as ts
from tests.evaluation.scenes import NOISE_MODELS, apply_speckle, simulate_scene


@pytest.mark.parametrize("temporal", ["geometric", "quegan"])
def test_result_depends_only_on_the_trailing_span(temporal):
    values = apply_speckle(simulate_scene(64)[:5], NOISE_MODELS["rtc"])
    options = {"temporal": temporal, "noise": NOISE_MODELS["rtc"], "units": "intensity"}
    trailing = ts.despeckle(values, span=3, **options)
    for end in range(1, 6):
        assert np.array_equal(trailing[end - 1], ts.despeckle(values[max(end - 3, 0) : end], **options)[-1])
