"""Open rasters with GDAL, and read their pixels by the fastest method that detects corruption."""

from __future__ import annotations

import math
import mmap
import os
import re
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader

from tilespeckle.io.read.layer import Layer
from tilespeckle.io.storage import block_cache, files, handles, remote, zips
from tilespeckle.io.storage.files import FileVersion
from tilespeckle.readers.deflate import DeflateReader, get_block_byte_range
from tilespeckle.readers.strips import StripReader, has_uncompressed_strips
from tilespeckle.speckle import Values
from tilespeckle.window import Shape, Window

_CACHE_BYTES = 32 * 2**20
_TIFF_SUFFIXES = (".tif", ".tiff")
_WORLD_FILE_SUFFIXES = (".tfw", ".pgw", ".jgw", ".j2w", ".wld")

# One lock for each zip member, so that threads share one handle. A deflated member can only be read sequentially, so a
# second handle would decompress it all again.
_zip_locks: dict[tuple[str, str], threading.Lock] = defaultdict(threading.Lock)

warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module=re.escape(__name__))


class Address(NamedTuple):
    """The fields of `Layer.address` for a raster."""

    bands: tuple[int, ...]  # one band, or those of the real and the imaginary part
    is_masked: bool

    @classmethod
    def from_layer(cls, layer: Layer) -> Address:
        return cls(*layer.address[: len(cls._fields)])


def get_page(layer: Layer) -> int:
    """Return the index of the TIFF page of `layer`. It is the third item of a raster's address, which omits page 0."""
    extra_items = layer.address[len(Address._fields) :] if layer.format == "raster" else ()
    return extra_items[0] if extra_items else 0


