import numpy as np
import pytest

from tests.products import speckle
from tilespeckle.io.metadata.units import guess_units, stated_units


@pytest.mark.parametrize(
    ("name", "attrs", "units"),
    [
        ("VV", {"units": "dB"}, "dB"),
        ("VV", {"UNITS": "linear power"}, "intensity"),
        ("VV_db", {"units": "m2 m-2"}, "intensity"),
        ("Amplitude_VV_db", {}, "dB"),
        ("VV", {"long_name": "radar amplitude"}, "amplitude"),
        ("VV", {"units": "1"}, None),
        ("dbase_camp", {}, None),
    ],
)
def test_stated(name, attrs, units):
    assert (stated_units(name, attrs, "float32") or [None])[0] == units


@pytest.mark.parametrize("looks", [1, 4.4, 12])
@pytest.mark.parametrize("mean", [1e-4, 0.1, 1, 30, 1e5])
def test_guessed_at_any_brightness(looks, mean):
    intensity = speckle((128, 128), looks=looks, mean=mean)
    for values, units in ((intensity, "intensity"), (10 * np.log10(intensity), "dB")):
        values[:20], values[-20:] = -9999, 0  # undeclared fringes
        assert guess_units([values], "float32", "VV")[0] == units


def test_negative_values_of_noise_removal_are_not_decibels():
    assert guess_units([speckle((128, 128), mean=0.002) - 0.0025], "float32", "VH")[0] == "intensity"
