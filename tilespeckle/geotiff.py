"""Cloud-optimised GeoTIFF: one file for one date, a directory of dated files for a stack."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import rasterio.shutil
import xxhash
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader, DatasetWriter, MemoryFile

from tilespeckle.errors import redact
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import ORBIT_NAMES, band_labels, orbit_number
from tilespeckle.io.metadata.grid import Grid
from tilespeckle.io.storage import files, io_errors, remote
from tilespeckle.io.storage.folder import Directory
from tilespeckle.pipeline.record import ATTRIBUTE
from tilespeckle.progress import Progress
from tilespeckle.scratch import ScratchDirectory
from tilespeckle.speckle import Values
from tilespeckle.store.blueprint import Blueprint, wrap_format_errors
from tilespeckle.store.contents import Contents
from tilespeckle.store.export import Staging, get_export_dtype, real_parts
from tilespeckle.store.layout import CHUNK, Layout
from tilespeckle.store.records import Slot
from tilespeckle.store.writer import Outcome
from tilespeckle.tiling.cluster import capacity
from tilespeckle.tiling.source import Plane
from tilespeckle.tiling.tasks import map_parts
from tilespeckle.version import __version__
from tilespeckle.window import Shape, Window

_CACHE_BYTES = 96 << 20
_MIN_OVERVIEW_FRACTION = 0.999  # of the expected valid pixels; below 1, since an average of infinities is NaN
_SOFTWARE_NAME = "tilespeckle"
JOB = "tilespeckle_job"  # an attribute that is stored as a tag: a digest of the inputs and the options

# A result may have no georeferencing. This is set once, since `catch_warnings` is not thread-safe.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module=re.escape(__name__))


class OutputBand(NamedTuple):
    label: str
    slot: Slot
    layout: Layout
    attrs: dict[str, Any]
    part: str  # "real" or "imag": a complex cross term becomes two bands


class Scene(NamedTuple):
    file_name: str
    bands: list[OutputBand]
    tags: dict[str, str]


@dataclass(frozen=True)
class CogConverter:
    staging: Staging
    grid: Grid
    thread_count: int

    def convert_scene(self, scene: Scene) -> None:
        """Write `scene` as a COG. GDAL creates a COG only by copying, so an uncompressed GeoTIFF is written first."""
        scratch_parent = None if remote.is_url(self.staging.parts.url) else self.staging.parts.url
        is_averaged = all(np.dtype(band.layout.dtype).kind in "fc" for band in scene.bands)
        options = {"compress": "DEFLATE", "level": 1, "predictor": "YES", "bigtiff": "IF_SAFER"}
        options |= {"overview_resampling": "AVERAGE" if is_averaged else "NEAREST", "num_threads": self.thread_count}
        with (
            self.staging.draft_of(scene.file_name) as draft_path,
            ScratchDirectory(scratch_parent) as scratch_directory,
        ):
            uncompressed_path = os.path.join(scratch_directory, "uncompressed.tif")
            try:
                with remote.create_gdal_environment(
                    uncompressed_path, GDAL_CACHEMAX=_CACHE_BYTES, CPL_TMPDIR=scratch_directory, GDAL_PAM_ENABLED=False
                ):
                    hashes_by_cell = self._write_uncompressed(scene, uncompressed_path)
                    rasterio.shutil.copy(uncompressed_path, draft_path, driver="COG", **options)
                    is_intact = self._is_intact(draft_path, hashes_by_cell, is_averaged)
                failure_reason = None if is_intact else "it does not read back as it was written"
            except (RasterioError, rasterio._err.CPLE_BaseError, SystemError) as error:
                failure_reason = io_errors.format_root_cause(error)
            if failure_reason:
                raise self.staging.failure(failure_reason)
            self.staging.lock.check()

    def _is_intact(self, path: str, hashes_by_cell: Mapping[Window, list[int]], is_averaged: bool) -> bool:
        """Return whether `path` matches `hashes_by_cell` and has complete overviews.

        GDAL does not report every failed write.
        """
        valid_count = 0
        with DatasetReader(path, num_threads=self.thread_count) as raster:
            for cell, expected_hashes in hashes_by_cell.items():
                bands = raster.read(window=cell.ranges)
                if list(map(_hash_pixels, bands)) != expected_hashes:
                    return False
                valid_count += _count_valid(bands)
            valid_per_pixel = valid_count / math.prod(raster.shape)
            level_count = len(raster.overviews(1))
        # A truncated block fails to decode. A missing block reads as nodata, which averaging never increases.
        for level in range(level_count):
            with DatasetReader(path, overview_level=level, num_threads=self.thread_count) as overview:
                blocks = (overview.read(window=window) for _, window in overview.block_windows(1))
                valid_count = sum(map(_count_valid, blocks))
                if is_averaged and valid_count < _MIN_OVERVIEW_FRACTION * valid_per_pixel * math.prod(overview.shape):
                    return False
        return True

    def check_metadata(self, scene: Scene) -> None:
        """Write the header of `scene` to memory, so that metadata that GDAL rejects raises before the first tile."""
        with (
            remote.create_gdal_environment("", GDAL_PAM_ENABLED=False),
            wrap_format_errors(),
            MemoryFile() as file,
            self._create_uncompressed(scene, file.name, (1, 1)),
        ):
            pass

    @contextmanager
    def _create_uncompressed(self, scene: Scene, path: str, shape: Shape) -> Iterator[DatasetWriter]:
        grid = self.grid
        bands = scene.bands
        dtype = np.result_type(np.uint8, *(get_export_dtype(band.layout.dtype) for band in bands))
        nodata = np.nan if dtype.kind == "f" else _get_nodata(bands[0])
        profile = {"height": shape[0], "width": shape[1], "count": len(bands), "dtype": dtype}
        profile |= {
            "tiled": True,
            "blockxsize": CHUNK,
            "blockysize": CHUNK,
            "interleave": "band",
            "crs": grid.crs,
        }
        if grid.rpcs:
            profile["rpcs"] = grid.coefficients
        if grid.gcps:
            profile["gcps"] = grid.control_points
        elif grid.transform:
            profile["transform"] = grid.affine
        with DatasetWriter(path, "w", driver="GTiff", nodata=nodata, bigtiff="IF_SAFER", **profile) as raster:
            raster.update_tags(**scene.tags)
            raster.scales = [band.attrs.get("scale_factor", 1) for band in bands]
            raster.offsets = [band.attrs.get("add_offset", 0) for band in bands]
            for band_number, band in enumerate(bands, 1):
                raster.set_band_description(band_number, band.label)
                raster.set_band_unit(band_number, str(band.attrs.get("units", "")))
                band_tags = {key: band.attrs[key] for key in (ATTRIBUTE, "max_error") if key in band.attrs}
                raster.update_tags(band_number, **band_tags)
            yield raster

    def _write_uncompressed(self, scene: Scene, path: str) -> dict[Window, list[int]]:
        """Write `scene` to `path`. Return, for each cell, the hash of each band's pixels."""
        hashes_by_cell = defaultdict(list)
        with self._create_uncompressed(scene, path, self.grid.shape) as raster:
            dtype = np.dtype(raster.dtypes[0])
            for band_number, band in enumerate(scene.bands, 1):
                for cell, stored_values in self.staging.cells(band.slot, band.layout):
                    values = getattr(stored_values, band.part)
                    if dtype.kind == "f" and _get_nodata(band) is not None:
                        values = np.where(values == _get_nodata(band), np.nan, values)
                    values = np.ascontiguousarray(values, dtype)
                    raster.write(values, band_number, window=cell.ranges)
                    hashes_by_cell[cell].append(_hash_pixels(values))
        return hashes_by_cell


