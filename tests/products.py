"""Synthetic products, laid out as their providers lay them out."""

import shutil
import zipfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from tests.scenes import without_aws

SAFE_NAME = "S1A_IW_GRDH_1SDV_20240131T051122_20240131T051147_052344_065432_AB12"
BORDER = 5  # columns of zeros on each side of a SAFE's raster
TRANSFORM = Affine(10, 0, 500_000, 0, -10, 4_000_000)

_MANIFEST = """<?xml version="1.0" encoding="UTF-8"?>
<xfdu:XFDU xmlns:xfdu="urn:ccsds:schema:xfdu:1" xmlns:safe="http://www.esa.int/safe/sentinel-1.0"
    xmlns:s1="http://www.esa.int/safe/sentinel-1.0/sentinel-1">
  <metadataSection>
    <safe:processing name="GRD Post Processing" stop="2024-01-31T06:06:18.000000"/>
    <safe:orbitReference>
      <safe:relativeOrbitNumber type="start">22</safe:relativeOrbitNumber><s1:pass>DESCENDING</s1:pass>
    </safe:orbitReference>
    <s1:productType>GRD</s1:productType>
    <safe:acquisitionPeriod><safe:startTime>2024-01-31T05:11:22.594441</safe:startTime></safe:acquisitionPeriod>
  </metadataSection>
  <dataObjectSection>{}</dataObjectSection>
</xfdu:XFDU>
"""


def speckle(shape=(40, 50), seed=0, looks=4.4, mean=0.1):
    return (np.random.default_rng(seed).gamma(looks, mean / looks, shape)).astype(np.float32)


def write_raster(path, values, *, names=(), tags=None, scales=None, **profile):
    """A GeoTIFF, unless ``profile`` names another driver, of one band or several."""
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    count, height, width = values.shape
    profile = {
        "driver": "GTiff",
        "dtype": values.dtype,
        "crs": "EPSG:32633",
        "transform": TRANSFORM,
    } | profile
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with without_aws(), rasterio.open(path, "w", count=count, height=height, width=width, **profile) as raster:
        raster.write(values)
        raster.update_tags(**(tags or {}))
        for band, name in enumerate(names, 1):
            raster.set_band_description(band, name)
        if scales:
            raster.scales = scales
    return path


def zipped(folder, compression=zipfile.ZIP_DEFLATED):
    """Replace a folder by a zip of it."""
    path = folder.with_suffix(".zip")
    with zipfile.ZipFile(path, "w", compression, compresslevel=1) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, file.relative_to(folder.parent))
    shutil.rmtree(folder)
    return path


def safe_gain(rows, columns, shape, calibration="sigma0"):
    """The gain of `make_safe`. It is bilinear, as is the noise, so the tables give it exactly."""
    down, across = rows / shape[0], columns / shape[1]
    return {"sigma0": 660, "beta0": 474, "gamma0": 610}[calibration] - 100 * across + 20 * down * (1 + across)


