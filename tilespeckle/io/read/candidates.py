"""Expand the sources that a user gives into the files worth opening, judged by their names alone."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

from tilespeckle.errors import InputError, TilespeckleError, redact, warn
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.provenance import HIDDEN
from tilespeckle.io.read import catalogues, formats, stac, unread
from tilespeckle.io.read.ancillary import SceneIndex, find_path_time
from tilespeckle.io.read.formats import PICTURES, RASTER, ZARR_MARKS, Reader
from tilespeckle.io.read.layer import NoImageError
from tilespeckle.io.read.selection import Selection
from tilespeckle.io.read.signing import Renewal
from tilespeckle.io.storage import files, io_errors, patterns, remote
from tilespeckle.io.storage.url_identity import get_input_key

_RAW = (".img", ".dat", ".bin", ".bsq", ".bil", ".bip", ".raw", ".envi", "")
CATALOGUES = (".json", ".geojson", ".ndjson")
_OF_GDAL = (".slc", ".mli", ".rmli", ".rslc", ".ntf", ".nitf", ".kea", ".pix")  # taken where nothing likelier is found
_CLAIMED = {"", ".zip", ".hdr", *CATALOGUES, *(end for reader in formats.READERS.values() for end in reader.suffixes)}


ANCILLARY_BY_NAME = "not backscatter, by its name"
_UNKNOWN_EXTENSION = "not an image, by its extension"


class NoMatchError(InputError):
    """Every folder that a pattern leads to was listed, and no file matches it."""


class Rank(IntEnum):
    """How likely a file is to be backscatter, by its name; lower is likelier. The lowest rank found is the input."""

    BACKSCATTER = 0
    UNCLEAR = 1
    PICTURE = 2  # such as a PNG, with the name of backscatter
    AUXILIARY = 3
    AUXILIARY_PICTURE = 4


@dataclass(frozen=True)
class Candidate:
    path: str
    reader: Reader
    named: bool  # given explicitly, rather than found in a folder
    member: str = ""
    stated: Mapping[str, Any] = field(default_factory=dict)  # what a catalogue says of it
    renewal: Renewal = ()
    alternates: tuple[str, ...] = ()  # other places of the same file
    is_named_like_scenes: bool = False  # it has a date and a polarisation in its path if and only if the scenes do

    @property
    def location(self) -> str:
        return files.get_member_path(self.path, self.member)

    @property
    def rank(self) -> Rank:
        if self.stated or not self.reader.single_images:
            return Rank.BACKSCATTER
        is_unclaimed = files.get_suffix(self.location) in _OF_GDAL and not self.named
        return max(rank_name(self.location), Rank.UNCLEAR if is_unclaimed else Rank.BACKSCATTER)


def rank_name(location: str) -> Rank:
    stem = posixpath.splitext(files.get_name(location))[0]
    is_picture = files.get_suffix(location) in PICTURES
    if names.is_plainly_auxiliary(stem):
        return Rank.AUXILIARY_PICTURE if is_picture else Rank.AUXILIARY
    if names.may_be_auxiliary(stem):
        return Rank.AUXILIARY if is_picture else Rank.UNCLEAR
    return Rank.PICTURE if is_picture else Rank.BACKSCATTER


@dataclass
class Search:
    """Searches sources, and collects the files that were found, left out or unreadable."""

    selection: Selection
    found: dict[str, Candidate] = field(default_factory=dict)
    left_out: list[tuple[str, str]] = field(default_factory=list)
    own_output_paths: set[str] = field(default_factory=set)
    failed: list[tuple[str, TilespeckleError]] = field(default_factory=list)
    incomplete_paths: set[str] = field(default_factory=set)  # files of which a part that may be backscatter is skipped
    dependency_paths: set[str] = field(default_factory=set)  # catalogues, headers and the sources of VRTs
    _unopened_paths: list[str] = field(default_factory=list)
    _catalogued: list[Candidate] = field(default_factory=list)
    _unwanted: set[str] = field(default_factory=set)
    _visited: set[str] = field(default_factory=set)

    def add(self, source: object) -> None:
        if isinstance(source, str | os.PathLike) and self.selection.collection:
            with self.recording_errors(path := files.to_absolute_path(source), named=True):
                if not (items := catalogues.search(path, self.selection)):
                    self.leave_out(path, f"it has no item of {self.selection.collection} in that box and those dates")
                self._keep(self._assets(items))
        elif isinstance(source, str | os.PathLike):
            path = files.to_absolute_path(source)
            with self.recording_errors(path, named=True):
                if patterns.is_pattern(path):
                    self._pattern(path)
                else:
                    self._visit(path, None, named=True)
        elif isinstance(source, Mapping) or _is_pystac(source):
            with self.recording_errors("The STAC item", named=True):
                self._keep(self._assets(catalogues.items_of(source)))
        elif isinstance(source, Iterable) and not hasattr(source, "ndim"):
            for item in source:
                self.add(item)
        else:
            raise InputError(f"A source must be a path, a URL or a STAC item, not {type(source).__name__}.")

    @contextmanager
    def recording_errors(self, path: str, named: bool) -> Iterator[None]:
        """Note what goes wrong with one file, and go on to the next."""
        try:
            with io_errors.wrap_read_errors(path):
                yield
        except TilespeckleError as error:
            if isinstance(error, NoImageError) and not named:
                self.leave_out(path, str(error).removeprefix(redact(path)).strip(" ."))
            else:
                error.__context__ = None  # a library's error may hold a signed URL
                self.failed.append((redact(path), error))

    def leave_out(self, path: str, why: str) -> None:
        self.left_out.append((redact(path), why))

    def skip_own_output(self, path: str) -> None:
        """Record that ``path`` is not an input because tilespeckle wrote it."""
        self.own_output_paths.add(redact(path))
        self.leave_out(path, "an output of tilespeckle")

    def skip_part(self, path: str, reason: str, may_be_backscatter: bool, member: str = "") -> None:
        """Report a file, or a part of one, that is not read. If it `may_be_backscatter`, also warn."""
        self.leave_out(files.get_member_path(path, member), reason)
        if may_be_backscatter:
            self.incomplete_paths.add(redact(path))
            warn(f"Skipped {files.get_member_path(path, member)}: {reason}.")

    def select_candidates(self) -> tuple[list[Candidate], list[Candidate]]:
        """Return the files to open, and those that are inputs only if their pixels contradict their names."""
        for path in self._unwanted & set(self.found):
            if not self.found[path].named:
                del self.found[path]
        # If rasters were found, STAC items found with them only supply their metadata. Other assets are not fetched.
        has_rasters = any(candidate.rank < Rank.PICTURE for candidate in self.found.values())
        for asset in self._catalogued:
            if has_rasters and asset.path not in self.found:
                self.leave_out(
                    asset.location, "only listed in a STAC file among the rasters; give that file to read it"
                )
            else:
                self._keep([asset])
        ranks = [(candidate, candidate.rank) for candidate in self.found.values()]
        min_rank = min((rank for _, rank in ranks), default=Rank.BACKSCATTER)
        chosen: list[Candidate] = []
        demoted: list[Candidate] = []
        for candidate, rank in ranks:
            is_in_product = rank >= Rank.PICTURE and names.product_facts(files.get_name(candidate.location))
            (demoted if rank > min_rank or (is_in_product and not candidate.named) else chosen).append(candidate)
        return chosen, self._report_demoted(demoted, chosen)

    def _report_demoted(self, demoted: list[Candidate], chosen: list[Candidate]) -> list[Candidate]:
        """Report the files that their names exclude, and return those whose pixels must be examined."""
        unopened_paths = [path for path in self._unopened_paths if redact(path) not in self.found]
        if not (demoted or unopened_paths):
            return []
        scenes = SceneIndex(candidate.location for candidate in chosen)
        name_patterns = {_get_name_pattern(candidate.location) for candidate in chosen}
        for path in unopened_paths:
            is_scene_name = _get_name_pattern(path) == (True, True) and rank_name(path) == Rank.BACKSCATTER
            is_sidecar = files.get_suffix(posixpath.splitext(path)[0]) in RASTER.suffixes
            is_lost = is_scene_name and not is_sidecar and bool(chosen) and not scenes.has_scene_of(path)
            self.skip_part(path, _UNKNOWN_EXTENSION, is_lost)
        doubtful = []
        for candidate in demoted:
            pattern = _get_name_pattern(candidate.location)
            is_peer = pattern in name_patterns if chosen else pattern[1]
            is_in_product = bool(names.product_facts(files.get_name(candidate.location)))
            may_be_scene = is_peer or (not is_in_product and any(pattern[0] == other[0] for other in name_patterns))
            is_unexplained = may_be_scene and not scenes.has_scene_of(candidate.location)
            if files.get_suffix(candidate.location) in PICTURES:
                is_lost = is_unexplained and is_peer and pattern[0] and candidate.rank == Rank.PICTURE
                self.skip_part(candidate.path, "a browse image", is_lost, candidate.member)
            elif is_unexplained:
                doubtful.append(replace(candidate, is_named_like_scenes=is_peer))
            else:
                self.leave_out(candidate.location, ANCILLARY_BY_NAME)
        return doubtful

    def _keep(self, candidates: Iterable[Candidate]) -> None:
        for candidate in candidates:
            key = get_input_key(candidate.location)
            existing = self.found.get(key)
            if existing and not _is_same_file(existing, candidate):
                self.found[candidate.location] = candidate
            elif existing is None or candidate.stated:
                self.found[key] = candidate

    def _assets(self, items: Iterable[stac.Item]) -> Iterator[Candidate]:
        for asset in (asset for item in items for asset in stac.assets_of(item)):
            href, *alternates = asset.hrefs
            if asset.stated:
                unread.refuse_by_name(href)
                renewal = ("item", asset.item) if asset.item and "?" in href else ()
                yield Candidate(href, asset.reader, True, "", asset.stated, renewal, tuple(alternates))
            else:
                self._unwanted.add(get_input_key(href))
                self.leave_out(href, "an asset that is not backscatter")

    def _pattern(self, pattern: str) -> None:
        failures = len(self.failed)
        matches = patterns.expand_pattern(pattern, partial(self.recording_errors, named=False))
        if not matches and len(self.failed) == failures:
            raise NoMatchError(f"No file matches {pattern}. Check the pattern, or give the folder.")
        for match, is_folder in matches.items():
            # A pattern that spells out a suffix which no reader claims asks for those files, as their names would.
            is_asked = files.get_suffix(match) == files.get_suffix(pattern) and files.get_suffix(match) not in _CLAIMED
            self._visit(match, is_folder, named=is_asked and not is_folder)

    def _visit(self, path: str, is_folder: bool | None, named: bool) -> None:
        with self.recording_errors(path, named):
            unread.refuse_by_name(path)
            if files.is_directory(path) if is_folder is None else is_folder:
                self._folder(path, named)
            else:
                self._file(path, named)

    def _folder(self, path: str, named: bool) -> None:
        real = files.resolve_path(path)
        if real in self._visited:  # links can lead in circles
            return
        self._visited.add(real)
        entries = files.list_directory(path)
        suffix = files.get_suffix(path)
        marked = formats.find(lambda reader: not entries.keys().isdisjoint(reader.marks))
        owner = formats.find(lambda reader: suffix and suffix == reader.members_beside)
        if HIDDEN in entries and not named:
            self.skip_own_output(path)
        elif (
            HIDDEN in entries and not marked and not any(files.get_suffix(name) in RASTER.suffixes for name in entries)
        ):
            raise InputError(f"{path} is an unfinished output. Run the command that began it again.")
        elif marked:
            self._keep([Candidate(path, marked, named)])
        elif owner and files.is_known_to_exist(header := path[: -len(suffix)] + owner.suffixes[0]):
            self._keep([Candidate(header, owner, named)])
        elif formats.find(lambda reader: reader.marks and suffix == reader.suffixes[0]):
            raise InputError(f"{path} lacks its manifest or metadata, so it is unfinished. Copy it again.")
        elif not entries:
            self.leave_out(path, "an empty folder")
        else:
            for name, is_folder in entries.items():
                if not name.startswith(".") and name not in files.SYSTEM_DIRECTORY_NAMES:
                    self._visit(files.join_path(path, name), is_folder, named=False)
                elif name != HIDDEN:
                    self.leave_out(files.join_path(path, name), "hidden")

    def _file(self, path: str, named: bool) -> None:
        suffix = files.get_suffix(path)
        if reader := formats.find(lambda reader: reader.manifest and files.get_name(path).lower() == reader.manifest):
            self._keep([Candidate(files.get_parent(path), reader, named)])
        elif reader := formats.for_suffix(path):
            self._keep([Candidate(path, reader, named)])
        elif suffix == ".zip":
            self._zip(path, named)
        elif suffix in CATALOGUES or (named and remote.is_http_url(path) and _may_be_catalogue(path)):
            assets = self._assets(catalogues.items_in(path, follow=named))
            self.dependency_paths.add(redact(path))
            (self._keep if named else self._catalogued.extend)(assets)
        elif suffix == ".hdr":
            data = next((path[:-4] + end for end in _either_case(_RAW) if _is_file(path[:-4] + end)), None)
            if data is None:
                raise NoImageError(f"{path} is a header with no data file beside it.")
            self._keep([Candidate(data, RASTER, named)])
        elif named or suffix in _OF_GDAL:
            unread.refuse_if_gamma(path, _is_file)
            self._keep([Candidate(path, RASTER, named)])
        else:
            self._unopened_paths.append(path)  # a raw data file may yet be found through its .hdr file

    def _zip(self, path: str, named: bool) -> None:
        with files.open_zip(path) as archive:
            all_members = archive.namelist()
        members = [name for name in all_members if files.get_name(name) and not files.get_name(name).startswith(".")]
        for name in {part for member in members for part in member.split("/")}:
            unread.refuse_by_name(files.get_member_path(path, name))
        zarr_marks = [name for name in all_members if files.get_name(name) in ZARR_MARKS]
        if reader := formats.find(lambda reader: reader.manifest and reader.manifest in map(files.get_name, members)):
            self._keep([Candidate(path, reader, named)])
            roots = [name.removesuffix(reader.manifest) for name in members if files.get_name(name) == reader.manifest]
        elif zarr_marks:
            self._keep([Candidate(path, formats.READERS["cube"], named)])
            root_mark = min(zarr_marks, key=lambda name: name.count("/"))
            roots = [root_mark.removesuffix(files.get_name(root_mark))]
        else:
            roots = self._add_zip_members(path, members, named)
        for name in (*members, *zarr_marks):
            is_image = formats.for_suffix(name) or files.get_suffix(name) == ".zip" or name in zarr_marks
            if not name.startswith(tuple(roots)):
                reason = "not read from this zip; extract it" if is_image else _UNKNOWN_EXTENSION
                self.skip_part(path, reason, bool(is_image) and rank_name(name) == Rank.BACKSCATTER, name)

    def _add_zip_members(self, path: str, members: list[str], named: bool) -> list[str]:
        """Add the rasters and single-file products in a zip. Return the prefixes of the members that they use."""
        readers = {name: reader for name in members if (reader := formats.for_suffix(name))}
        data_directories = tuple(
            f"{posixpath.splitext(name)[0]}{reader.members_beside}/"
            for name, reader in readers.items()
            if reader.members_beside
        )
        headers = [name for name in members if files.get_suffix(name) == ".hdr"]
        raw_names = {header[:-4] + end for header in headers for end in _either_case(_RAW)}
        rasters = [
            name
            for name in members
            if (files.get_suffix(name) in (*RASTER.suffixes, *_OF_GDAL) or name in raw_names)
            and not name.startswith(data_directories)
        ]
        products = [name for name in readers if name not in rasters and not name.startswith(data_directories)]
        if not (rasters or products):
            raise NoImageError(f"{path} holds no image in a format that can be read.")
        is_named = named and len(products) == 1 and not rasters
        self._keep(Candidate(path, formats.READERS["zipped"], is_named, name) for name in products)
        self._keep(Candidate(path, RASTER, False, name) for name in rasters)
        return [*products, *rasters, *headers, *data_directories]


def _get_name_pattern(location: str) -> tuple[bool, bool]:
    """Return whether a path has a date, and whether its file name has a polarisation."""
    return bool(find_path_time(location)), bool(names.polarisations(files.get_name(location)))


def _is_pystac(source: object) -> bool:
    return hasattr(source, "items_as_dicts") or (hasattr(source, "to_dict") and not hasattr(source, "ndim"))


def _is_same_file(first: Candidate, second: Candidate) -> bool:
    """Whether two candidates with one key are one file. A parameter such as `token` may also select a file."""
    if first.location == second.location:
        return True
    if first.stated or second.stated:
        return not (first.stated and second.stated) or first.stated == second.stated
    return files.get_version(first.path) == files.get_version(second.path)


def _may_be_catalogue(url: str) -> bool:
    """Judge by content: an item's id may contain a dot, and a raster's URL may have no extension."""
    header = files.read_first_bytes(url, 64)
    return header.lstrip()[:1] == b"{" or not (files.get_suffix(url) or b"\0" in header)


def _either_case(suffixes: Iterable[str]) -> list[str]:
    return [spelling for suffix in suffixes for spelling in (suffix, suffix.upper())]


def _is_file(path: str) -> bool:
    return files.is_known_to_exist(path) and not files.is_directory(path)