def _count_valid(values: Values) -> int:
    return values.size - int(np.count_nonzero(np.isnan(values)))


def _hash_pixels(values: Values) -> int:
    if _count_valid(values) < values.size:
        values = np.where(np.isnan(values), np.nan, values)  # GDAL may change the bit pattern of a NaN
    return xxhash.xxh3_64_intdigest(values.data)


def _get_nodata(band: OutputBand) -> float | None:
    return band.attrs.get("_FillValue", band.attrs.get("nodata"))


def write_cog(blueprint: Blueprint, staging: Staging, progress: Progress, *, overwrite: bool) -> Outcome:
    scenes = _list_scenes(blueprint)
    thread_count = max(capacity().threads // len(scenes), 1)
    converter = CogConverter(staging, blueprint.contents.grid, thread_count)
    converter.check_metadata(scenes[0])

    def convert_scenes() -> Directory:
        list(map_parts(converter.convert_scene, [], scenes, progress("Converting", len(scenes))))
        return staging.converted if len(scenes) > 1 else staging.converted / scenes[0].file_name

    output = staging.output
    existing_files = [output / name for name in output.list_names() if not name.endswith(".tif.aux.xml")]
    ownership_flags = list(map(is_own_output, existing_files))
    return staging.export(blueprint, convert_scenes, progress, ours=ownership_flags, overwrite=overwrite)


def is_own_output(file: Directory) -> bool:
    return file.name.endswith(".tif") and _read_tags(file.url).get("TIFFTAG_SOFTWARE", "").startswith(_SOFTWARE_NAME)


def job_of(output: Directory) -> str | None:
    """Return the `JOB` tag of `output`, a file or a directory of dates, or None if the output or the tag is missing."""
    existing_files = [output] if output.is_file() else [output / name for name in output.list_names()]
    return _read_tags(existing_files[0].url).get(JOB) if existing_files else None


def _read_tags(url: str) -> dict[str, str]:
    try:
        with remote.create_gdal_environment(url), DatasetReader(remote.to_gdal_path(url)) as raster:
            return raster.tags()
    except RasterioError as error:
        if io_errors.is_io_error(error):
            raise io_errors.make_storage_error(url, error) from None
        return {}


def _list_scenes(blueprint: Blueprint) -> list[Scene]:
    """Return the file name, bands and tags of each date of `blueprint`."""
    contents = blueprint.contents
    time_dim = contents.time
    sizes = {
        dim: size
        for image in contents.images.values()
        for dim, size in zip(image.dims, image.source.shape, strict=True)
    }
    date_count = sizes.get(time_dim, 1)
    slots = {(slot.name, slot.plane): slot for slot in blueprint.manifest.slots}
    all_sources = contents.small_variables.attrs["sources"]
    stem_counts = Counter[str]()
    scenes = []
    for date_index in range(date_count):
        coords = contents.small_variables.isel({time_dim: date_index}, missing_dims="ignore").coords
        scalars = {str(key).lower(): value.values[()] for key, value in coords.items() if not value.ndim}
        timestamp = names.parse_time(scalars.get(str(time_dim).lower())) or names.parse_time(scalars.get("time"))
        stem = f"{date_index:04}" if timestamp is None else timestamp.strftime("%Y%m%dT%H%M%S")
        stem_counts[stem] += 1
        sources = _list_sources(contents, date_index, timestamp) if date_count > 1 else all_sources
        tags = {"TIFFTAG_SOFTWARE": f"{_SOFTWARE_NAME} {__version__}", "sources": str(sources)}
        if job := contents.small_variables.attrs.get(JOB):
            tags[JOB] = job
        if timestamp is not None:
            tags["ACQUISITION_DATETIME"] = timestamp.isoformat()
        if orbit := next(filter(None, (orbit_number(scalars.get(key)) for key in ORBIT_NAMES)), None):
            tags["RELATIVE_ORBIT"] = str(orbit)
        file_name = f"{stem}.tif" if stem_counts[stem] == 1 else f"{stem}_{stem_counts[stem]}.tif"
        scenes.append(Scene(file_name, _list_bands(blueprint, slots, date_index), tags))
    return scenes


def _list_sources(contents: Contents, date_index: int, timestamp: datetime | None) -> list[str]:
    """Return the input files of `date_index`.

    Without provenance, these are all sources except those whose name has a different day from `timestamp`.
    """
    origins = [image.origin for image in contents.images.values() if image.origin]
    if len(origins) == len(contents.images):
        layers = (layer for origin in origins for layer in origin.own.files.layers_of([(date_index,)]))
        return list(dict.fromkeys(redact(part.path) for layer in layers for part in layer.parts))
    sources = map(str, np.ravel(contents.small_variables.attrs["sources"]))
    time_by_source = {source: names.find_time(files.get_name(source)) for source in sources}
    return [
        source for source, time in time_by_source.items() if not (time and timestamp) or time.date() == timestamp.date()
    ]


def _list_bands(blueprint: Blueprint, slots: Mapping[tuple[str, Plane], Slot], date_index: int) -> list[OutputBand]:
    contents = blueprint.contents

    def format_label(dim: Hashable, index: int, attrs: dict[str, Any]) -> str:
        if dim not in contents.small_variables.coords:
            return str(index + 1)
        return str(band_labels(contents.small_variables[dim].values.tolist(), attrs)[index])

    bands = []
    for name, image in contents.images.items():
        parts = real_parts(name, image.source.dtype)
        layout = blueprint.manifest.arrays[name].layout
        for plane in image.source.planes:
            indices = dict(zip(image.dims, plane, strict=False))
            if indices.pop(contents.time, date_index) == date_index:
                dim_labels = [format_label(dim, index, image.attrs) for dim, index in indices.items()]
                label = "_".join(dim_labels if dim_labels and len(contents.images) == 1 else [name, *dim_labels])
                for suffix, part in parts.items():
                    bands.append(OutputBand(label + suffix, slots[name, plane], layout, image.attrs, part))
    return bands