def safe_noise(rows, columns, shape, old=False):
    """The thermal noise of `make_safe`, in squared digital numbers."""
    noise = 1500 - 600 * columns / shape[1] + 100 * rows / shape[0]
    return noise if old else noise * _scalloping(rows, columns * 3 // shape[1], shape)


def _scalloping(rows, swath, shape):
    return 1 + 0.05 * swath + 0.1 * rows / shape[0]


def make_safe(folder, shape=(120, 150), *, polarisations=("VV",), old_noise=False, looks=4.4, seed=0):
    """A Sentinel-1 GRD in ``folder``: fields of sigma0 0.02 and 0.2, in one-row strips with a zero border.

    It is written in bands, so any size takes little memory. Returns the path of the `.SAFE`.
    """
    safe = Path(folder, f"{SAFE_NAME}.SAFE")
    (safe / "annotation/calibration").mkdir(parents=True)
    (safe / "measurement").mkdir()
    for number, polarisation in enumerate(polarisations, 1):
        stem = f"s1a-iw-grd-{polarisation.lower()}-20240131t051122-20240131t051147-052344-065432-{number:03}"
        (safe / f"annotation/{stem}.xml").write_text(_annotation(shape))
        (safe / f"annotation/calibration/calibration-{stem}.xml").write_text(_calibration(shape))
        (safe / f"annotation/calibration/noise-{stem}.xml").write_text(_noise(shape, old_noise))
        _measure(safe / f"measurement/{stem}.tiff", shape, old_noise, looks, (seed, number))
    listed = (f'<fileLocation href="./{file.relative_to(safe).as_posix()}"/>' for file in safe.rglob("*.*"))
    (safe / "manifest.safe").write_text(_MANIFEST.format("".join(listed)))
    return safe


def _measure(path, shape, old_noise, looks, seed):
    random, columns = np.random.default_rng(seed), np.arange(shape[1], dtype=np.float32)
    with rasterio.open(path, "w", "GTiff", shape[1], shape[0], 1, dtype="uint16", blockysize=1) as raster:
        for top in range(0, shape[0], 64):
            rows = np.arange(top, min(top + 64, shape[0]), dtype=np.float32)[:, None]
            scene = np.where((top // 64 + columns // 64) % 2, np.float32(0.2), np.float32(0.02))
            power = scene * safe_gain(rows, columns, shape) ** 2 + safe_noise(rows, columns, shape, old_noise)
            power *= random.standard_gamma(looks, power.shape, np.float32) / looks
            numbers = np.rint(np.sqrt(power)).clip(1, 65535).astype(np.uint16)
            numbers[:, :BORDER] = numbers[:, -BORDER:] = 0
            raster.write(numbers, 1, window=((top, top + len(rows)), (0, shape[1])))


def element(tag, *children, **fields):
    texts = (f"<{key}>{' '.join(map(str, np.ravel(value)))}</{key}>" for key, value in fields.items())
    return f"<{tag}>{''.join(texts)}{''.join(children)}</{tag}>"


def _knots(size, count):
    return np.unique(np.linspace(0, size - 1, count).astype(int))


def _annotation(shape):
    points = (
        element(
            "geolocationGridPoint",
            line=row,
            pixel=column,
            latitude=42 - row * 9e-5,
            longitude=15 - column * 1.2e-4,
            height=0.0,
        )
        for row in _knots(shape[0], 10)
        for column in _knots(shape[1], 21)
    )
    image = element("imageInformation", numberOfSamples=shape[1], numberOfLines=shape[0])
    processing = element("processingInformation", thermalNoiseCorrectionPerformed="false")
    grid = element("geolocationGrid", element("geolocationGridPointList", *points))
    return element("product", element("imageAnnotation", image, processing), grid)


def _vectors(name, shape, **tables):
    pixels = _knots(shape[1], shape[1] // 40 + 2)
    vectors = (
        element(name, line=line, pixel=pixels, **{key: table(line, pixels) for key, table in tables.items()})
        for line in _knots(shape[0], min(shape[0] // 40 + 2, 27))
    )
    return element(f"{name}List", *vectors)


def _calibration(shape):
    kinds = {"sigmaNought": "sigma0", "betaNought": "beta0", "gamma": "gamma0"}
    tables = {key: lambda y, x, kind=kind: safe_gain(y, x, shape, kind) for key, kind in kinds.items()}
    return element("calibration", _vectors("calibrationVector", shape, **tables))


def _noise(shape, old):
    def across(line, pixels):
        return safe_noise(line, pixels, shape, old=True)

    if old:
        return element("noise", _vectors("noiseVector", shape, noiseLut=across))
    lines, edges = _knots(shape[0], shape[0] // 10 + 2), -(-np.arange(4) * shape[1] // 3)
    swaths = (
        element(
            "noiseAzimuthVector",
            firstAzimuthLine=0,
            firstRangeSample=edges[swath],
            lastAzimuthLine=shape[0] - 1,
            lastRangeSample=edges[swath + 1] - 1,
            line=lines,
            noiseAzimuthLut=_scalloping(lines, swath, shape),
        )
        for swath in range(3)
    )
    along = element("noiseAzimuthVectorList", *swaths)
    return element("noise", _vectors("noiseRangeVector", shape, noiseRangeLut=across), along)
