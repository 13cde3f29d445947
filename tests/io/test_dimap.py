import numpy as np
import pytest
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal

import tilespeckle as ts
from tests.products import element, speckle
from tilespeckle.errors import InputError

VALUES = speckle((2, 8, 9))


def envi(path, values):
    """Big-endian float32, as SNAP writes it."""
    path.parent.mkdir(exist_ok=True)
    values.astype(">f4").tofile(path.with_suffix(".img"))
    header = f"ENVI\nsamples = {values.shape[1]}\nlines = {values.shape[0]}\nbands = 1\ndata type = 4\nbyte order = 1\n"
    path.write_text(header)
    return f'<PATH href="{path.parent.name}/{path.name}"/>'


def dimap(folder, bands, **fields):
    """A product in radar geometry. ``bands`` maps a name to its unit and its values, or None if it is virtual."""
    stored, described, grids = [], [], []
    for index, (name, (unit, values)) in enumerate(bands.items()):
        described.append(element("Spectral_Band_Info", BAND_INDEX=index, BAND_NAME=name, PHYSICAL_UNIT=unit, **fields))
        if values is not None:
            stored.append(element("Data_File", envi(folder / f"a.data/{name}.hdr", values), BAND_INDEX=index))
    for index, (name, values) in enumerate({"latitude": [[50, 50], [49, 49]], "longitude": [[7, 8], [7, 8]]}.items()):
        link = envi(folder / f"a.data/{name}.hdr", np.array(values))
        stored.append(element("Tie_Point_Grid_File", link, TIE_POINT_GRID_INDEX=index))
        place = {"OFFSET_X": 0.5, "OFFSET_Y": 0.5, "STEP_X": 8, "STEP_Y": 7}
        grids.append(element("Tie_Point_Grid_Info", TIE_POINT_GRID_INDEX=index, TIE_POINT_GRID_NAME=name, **place))
    parts = {"Data_Access": stored, "Image_Interpretation": described, "Tie_Point_Grids": grids}
    production = element("Production", PRODUCT_SCENE_RASTER_START_TIME="31-JAN-2024 05:11:22.594441")
    (folder / "a.dim").write_text(element("Dimap", production, *(element(tag, *parts[tag]) for tag in parts)))
    return folder / "a.dim"


def test_complex_bands_and_tie_points(tmp_path):
    bands = {
        "i_IW1_VV": ("real", VALUES[0]),
        "q_IW1_VV": ("imaginary", VALUES[1]),
        "Intensity_IW1_VV": ("intensity", None),
    }
    path = dimap(tmp_path, bands)
    for source in (path, tmp_path, tmp_path / "a.data"):
        stack = ts.open_stack(source)
        assert list(stack) == ["VV"]
        assert_array_equal(stack.VV, VALUES[0] + 1j * VALUES[1])
    assert stack.time == np.datetime64("2024-01-31T05:11:22")
    last = stack.rio.get_gcps()[-1]
    assert (last.row, last.col, last.x, last.y) == (7.5, 8.5, 8, 49)


def test_a_coregistered_stack(tmp_path):
    values = np.where(VALUES > 0.1, VALUES, -5)
    bands = {
        "Sigma0_VV_mst_31Jan2024": ("intensity_db", values[1]),
        "Sigma0_VV_slv1_19Jan2024": ("intensity_db", values[0]),
    }
    stack = ts.open_stack(dimap(tmp_path, bands, NO_DATA_VALUE_USED="true", NO_DATA_VALUE=-5, SCALING_FACTOR=2))
    assert_array_equal(stack.VV, np.where(VALUES > 0.1, 2 * VALUES, np.nan))
    assert (stack.VV.units, stack.time.dt.day.values.tolist()) == ("dB", [19, 31])


def test_logarithms_become_decibels(tmp_path):
    stack = ts.open_stack(dimap(tmp_path, {"Amplitude_HH": ("amplitude", np.log10(VALUES[0]))}, LOG10_SCALED="true"))
    assert stack.HH.units == "dB"
    assert_allclose(stack.HH, 10 * np.log10(VALUES[0] ** 2), rtol=1e-5)


def test_a_missing_or_stray_band_is_named(tmp_path):
    path = dimap(tmp_path, {"Sigma0_VV": ("intensity", VALUES[0])})
    (tmp_path / "a.data/Sigma0_VV.img").unlink()
    with pytest.raises(InputError, match=r"Sigma0_VV\.img is missing"):
        ts.open_stack(path)
    path.write_text(path.read_text().replace('"a.data/', '"../a.data/'))
    with pytest.raises(InputError, match="outside its directory"):
        ts.open_stack(path)
