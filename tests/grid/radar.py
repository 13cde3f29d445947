"""GRDs with bright spots at known places on the ground.

The small one is seen from a circular orbit, and is worked out forwards, from the image to the ground.
"""

import shutil
from datetime import datetime, timedelta

import numpy as np
import pyproj
import rasterio
from affine import Affine
from scipy import optimize

from tests.products import element, make_safe, write_raster

SHAPE, UTM = (500, 600), "EPSG:32633"
GEOID = 48.6  # metres, by EGM96, at Rome. The small GRD lies there too
_START = datetime(2024, 1, 31, 5, 11, 22, 594441)
_LIGHT, _INTERVAL, _NEAR, _SINE = 299_792_458, 0.0015, 880_000, 0.64
_TO_EARTH = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)
_UP = np.array(_TO_EARTH.transform(18.7, 42.2, 0)) / np.linalg.norm(_TO_EARTH.transform(18.7, 42.2, 0))
_AHEAD = np.cross(_UP, [0.05, -1, -0.24]) / np.linalg.norm(np.cross(_UP, [0.05, -1, -0.24]))


def _satellite(seconds):
    angle = seconds * 2 * np.pi / 5925
    return 7.07e6 * (_UP * np.cos(angle) + _AHEAD * np.sin(angle)), _AHEAD * np.cos(angle) - _UP * np.sin(angle)


def _slant(column):
    return _NEAR + 10 * _SINE * column


def ground(line, column, height, delay=0.0):
    """The longitude and latitude of a pixel's centre, at a height above the ellipsoid."""
    position, heading = _satellite(delay + line * _INTERVAL + (_slant(column) - _slant((SHAPE[1] - 1) / 2)) / _LIGHT)

    def misses(place):
        sight = np.array(_TO_EARTH.transform(*place, height)) - position
        return sight @ heading, np.linalg.norm(sight) - _slant(column)

    return optimize.root(misses, (12.5, 42), tol=1e-13).x


def _annotation(height, delay):
    def stamp(seconds):
        return (_START + timedelta(seconds=seconds)).isoformat()

    def xyz(values):
        return element("position", **dict(zip("xyz", values, strict=True)))

    points = []
    for line in (0, 250, SHAPE[0] - 1):
        for column in (0, 300, SHAPE[1] - 1):
            place = dict(zip(("longitude", "latitude"), ground(line, column, height(column), delay), strict=True))
            place |= {"height": height(column), "slantRangeTime": 2 * _slant(column) / _LIGHT}
            points.append(element("geolocationGridPoint", line=line, pixel=column, **place))
    orbit = (element("orbit", xyz(_satellite(delay + at)[0]), time=stamp(at)) for at in range(-60, 70, 10))
    conversion = element("coordinateConversion", azimuthTime=stamp(0), sr0=_NEAR, srgrCoefficients=[0, 1 / _SINE])
    image = {"numberOfSamples": SHAPE[1], "numberOfLines": SHAPE[0], "productFirstLineUtcTime": stamp(0)}
    return element(
        "product",
        element("orbitList", *orbit),
        element("imageInformation", **image, azimuthTimeInterval=_INTERVAL, rangePixelSpacing=10),
        element("geolocationGrid", element("geolocationGridPointList", *points)),
        conversion,
    )


def small_grd(folder, day=31, *, spots=(), height=lambda _: 300.0, delay=0.0, polarisations=("VV",)):
    """``height`` is what its own points say, by their column. ``delay`` moves it along the orbit, in seconds."""
    safe = make_safe(folder / str(day), SHAPE, polarisations=polarisations, seed=day)
    for annotation in safe.glob("annotation/*.xml"):
        annotation.write_text(_annotation(height, delay))
    manifest = safe / "manifest.safe"
    manifest.write_text(manifest.read_text().replace("2024-01-31", f"2024-01-{day:02}"))
    for raster in safe.glob("measurement/*") if len(spots) else ():
        _draw(raster, SHAPE, spots)
    return safe.rename(folder / safe.name.replace("20240131", f"202401{day:02}"))


def real_grd(data, folder, spots):
    """The sample at Rome, with its own annotation."""
    (sample,) = data.glob("safe/*.SAFE")
    safe = shutil.copytree(sample, folder / sample.name, copy_function=shutil.copyfile)
    (raster,) = safe.glob("measurement/*")
    with rasterio.open(raster) as old:
        shape = old.shape
    _draw(raster, shape, spots)
    return safe


def _draw(path, shape, spots):
    """Each spot is on a pixel's centre, with ground round it. The rest of a large image is nodata."""
    with rasterio.open(path, "w+", "GTiff", *shape[::-1], 1, dtype="uint16", tiled=True, sparse_ok=True) as raster:
        for line, column in spots:
            rows, columns = np.mgrid[line - 40 : line + 41, column - 40 : column + 41]
            power = 100**2 + 3000**2 * np.exp(-((rows - line) ** 2 + (columns - column) ** 2) / 4.5)
            raster.write(
                np.sqrt(power).astype(np.uint16), 1, window=((line - 40, line + 41), (column - 40, column + 41))
            )


def miss(image, longitude, latitude):
    """How far from a place the spot near it lies, in pixels."""
    x, y = pyproj.Transformer.from_crs(4326, image.rio.crs, always_xy=True).transform(longitude, latitude)
    column, row = (int(abs(image[dim].values - at).argmin()) for dim, at in (("x", x), ("y", y)))
    near = image[max(row - 20, 0) : row + 21, max(column - 20, 0) : column + 21].compute()
    weights = (near - 0.1 * near.max()).clip(min=0)
    east, north = (float((weights * near[dim]).sum() / weights.sum()) - at for dim, at in (("x", x), ("y", y)))
    return np.hypot(east, north) / abs(image.rio.resolution()[0])


def relief(longitude, latitude):
    """Hills from 100 to 900 m above the geoid."""
    return 500 + 400 * np.sin(longitude * 60) * np.cos(latitude * 70)


def on_relief(line, column):
    """The longitude and latitude that a pixel of the small GRD shows."""
    height = optimize.brentq(lambda height: relief(*ground(line, column, height)) + GEOID - height, 0, 1100)
    return ground(line, column, height)


def write_dem(path, heights=relief, crs="EPSG:4326", part=np.s_[:, :], **profile):
    """A DEM of about 30 m round the small GRD, or a ``part`` of it."""
    to_crs = pyproj.Transformer.from_crs(4326, pyproj.CRS(crs).to_2d(), always_xy=True)
    x, y = to_crs.transform(*ground(250, 300, 300))
    step = 1 / 3600 if pyproj.CRS(crs).is_geographic else 30
    xs, ys = x + step * np.arange(-300, 300)[part[1]], y - step * np.arange(-250, 250)[part[0]]
    values = heights(*to_crs.transform(*np.meshgrid(xs, ys), direction="INVERSE"))
    transform = Affine(step, 0, xs[0] - step / 2, 0, -step, ys[0] + step / 2)
    return write_raster(path, values.astype(np.float32), crs=crs, transform=transform, **profile)
