"""NISAR GCOV, built to its published specification."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from rasterio.crs import CRS

import tilespeckle as ts
from tests.io.server import serving
from tests.products import speckle

POWERS = speckle((2, 60, 70))


def open_hdf5(path, mode):
    """Skips the calling test if h5py is not installed."""
    return pytest.importorskip("h5py").File(path, mode)


def gcov(path, terms, day=5, band="L"):
    """Names, types and attributes follow nisar_L2_GCOV.xml of isce3, which is product specification 1.6.0.

    The mask's first column is outside the swath, its second is invalid, and the rest is of two subswaths.
    """
    with open_hdf5(path, "w") as file:
        file.attrs.update(Conventions=np.bytes_("CF-1.7"), title=np.bytes_("NISAR L2 GCOV Product"))
        about = file.create_group(f"science/{band}SAR/identification")
        about.update(absoluteOrbitNumber=np.uint32(2300), trackNumber=np.uint32(147), frameNumber=np.uint16(20))
        about["listOfFrequencies"] = np.bytes_(["A", "B"])
        texts = {"productType": "GCOV", "radarBand": band, "lookDirection": "Left", "orbitPassDirection": "Ascending"}
        texts["zeroDopplerStartTime"] = f"2026-01-{day:02}T05:11:00.000000000"
        texts["zeroDopplerEndTime"] = f"2026-01-{day:02}T05:11:35.000000000"
        texts["processingDateTime"] = f"2026-02-{day:02}T12:00:00"
        about.update({name: np.bytes_(text) for name, text in texts.items()})
        for letter, step in (("A", 10.0), ("B", 80.0)):
            write_frequency(file.create_group(f"science/{band}SAR/GCOV/grids/frequency{letter}"), terms, step)
    return path


def write_frequency(group, terms, step):
    group["listOfCovarianceTerms"] = np.array(list(terms), "S4")
    group["listOfPolarizations"] = np.array(sorted({name[:2] for name in terms}), "S2")
    group["projection"] = np.uint32(32633)
    group["projection"].attrs.update(epsg_code=32633, spatial_ref=np.bytes_(CRS.from_epsg(32633).to_wkt()))
    for axis, size, spacing in (("x", 70, step), ("y", 60, -step)):
        group[f"{axis}CoordinateSpacing"] = spacing
        centres = group.create_dataset(f"{axis}Coordinates", data=spacing * (np.arange(size) + 0.5))
        centres.attrs.update(units=np.bytes_("meters"), standard_name=np.bytes_(f"projection_{axis}_coordinate"))
        centres.make_scale()

    mask = np.tile(np.uint8([255, 0, *[1] * 38, *[2] * 30]), (60, 1))
    layers = {name: np.where(mask == 255, np.nan, values) for name, values in terms.items()}
    layers["numberOfLooks"] = np.where(mask == 255, np.nan, 4)
    layers["rtcGammaToSigmaFactor"] = np.where(mask == 255, np.nan, 0.8)
    layers = {name: values.astype("c8" if np.iscomplexobj(values) else "f4") for name, values in layers.items()}
    layers |= {"mask": mask, "inputDataExceptionMask": np.where(mask == 255, 65535, 0).astype("u2")}
    fills = {"float32": np.nan, "complex64": complex(np.nan, np.nan), "uint8": 255, "uint16": 65535}
    for name, values in layers.items():
        layer = group.create_dataset(name, data=values, chunks=(32, 32), compression="gzip", shuffle=True)
        layer.attrs.update(_FillValue=values.dtype.type(fills[values.dtype.name]), grid_mapping=np.bytes_("projection"))
        if values.dtype.kind != "u":
            layer.attrs["units"] = np.bytes_("1")
        if values.dtype.kind != "c":
            layer.attrs["valid_min"] = values.dtype.type(0)
        layer.dims[0].attach_scale(group["yCoordinates"])
        layer.dims[1].attach_scale(group["xCoordinates"])


def test_gcov_opens_with_its_dates_grid_mask_and_looks(tmp_path):
    for day in (5, 17):
        path = gcov(tmp_path / f"{day}.h5", {"HHHH": POWERS[0], "HVHV": POWERS[1]}, day)
    stack = ts.open_stack(tmp_path)
    assert (stack.time.dt.day.values.tolist(), stack.relative_orbit.values.tolist()) == ([5, 17], [147, 147])
    assert (stack.rio.crs, stack.rio.bounds()) == ("EPSG:32633", (0, -600, 700, 0))
    assert_array_equal(stack.HVHV[0], np.where(np.arange(70) < 2, np.nan, POWERS[1]))
    clean = ts.despeckle(stack.isel(time=0), "kuan")
    assert [name for name in clean.data_vars if "tilespeckle" in clean[name].attrs] == ["HHHH", "HVHV"]
    with serving(tmp_path / "log", folder=tmp_path) as url:
        part = ts.open_stack(f"{url}/{path.name}", frequency="B", bands="HH", bbox=(800, -1600, 2400, -800))
        assert_array_equal(part.to_dataarray()[0], POWERS[0, 10:20, 10:30])


def test_the_two_bands_of_nisar_never_share_a_stack(tmp_path):
    (tmp_path / "in").mkdir()
    for band in "LS":
        gcov(tmp_path / f"in/{band}.h5", {"HHHH": POWERS[0]}, band=band)
    with pytest.raises(ts.TilespeckleError, match=r"L-band.*S-band"):
        ts.open_stack(tmp_path / "in")
    (tmp_path / "a.toml").write_text('[input]\nsource = "in"\n[filter]\nname = "boxcar"\n[output]\npath = "out"')
    assert [store.action for store in ts.run(tmp_path / "a.toml").stores] == ["created"] * 2


def test_where_frames_overlap_the_mask_is_that_of_the_one_with_pixels(tmp_path):
    for name in "ab":
        gcov(tmp_path / f"{name}.h5", {"HHHH": POWERS[0]})
    with open_hdf5(tmp_path / "a.h5", "r+") as file:
        file["science/LSAR/GCOV/grids/frequencyA/xCoordinates"][:] += 300
    with open_hdf5(tmp_path / "b.h5", "r+") as file:
        file["science/LSAR/identification/zeroDopplerStartTime"][()] = np.bytes_("2026-01-05T05:11:30.000000000")
    assert ts.open_stack(tmp_path)["mask"][0].values.tolist() == [255, 0, *[1] * 68, *[2] * 30]


def test_other_hdf5_is_refused_by_name(tmp_path):
    with open_hdf5(tmp_path / "a.h5", "w") as file:
        file.create_group("science/LSAR/GUNW")
    with pytest.raises(ts.TilespeckleError, match="of type GUNW"):
        ts.open_stack(tmp_path / "a.h5")
