from datetime import datetime

import pytest

from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import is_backscatter


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("s1_20240131_vv", "2024-01-31"),
        ("2024-01-31", "2024-01-31"),
        ("x_2024_01_31_VV", "2024-01-31"),
        ("Sigma0_VV_mst_31Jan2024", "2024-01-31"),
        ("1FEB2024", "2024-02-01"),
        ("20240131T051122Z", "2024-01-31T05:11:22"),
        ("20240131t051122_20240131t051147", "2024-01-31T05:11:22"),
        ("2024-01-31T05-11-22", "2024-01-31T05:11:22"),
        ("2024_01_31_05_11_22", "2024-01-31T05:11:22"),
        ("2024-01-31 05:11", "2024-01-31T05:11"),
        ("20240131T0511", "2024-01-31T05:11"),
        ("31Jan2024_051122", "2024-01-31T05:11:22"),
        ("CAPELLA_C02_SM_GEO_HH_20240131051122_20240131051126", "2024-01-31T05:11:22"),
        ("ICEYE_X7_GRD_SM_20123456_20240131T051122", "2024-01-31T05:11:22"),
        ("20240131_1024", "2024-01-31"),
        ("2024-01-31-0000000000-0000023296", "2024-01-31"),
        ("20241331", None),
        ("01-02-2024", None),
        ("tile_1202401310", None),
    ],
)
def test_dates(name, expected):
    assert names.find_time(name) == (expected and datetime.fromisoformat(expected))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("iw-vv.rtc", ["VV"]),
        ("Sigma0_Vh_db", ["VH"]),
        ("gammaVV", ["VV"]),
        ("IMG-HH-ALOS2", ["HH"]),
        ("20240131VH", ["VH"]),
        ("s1_VVVH", ["VV", "VH"]),
        ("HHHH", ["HH"]),
        ("savvy_shh", []),
        ("S1A_IW_GRDH_1SDV", []),
    ],
)
def test_polarisations(name, expected):
    assert names.polarisations(name) == expected


@pytest.mark.parametrize(
    ("name", "orbit"), [("a_orbit37", 37), ("RelOrb_037_VV", 37), ("track-5", 5), ("orbit_52344", None)]
)
def test_orbits(name, orbit):
    assert names.orbit(name) == orbit


@pytest.mark.parametrize("name", ["VV", "gamma0_vh", "C11", "VV_slope_corrected", "sigma0_4_looks", "b1"])
def test_backscatter(name):
    assert is_backscatter(name, {}, "float32")


@pytest.mark.parametrize(
    "name", ["angle", "localIncidenceAngle", "ls_map", "C12_real", "VV/VH", "coh_VV", "number_of_looks"]
)
def test_what_travels_beside_backscatter(name):
    assert not is_backscatter(name, {}, "float32")