class _CacheLimit:
    """Limits GDAL's process-wide block cache to `_CACHE_BYTES` while any thread is reading, then restores its size."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._reader_count = 0
        self._previous_size = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._reader_count:
                self._previous_size = get_gdal_config("GDAL_CACHEMAX")
                set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
            self._reader_count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._reader_count -= 1
            if not self._reader_count:
                set_gdal_config("GDAL_CACHEMAX", self._previous_size)


_cache_limit = _CacheLimit()


def _should_skip_sidecars(path: str) -> bool:
    """Return whether `path` is a remote TIFF. It is assumed to have no sidecars, since each would cost a request."""
    return remote.is_url(path) and files.get_suffix(path) in _TIFF_SUFFIXES


def check_sidecars(dataset: DatasetReader, path: str) -> None:
    """Raise if a sidecar of `path` exists but is unreadable. GDAL would ignore its nodata, scale or georeferencing."""
    is_signed_url = remote.is_http_url(path) and "?" in path  # a signature is valid for one file only
    if _should_skip_sidecars(path) or is_signed_url:
        return
    stem = os.path.splitext(path)[0]
    sidecars = [f"{path}.aux.xml", f"{path}.msk"]
    if dataset.transform.is_identity:
        sidecars += [f"{stem}{suffix}" for suffix in _WORLD_FILE_SUFFIXES]
    for sidecar in filter(files.is_known_to_exist, sidecars):
        files.check_readable(sidecar)


def configure_gdal(path: str, member: str) -> AbstractContextManager[object]:
    """Return a context manager that sets the GDAL options for reading `member` of `path`."""
    # GDAL lists the directory on every open to find sidecar files. With thousands of scenes, it is faster to try each
    # sidecar by name.
    is_local_file = not remote.is_url(path) and files.get_suffix(path) != ".zip"
    return remote.create_gdal_environment(
        path,
        GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"
        if _should_skip_sidecars(files.get_member_path(path, member))
        else "TRUE",
        GDAL_PNG_WHOLE_IMAGE_OPTIM="NO",  # GDAL's fast path for PNG does not report truncation
        GDAL_ERROR_ON_LIBJPEG_WARNING="TRUE",
        GTIFF_DIRECT_IO=is_local_file,  # uncompressed pixels bypass the block cache
    )


class _HandleKey(NamedTuple):
    path: str
    member: str
    stamp: FileVersion
    page: int


def open_raster(path: str, member: str, stamp: FileVersion, page: int = 0) -> DatasetReader:
    """Return the dataset of `member` of `path`, after closing idle handles whose version differs from `stamp`."""

    def is_stale(key: object) -> bool:
        return isinstance(key, _HandleKey) and (key.path, key.member) == (path, member) and key.stamp != stamp

    handles.close_idle_handles(is_stale)  # while a stale handle is open, GDAL serves cached bytes of the old file
    prefix = f"GTIFF_DIR:{page + 1}:" if page else ""
    if member and files.get_suffix(path) == ".zip":
        return DatasetReader(f"{prefix}/vsizip/{{{remote.to_gdal_path(path)}}}/{member}")
    # A .tif is opened only as a TIFF, never as a format such as VRT that can refer to other files.
    driver = "GTiff" if files.get_suffix(member or path) in _TIFF_SUFFIXES else None
    return DatasetReader(prefix + remote.to_gdal_path(files.get_member_path(path, member)), driver=driver)


class _Handle:
    """An open raster, which selects the read method that suits its layout."""

    def __init__(self, path: str, member: str, stamp: FileVersion, page: int) -> None:
        dataset = open_raster(path, member, stamp, page)
        self.dataset = dataset
        self.close = dataset.close
        self._page = page
        self._member = zips.Member(path, member, stamp)
        self._file_path = files.get_member_path(path, member)
        self._is_zipped = files.get_suffix(path) == ".zip"
        self._is_local_file = not self._is_zipped and not remote.is_url(path)
        is_tiled = dataset.driver == "GTiff" and dataset.block_shapes[0][1] < dataset.width
        self._uses_direct_io = self._is_local_file and is_tiled and not dataset.compression

    @cached_property
    def _deflate_reader(self) -> DeflateReader | None:
        return None if self._is_zipped else DeflateReader.from_dataset(self.dataset, self._file_path)

    @cached_property
    def _strip_reader(self) -> StripReader | None:
        return StripReader(self.dataset) if has_uncompressed_strips(self.dataset) else None

    def read(self, band: int, window: Window) -> Values:
        """Return the stored values of `band` in `window`."""
        dataset = self.dataset
        if self._uses_direct_io:  # there is nothing to decode, and so nothing to cache
            return dataset.read(band, window=window.ranges)
        if self._is_zipped:  # GDAL seldom detects that a member is corrupt
            zips.verify_member(self._member, self._strip_reader is not None)
            if self._strip_reader and (extracted_file := zips.get_cached_copy(self._member)):
                with mmap.mmap(extracted_file.fileno(), 0, access=mmap.ACCESS_READ) as memory_map:
                    return self._strip_reader.read_window(memory_map, window)
        if self._is_local_file and window.shape[1] < dataset.width and self._strip_reader:
            with open(self._file_path, "rb", buffering=0) as file:
                return self._strip_reader.read_window(file, window)
        is_local_envi = self._is_local_file and dataset.driver == "ENVI"
        if is_local_envi and os.path.getsize(self._file_path) < compute_min_file_size(dataset):
            raise EOFError("it has been truncated since it was opened")
        block_shape = dataset.block_shapes[band - 1]
        read_cached = block_cache.read_strips if block_shape[1] >= dataset.width else block_cache.read_blocks
        cache_key = (*self._member, self._page, band)
        dtype = get_band_dtype(dataset, band)
        return read_cached(partial(self._fetch_window, band), cache_key, dataset.shape, block_shape, dtype, window)

    def _fetch_window(self, band: int, window: Window) -> Values:
        if self._deflate_reader:
            return self._deflate_reader.read_window(self.dataset, band, window)
        return self.dataset.read(band, window=window.ranges)


@contextmanager
def acquire_handle(path: str, member: str, stamp: FileVersion, page: int = 0) -> Iterator[_Handle]:
    """Yield a pooled handle of `member` of `path`, with GDAL configured for reading it."""
    with (
        _zip_locks[path, member] if files.get_suffix(path) == ".zip" else nullcontext(),
        configure_gdal(path, member),
        _cache_limit,
        handles.acquire_handle(
            _HandleKey(path, member, stamp, page), lambda: _Handle(path, member, stamp, page)
        ) as handle,
    ):
        yield handle


def get_block_shape(dataset: DatasetReader, band: int, path: str, member: str) -> Shape:
    """Return the smallest readable unit of `band`: one pixel for uncompressed strips in a local file or local copy."""
    is_local = not remote.is_url(path)
    if not is_local and files.get_suffix(path) == ".zip":
        with files.open_zip(path) as archive:
            is_local = zips.is_read_whole(path, archive.getinfo(member))
    return (1, 1) if is_local and has_uncompressed_strips(dataset) else dataset.block_shapes[band - 1]


def get_band_dtype(dataset: DatasetReader, band: int) -> str:
    return "complex64" if dataset.dtypes[band - 1] == "complex_int16" else dataset.dtypes[band - 1]


def get_itemsize(dataset: DatasetReader) -> int:
    return 4 if dataset.dtypes[0] == "complex_int16" else np.dtype(dataset.dtypes[0]).itemsize


def compute_min_file_size(dataset: DatasetReader) -> int:
    """Return the minimum size in bytes of a complete file of `dataset`, or 0 if that is unknown.

    GDAL reads zeros past the end of a raw file, and detects a truncated TIFF only on reaching the missing blocks, which
    may be late in a run.
    """
    if dataset.driver == "ENVI" and dataset.tags(ns="ENVI").get("file_compression", "0") == "0":
        header_offset = int(dataset.tags(ns="ENVI").get("header_offset", 0))
        return header_offset + dataset.count * math.prod(dataset.shape) * get_itemsize(dataset)
    if dataset.driver != "GTiff":
        return 0
    block_height, block_width = dataset.block_shapes[0]
    last_row = (dataset.height - 1) // block_height
    last_column = (dataset.width - 1) // block_width
    return get_block_byte_range(dataset, dataset.count, last_row, last_column)[1]
