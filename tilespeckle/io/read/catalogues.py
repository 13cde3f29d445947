"""Finding STAC items: in files, pages of results, static catalogues, and by a search of an API."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any
from urllib.parse import quote

from tilespeckle.errors import InputError, OptionError, make_unknown_name_error
from tilespeckle.io.geometry.models import WGS84_CRS, AffineModel
from tilespeckle.io.metadata.grid import Box, is_in_degrees
from tilespeckle.io.read.layer import NoImageError
from tilespeckle.io.read.selection import Selection
from tilespeckle.io.read.stac import Document, Item, resolve
from tilespeckle.io.read.target import UTM
from tilespeckle.io.storage import files, io_errors, remote

_PAGE = 100


def items_in(path: str, *, follow: bool = True) -> list[Item]:
    """The items in a file or at a URL. With ``follow``, also those of the pages and catalogues that it links to."""
    text = files.read_text(path)
    try:
        document = json.loads(text)
    except ValueError:
        if b'"assets"' not in text:
            raise NoImageError(f"{path} holds no STAC item.") from None
        document = [json.loads(line) for line in text.splitlines() if line.strip()]
    if not (items := list(_items(document, path, follow))):
        raise NoImageError(f"{path} holds no STAC item.")
    return items


def items_of(source: Any) -> list[Item]:
    """The items of an object in memory: a dictionary, one of pystac's, or a search of pystac-client."""
    if hasattr(source, "items_as_dicts"):
        items = [Item(fields, "") for fields in source.items_as_dicts()]
    elif hasattr(source, "get_items"):
        items = list(_in_catalogue(source))
    else:
        items = list(_items(source if isinstance(source, Mapping) else source.to_dict(transform_hrefs=False), "", True))
    if not items:
        raise NoImageError("A source that is no path or URL must be a STAC item, or a collection of them.")
    return items


def _link(document: Document, relation: str) -> Document | None:
    return next((link for link in document.get("links") or () if link.get("rel") == relation), None)


def _items(document: Any, home: str, follow: bool, collection: Document | None = None) -> Iterator[Item]:
    if isinstance(document, list):
        for entry in document:
            yield from _items(entry, home, follow, collection)
    elif not isinstance(document, Mapping):
        return
    elif "assets" in document and "properties" in document:
        yield Item(document, home, collection or {})
    elif "features" in document:
        for page, place in _pages(document, home) if follow else [(document, home)]:
            yield from _items(page["features"], place, follow, collection)
    elif follow and document.get("type") in ("Catalog", "Collection"):
        if _link(document, "search") and document["type"] == "Catalog":
            raise OptionError(f"{home} is a STAC API. Say what to search for, with --collection (collection=).")
        if link := _link(document, "items"):
            place = resolve(link["href"], home)
            yield from _items(json.loads(files.read_text(place)), place, follow, document)
        else:
            yield from _in_catalogue(_catalogue(document, home))


def _pages(page: Document, home: str) -> Iterator[tuple[Document, str]]:
    seen = set()
    yield page, home
    while page["features"] and (link := _link(page, "next")) and (key := json.dumps(link, sort_keys=True)) not in seen:
        seen.add(key)
        home = resolve(link["href"], home)
        with io_errors.wrap_read_errors(f"The next page of results, {home},"):
            if link.get("method", "GET") == "GET" and not link.get("headers"):
                page = json.loads(files.read_text(home))
            elif link.get("merge"):
                raise InputError(f"{home} has more pages, which only the search itself can ask for. Give that instead.")
            else:
                from pystac import Link

                page = _api_io().read_json(Link.from_dict({**link, "href": home}))
        yield page, home


def _catalogue(document: Document, home: str) -> Any:
    import pystac

    class Reading(pystac.StacIO):
        def read_text(self, source: object, *_: object, **__: object) -> str:
            return files.read_text(getattr(source, "absolute_href", None) or str(source)).decode()

        def write_text(self, *_: object, **__: object) -> None:
            raise NotImplementedError

    # Its own root may be a far larger catalogue, or out of reach.
    links = [link for link in document["links"] if link.get("rel") not in ("root", "parent")]
    catalogue = Reading().stac_object_from_dict({**document, "links": links}, href=home or None)
    catalogue.set_root(catalogue)  # type: ignore[arg-type]
    return catalogue


def _in_catalogue(catalogue: Any) -> Iterator[Item]:
    for parent, _, items in catalogue.walk():
        fields = parent.to_dict(include_self_link=False, transform_hrefs=False)
        for item in items:
            yield Item(item.to_dict(transform_hrefs=False), item.get_self_href() or "", fields)


def _api_io() -> Any:
    with remote.require_extra("remote", "A STAC API"):
        from pystac_client.stac_api_io import StacApiIO
        from urllib3 import Retry

    statuses = 429, 500, 502, 503, 504
    retry = Retry(
        remote.MAX_RETRIES, backoff_factor=remote.RETRY_DELAY_SECONDS, status_forcelist=statuses, allowed_methods=None
    )
    return StacApiIO(timeout=remote.READ_TIMEOUT_SECONDS, max_retries=retry)


def _box_in_degrees(selection: Selection) -> Box | None:
    """Where to search: in the selection's box, or else on the grid that the result is to be like."""
    from rasterio.warp import transform_bounds

    box = selection.bbox
    target = selection.target
    if (box and is_in_degrees(box)) or not (box or target.like is not None):
        return box
    grid = None if target.like is None else target.grid_of_like()
    if (crs := grid.crs if grid else target.crs) in (None, UTM):
        raise OptionError("A search needs its bbox in degrees of longitude and latitude, or in a crs that is given.")
    if grid and not box:
        x, y, _ = AffineModel(grid).outline
        box = x.min(), y.min(), x.max(), y.max()
    return transform_bounds(crs, WGS84_CRS, *box or ())


def search(url: str, selection: Selection) -> list[Item]:
    """The items of an API's collection, in the selection's box and dates."""
    if not remote.is_http_url(url):
        raise OptionError(f"A collection is searched for in a STAC API, and {url} is not the URL of one.")
    box = _box_in_degrees(selection)
    io, name = _api_io(), str(selection.collection)
    from pystac_client import Client
    from pystac_client.exceptions import APIError

    client = Client.open(url, stac_io=io, timeout=remote.READ_TIMEOUT_SECONDS)
    home = files.join_path(files.join_path(url, "collections"), name)
    try:
        collection = io.read_json(home)
    except APIError as error:
        if getattr(error, "status_code", None) != 404:
            raise
        collection = {}
    ends: Any = [None if time in (datetime.min, datetime.max) else time for time in (selection.start, selection.end)]
    takes_post = any(link.extra_fields.get("method") == "POST" for link in client.get_links("search"))
    found = client.search(
        method="POST" if takes_post else "GET",
        collections=[name],
        bbox=box,
        datetime=ends if any(ends) else None,
        limit=_PAGE,
    )
    items = [
        Item(one, files.join_path(home, f"items/{quote(one['id'])}"), collection) for one in found.items_as_dicts()
    ]
    if not (items or collection):
        raise make_unknown_name_error("collection", name, [one.id for one in client.get_collections()])
    return items
