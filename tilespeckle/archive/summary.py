"""What a run says: of itself, and of each store."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from tilespeckle import compat, filters
from tilespeckle.archive.planning import Work
from tilespeckle.archive.stacks import Stack
from tilespeckle.io.metadata.grid import crs_name
from tilespeckle.pipeline.record import read_attribute
from tilespeckle.store.blueprint import Blueprint
from tilespeckle.store.records import Manifest
from tilespeckle.store.writer import pending
from tilespeckle.tiling.geometry import task_bytes
from tilespeckle.values import DEFAULT_FILTER, Json
from tilespeckle.version import __version__

Action = Literal["created", "appended", "revised", "reprocessed", "unchanged", "failed"]


@dataclass(frozen=True)
class Failure:
    path: str
    error: str


@dataclass(frozen=True)
class LeftOut:
    path: str
    why: str


@dataclass(frozen=True)
class StoreReport:
    """What a run did to one store. Only ``path`` and ``action`` are set if it failed, or had no scene."""

    path: str
    action: Action
    relative_orbit: int | None = None
    crs: str | None = None
    shape: list[int] | None = None
    variables: list[str] | None = None
    dates: int | None = None
    dates_written: list[str] = field(default_factory=list)
    new_scenes: list[str] = field(default_factory=list)
    revision: str | None = None  # what reprocessing would change, if anything
    tiles: int | None = None
    tiles_resumed: int | None = None
    bytes: int | None = None  # in a dry run: before compression, and with nodata
    memory_per_thread: int | None = None  # in a dry run

    def to_dict(self) -> Json:
        if self.dates is None:
            return {"path": self.path, "action": self.action}
        report = {
            "path": self.path,
            "action": self.action,
            "relative_orbit": self.relative_orbit,
            "crs": self.crs,
            "shape": self.shape,
            "variables": self.variables,
            "dates": self.dates,
            "dates_written": self.dates_written,
            "new_scenes": self.new_scenes,
            "revision": self.revision,
            "tiles": self.tiles,
            "tiles_resumed": self.tiles_resumed,
            "bytes": self.bytes,
            "memory_per_thread": self.memory_per_thread,
        }
        return {key: copy(value) for key, value in report.items() if value is not None or key == "relative_orbit"}


@dataclass
class RunSummary:
    """The result of `tilespeckle.run`.

    Attributes
    ----------
    stores
        For each store: ``path``, ``action``, ``dates``, ``dates_written``, ``new_scenes`` and more.
    failed
        The ``path`` and ``error`` of each bad scene or store.
    left_out
        The ``path`` of each file that was passed over, and ``why``.
    warnings
        The message of each warning.
    """

    dry_run: bool = False
    version: str = __version__
    scenes: int = 0
    stores: list[StoreReport] = field(default_factory=list)
    failed: list[Failure] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0

    @property
    def ok(self) -> bool:
        """Whether nothing failed."""
        return not self.failed

    @property
    def status(self) -> Literal["ok", "failed"]:
        return "ok" if self.ok else "failed"

    def to_dict(self) -> Json:
        """Plain values, as the command prints them."""
        return {
            "status": self.status,
            "dry_run": self.dry_run,
            "version": self.version,
            "scenes": self.scenes,
            "stores": [store.to_dict() for store in self.stores],
            "failed": [{"path": failure.path, "error": failure.error} for failure in self.failed],
            "left_out": [{"path": skipped.path, "why": skipped.why} for skipped in self.left_out],
            "warnings": list(self.warnings),
            "seconds": self.seconds,
        }


def describe(stack: Stack, work: Work, anew: bool) -> StoreReport:
    stored, blueprint, labels = stack.stored, work.blueprint, work.blueprint.contents.small_variables
    times = np.datetime_as_string(labels["time"].values, "s").tolist() if "time" in labels.indexes else []
    action: Action = "reprocessed" if anew else "created"
    if stored and not anew:
        action = "appended" if blueprint.manifest.extends(stored.manifest) else "revised"
        action = "unchanged" if action == "appended" and stored.manifest.extends(blueprint.manifest) else action
    records = [read_attribute(image.attrs) for image in blueprint.contents.images.values()]
    notes = (next(filter(None, map(note, records)), None) for note in (_mixed_revisions, _former_default))
    return StoreReport(
        path=stack.store.url,
        action=action,
        relative_orbit=stack.all_layers[0].orbit,
        crs=crs_name(blueprint.contents.grid.crs),
        shape=list(blueprint.contents.grid.shape),
        variables=list(blueprint.manifest.arrays),
        dates=max(len(times), 1),
        dates_written=[time for index, time in enumerate(times) if (index,) in work.made],
        revision=" ".join(filter(None, notes)) or None,
    )


def with_forecast(report: StoreReport, blueprint: Blueprint, old: Manifest | None) -> StoreReport:
    jobs, layouts = pending(blueprint, old), {name: array.layout for name, array in blueprint.manifest.arrays.items()}
    tiles = [tile for job in jobs for tile in job.tiles]
    size = sum(tile.window.size * np.dtype(layouts[slot.name].dtype).itemsize for tile in tiles for slot in tile.slots)
    memory = max((task_bytes(job.source, job.tile) for job in jobs if job.tiles), default=0)
    return replace(report, tiles=len(tiles), bytes=size, memory_per_thread=memory)


def _mixed_revisions(record: Json) -> str | None:
    """A sentence, if a variable's record shows dates of other revisions than today's."""
    if not (earlier := record.get("earlier_revisions")):
        return None
    named = {"filter": record["filter"], "temporal": record["temporal"], "noise": "noise estimate"}

    def spelt(revisions: Json) -> str:
        return ", ".join(f"{named.get(part, part)} revision {revision}" for part, revision in revisions.items())

    older = "; ".join(f"{len(one['dates'])} by {spelt(one['revisions'])}" for one in earlier)
    return (
        f"New dates are made by {spelt(record['revisions'])}. Stored dates stay as they were made: {older}. "
        "--reprocess makes them all alike."
    )


def _former_default(record: Json) -> str | None:
    """Two sentences, if a variable of the default filter goes on with the method that used to be the default."""
    asked = record.get("settings", {})
    is_default_filter = asked.get("filter.name") == filters.DEFAULT or asked.get(DEFAULT_FILTER)
    if not is_default_filter or asked["filter.temporal"] != compat.FORMER_TEMPORAL:
        return None
    return (
        f"The archive keeps its method, {compat.FORMER_TEMPORAL}, which erases most of a small lasting change. With "
        f'name = "{filters.DEFAULT}" and no temporal in [filter], --reprocess gives neighbours, which keeps far more.'
    )
