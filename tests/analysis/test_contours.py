import json

import numpy as np
import pyproj
import pytest
import xarray as xr
from scipy.interpolate import BSpline

import tilespeckle as ts
from tests.analysis.scenes import (
    add_speckle,
    compute_blob_distance,
    georeference_image,
    make_blob_mask,
    make_square,
    simulate_g0_blob,
)
from tilespeckle.analysis.outline import compute_signed_area
from tilespeckle.errors import InputError, OptionError, TilespeckleWarning
from tilespeckle.io.metadata.grid import Grid, wkt

INITIAL_POLYGON = make_square((64, 64), 36)
TO_DEGREES = pyproj.Transformer.from_crs(32631, 4326, always_xy=True)


def to_metres(pixels):
    return (500_005, 5_799_995) + pixels * (10, -10)


def to_degrees(pixels):
    return np.transpose(TO_DEGREES.transform(*to_metres(pixels).T))


def to_geojson(ring):
    return {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]}


def get_geojson_ring(contour):
    return np.array(contour.to_geojson()["geometry"]["coordinates"][0])


@pytest.fixture(scope="module")
def image():
    return np.where(make_blob_mask(), 5, 1).astype(np.float32)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("polygon", "order", "alphas"),
    [
        (INITIAL_POLYGON, 4, (-3, -10)),
        (make_square((60, 60), 22), 3, (-3, -10)),
        (make_square((68, 68), 32)[::-1], 4, (-10, -3)),
    ],
    ids=["from outside", "from inside", "dark object"],
)
def test_g0_blob_of_the_paper_is_outlined(polygon, order, alphas, seed):
    filtered = ts.despeckle(simulate_g0_blob(seed, *alphas), "stack", noise=ts.NoiseModel(4), units="amplitude")
    contour = ts.contour(filtered, polygon, order=order, units="amplitude")
    assert compute_blob_distance(contour.points) < 0.8  # the documented bound is 1.5


@pytest.mark.parametrize("order", [3, 4])
def test_points_lie_on_the_spline_of_the_control_points(image, order):
    contour = ts.contour(image, INITIAL_POLYGON, order=order, controls=12)
    wrapped = np.tile(contour.control_points, (3, 1))
    spline = BSpline(np.arange(36 + order) - 12 - order / 2, wrapped, order - 1)
    np.testing.assert_allclose(contour.sample(48), spline(np.arange(48) / 4), atol=1e-9)


def test_contour_is_independent_of_tiles_and_chunks(image):
    large = np.pad(image, ((450, 0), (460, 0)), constant_values=1)
    contour = ts.contour(xr.DataArray(large).chunk(300), INITIAL_POLYGON + np.array([460, 450]))
    assert compute_blob_distance(contour.points - (460, 450)) < 0.35


def test_all_polygon_formats_return_the_same_outline(image, tmp_path):
    georeferenced = georeference_image(image)
    expected = ts.contour(image, INITIAL_POLYGON).points
    feature = {"type": "Feature", "geometry": to_geojson(to_degrees(INITIAL_POLYGON))}
    path = tmp_path / "start.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    mercator = np.transpose(pyproj.Transformer.from_crs(32631, 3857).transform(*to_metres(INITIAL_POLYGON).T))
    with_crs = to_geojson(mercator) | {"crs": {"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}}
    text = " ".join(f"{x},{y}" for x, y in to_metres(INITIAL_POLYGON))
    for polygon in (
        to_metres(INITIAL_POLYGON),
        text,
        feature,
        json.dumps(feature),
        path,
        to_geojson(to_metres(INITIAL_POLYGON)),
        with_crs,
    ):
        np.testing.assert_allclose(ts.contour(georeferenced, polygon).points, to_metres(expected), atol=3, rtol=0)
    np.testing.assert_allclose(ts.contour(georeferenced, INITIAL_POLYGON, pixels=True).points, expected)
    np.testing.assert_allclose(
        ts.contour(georeferenced.T, to_metres(INITIAL_POLYGON)).points, to_metres(expected), atol=0.01, rtol=0
    )


def test_geojson_is_a_closed_anticlockwise_ring_in_to_degrees(image):
    expected = to_degrees(ts.contour(image, INITIAL_POLYGON).points)
    for contour in (
        ts.contour(georeference_image(image), to_metres(INITIAL_POLYGON)),
        ts.contour(georeference_image(image), INITIAL_POLYGON, pixels=True),
    ):
        ring = get_geojson_ring(contour)
        assert compute_signed_area(ring) > 0
        np.testing.assert_array_equal(ring[0], ring[-1])
        np.testing.assert_allclose(ring[-2::-1], expected, atol=1e-7, rtol=0)
        assert len(json.loads(json.dumps(contour.__geo_interface__))["properties"]["control_points"]) == 24


def test_scene_in_radar_geometry_is_geolocated_by_its_gcps(image):
    corners = make_square((64, 64), 64).astype(float)
    lon_lats = to_degrees(corners - 0.5)
    gcps = tuple((row, column, *lon_lat, 0) for (column, row), lon_lat in zip(corners, lon_lats, strict=True))
    scene = xr.DataArray(image, Grid(image.shape, wkt("EPSG:4326"), gcps=gcps).coordinates(), ("y", "x"))
    contour = ts.contour(scene, to_geojson(to_degrees(INITIAL_POLYGON)))
    assert compute_blob_distance(contour.points) < 0.35
    np.testing.assert_allclose(get_geojson_ring(contour)[-2::-1], to_degrees(contour.points), atol=1e-6, rtol=0)


def test_stack_requires_a_date(image):
    stack = np.stack([np.ones_like(image), image])
    assert compute_blob_distance(ts.contour(stack, INITIAL_POLYGON, date=1).points) < 0.35
    with pytest.raises(OptionError, match="2 dates"):
        ts.contour(stack, INITIAL_POLYGON)
    with pytest.raises(InputError, match="No edge"):
        ts.contour(stack, INITIAL_POLYGON, date=0)


def test_unreliable_outline_warns(image):
    with pytest.warns(TilespeckleWarning, match="speckle alone"):
        ts.contour(add_speckle(np.ones((128, 128))), INITIAL_POLYGON)
    with pytest.warns(TilespeckleWarning, match="found on only"):
        ts.contour(np.where(np.arange(128) < 72, image, np.nan), INITIAL_POLYGON)


@pytest.mark.parametrize(
    ("polygon", "options", "message"),
    [
        (INITIAL_POLYGON[:2], {}, "three or more"),
        ([(0, 0), (5, 5), (9, 9)], {}, "enclose an area"),
        ([(0, 0), (5,), (9, 2)], {}, "cannot be parsed"),
        (INITIAL_POLYGON + 500, {}, "outside the image, which spans x 0 to 127"),
        (make_square((64, 64), 0.4), {}, "pixels across"),
        ({"type": "Point", "coordinates": [1, 2]}, {}, "contains a Point"),
        ({"type": "FeatureCollection", "features": []}, {}, "0 shapes"),
        ("missing.geojson", {}, "missing.geojson"),
        (INITIAL_POLYGON, {"order": 2}, "3 or 4"),
        (INITIAL_POLYGON, {"controls": 3}, "from 4"),
    ],
)
def test_invalid_options_are_rejected(image, polygon, options, message):
    with pytest.raises(ts.TilespeckleError, match=message):
        ts.contour(image, polygon, **options)
