"""Outputs that tasks cannot write side by side, such as a GeoTIFF or a NetCDF file.

Their tiles are computed into a store beside the output, which an interrupted run resumes. That is then converted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from tilespeckle.errors import OptionError, RunError, StorageError, TilespeckleError
from tilespeckle.io.storage.folder import Directory
from tilespeckle.io.storage.lock import Lock
from tilespeckle.matrix import is_cross_term
from tilespeckle.progress import Progress
from tilespeckle.speckle import Values
from tilespeckle.store import custody, records
from tilespeckle.store.blueprint import Blueprint
from tilespeckle.store.layout import Layout
from tilespeckle.store.records import MOVE, Slot
from tilespeckle.store.writer import Outcome, write_tiles
from tilespeckle.values import digest
from tilespeckle.window import Window


def real_parts(name: str, dtype: np.dtype) -> dict[str, str]:
    """The parts of a variable that are stored as real numbers, by what is added to its name."""
    if dtype.kind == "c" and not is_cross_term(name):
        raise OptionError(f"{name} is complex. Despeckle it first, or write it to Zarr.")
    return {"_real": "real", "_imag": "imag"} if dtype.kind == "c" else {"": "real"}


def get_export_dtype(dtype: DTypeLike) -> np.dtype:
    """The type of a variable's real parts in NetCDF or GeoTIFF. NetCDF has no float16, and few TIFF readers do."""
    real_dtype = np.empty(0, dtype).real.dtype
    return np.promote_types(real_dtype, np.float32) if real_dtype.kind == "f" else real_dtype


@dataclass(frozen=True)
class Staging:
    """What lies beside an output while it is made."""

    output: Directory
    lock: Lock

    @property
    def parts(self) -> Directory:
        return self.output.get_sibling("parts")

    @property
    def converted(self) -> Directory:
        return self.output.get_sibling("new")

    def cells(self, slot: Slot, layout: Layout) -> Iterator[tuple[Window, Values]]:
        """The chunks of one plane, each held to its checksum."""
        checksums = records.read_checksums(self.parts, slot, layout) or {}
        for place, cell in layout.cells():
            data = self.parts.get(key := layout.key(slot.name, slot.plane, place))
            if records.checksum(data) != checksums.get(place, ""):
                raise RunError(f"{(self.parts / key).url} is not as it was written. Run again, to make it anew.")
            yield cell, layout.decode(data)[: cell.shape[0], : cell.shape[1]]

    def draft_of(self, name: str) -> AbstractContextManager[str]:
        """A local path, which becomes a converted file when the block ends well."""
        return replace(self.converted, is_durable=True).atomic_write(name)  # a full disk may show only on a sync

    def failure(self, cause: str) -> StorageError:
        return StorageError(
            f"Cannot write {self.output.url} ({cause}). The disk may be full. The tiles are kept in "
            f"{self.parts.url}, so the same command goes on from here."
        )

    def export(
        self,
        blueprint: Blueprint,
        convert: Callable[[], Directory],
        progress: Progress,
        *,
        ours: Sequence[bool],
        overwrite: bool,
    ) -> Outcome:
        """``convert`` gives the file or the folder that is to become the output.

        If the output is a folder now, ``ours`` says of each file in it whether such a run wrote it.
        """
        # Object storage moves files one by one. This note lets the same command finish a move that was cut short.
        note = digest(list(blueprint.manifest.slots)).encode()
        overwrite = overwrite or self.parts.get(MOVE) == note
        custody.check_may_write_files(self.output, ours, overwrite=overwrite)
        outcome = write_tiles(blueprint, self.parts, self.lock, progress)

        self.converted.remove()
        try:
            made = convert()
        except Exception:
            with suppress(TilespeckleError):
                self.converted.remove()  # the tiles stay, for the next run
            raise
        self.lock.check()
        if not overwrite:  # another program may have created the output meanwhile
            custody.check_may_write_files(
                self.output,
                [True for name in self.output.list_names() if not name.endswith(".aux.xml")],
                overwrite=False,
            )
        self.parts.put(MOVE, note)
        self.output.parent.delete(f"{self.output.name}.aux.xml")  # GDAL would apply the old file's statistics
        replace(self.output, is_durable=True).replace_with(made)
        custody.discard_unused_staging(self.output)
        return outcome
