"""STAC items: which of their assets are backscatter, and what the item says of them.

An item's transform is sometimes wrong, so the grid always comes from the file.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple
from urllib.parse import urljoin

from tilespeckle.errors import format_count, warn
from tilespeckle.io.metadata import names
from tilespeckle.io.metadata.conventions import is_backscatter
from tilespeckle.io.metadata.units import stated_units
from tilespeckle.io.read import formats
from tilespeckle.io.read.evidence import acquisition
from tilespeckle.io.read.formats import RASTER, Reader
from tilespeckle.io.read.layer import UNNAMED
from tilespeckle.io.storage import files, remote
from tilespeckle.values import Json

Document = Mapping[str, Any]

_OTHER_ROLES = frozenset(("thumbnail", "overview", "visual", "metadata", "tiles", "mask"))
_SAFE = formats.READERS["safe"]
_LISTS_OF_BANDS = ("eo:bands", "raster:bands", "bands")


class Item(NamedTuple):
    fields: Document
    home: str  # where it was read; empty if it was given in memory
    collection: Document = MappingProxyType({})

    @property
    def own_href(self) -> str:
        links = {link.get("rel"): link.get("href") for link in self.fields.get("links", ())}
        return resolve(links["self"], self.home or files.to_absolute_path("item.json")) if links.get("self") else ""

    def resolve(self, href: str) -> str:
        """As in pystac, an absolute path in memory is a local file, wherever the item first came from."""
        if not self.home and os.path.isabs(href):
            return files.to_absolute_path(href)
        # An item is relative to itself, unless it was downloaded together with its files.
        beside = resolve(href, self.home or files.to_absolute_path("item.json"))
        is_kept_beside = self.home and not remote.is_http_url(self.home) and not remote.is_url(href)
        if not self.own_href or (is_kept_beside and files.is_known_to_exist(beside)):
            return beside
        return resolve(href, self.own_href)

    def hrefs_of(self, asset: Document) -> list[str]:
        """An asset's own, and then its alternates."""
        places = [asset, *(asset.get("alternate") or {}).values()]
        return [self.resolve(place["href"]) for place in places if place.get("href")]


class Asset(NamedTuple):
    hrefs: tuple[str, ...]  # the places of one file, of which the first that can be read is taken
    stated: Json  # fields of a layer, and under "bands" those of each band; empty if it is not backscatter
    reader: Reader = RASTER
    item: str = ""  # the URL at which its item can be read again


def resolve(href: str, home: str) -> str:
    if remote.is_url(href):
        return files.to_absolute_path(href)
    if remote.is_http_url(home):
        return files.to_absolute_path(urljoin(home, href))
    if remote.is_url(home):
        scheme, _, rest = home.partition("://")
        return scheme + urljoin(f"http://{rest}", href).removeprefix("http")
    return files.to_absolute_path(os.path.join(os.path.dirname(home), href))


def _distinct_files(item: Item) -> tuple[dict[str, Json], dict[str, list[str]]]:
    """The assets by their keys, and the places of each. NASA lists a file twice: by HTTPS, and in a closed bucket."""
    templates, assets, hrefs = item.collection.get("item_assets", {}), dict[str, Json](), dict[str, list[str]]()
    for key, asset in sorted(item.fields["assets"].items(), key=lambda entry: remote.is_cloud(entry[1]["href"])):
        own = item.hrefs_of(asset)
        twins = (places for places in hrefs.values() if files.get_name(places[0]) == files.get_name(own[0]))
        if twin := next((places for places in twins if remote.is_cloud(own[0]) > remote.is_cloud(places[0])), None):
            twin += own
        else:
            assets[key], hrefs[key] = {**templates.get(key, {}), **asset}, own
    return assets, hrefs


def assets_of(item: Item) -> Iterator[Asset]:
    """GeoTIFFs are preferred, and among them those that are named by polarisation. Else a whole product is taken.

    The TIFFs of a GRD are bare numbers, so that is read through its manifest.
    """
    assets, hrefs = _distinct_files(item)
    data = {key: asset for key, asset in assets.items() if _OTHER_ROLES.isdisjoint(asset.get("roles") or ())}
    rasters = {key: asset for key, asset in data.items() if _is_tiff(asset) and is_backscatter(key, {}, "float32")}
    taken = {key: asset for key, asset in rasters.items() if _polarisations(key, asset)} or rasters
    again = next((url for url in (item.own_href, item.home) if remote.is_http_url(url)), "")
    kind = str(item.fields["properties"].get("sar:product_type") or item.fields["properties"].get("product:type"))
    if "GRD" in kind and any("measurement" in files.split_path(hrefs[key][0]) for key in taken):
        if manifest := next((own for own in hrefs.values() if files.get_name(own[0]) == _SAFE.manifest), None):
            yield Asset(tuple(map(files.get_parent, manifest)), _of_scene(item.fields, {}), _SAFE, again)
            yield from (Asset(tuple(own), {}) for own in hrefs.values())
            return
        warn("A GRD's item has no manifest.safe, so it is not calibrated: its values are digital numbers.")
    for key, asset in assets.items():
        products = tuple(
            re.sub(r"(?<=\.zarr)/[^?]*", "", href) for href in hrefs[key]
        )  # it may be one group of a store
        if key in taken:
            yield Asset(tuple(hrefs[key]), _stated(item.fields, key, asset, is_only=len(taken) == 1), RASTER, again)
        elif key in data and not taken and (reader := _reader_of_product(products[0])):
            yield Asset(products, _of_scene(item.fields, asset), reader, again)
        else:
            yield Asset(tuple(hrefs[key]), {})


def _reader_of_product(path: str) -> Reader | None:
    is_statistics = files.get_name(path).endswith("_QA_STATS.h5")  # beside a NISAR product
    return formats.find(lambda one: not (one.single_images or is_statistics) and files.get_suffix(path) in one.suffixes)


def _is_tiff(asset: Document) -> bool:
    return "tiff" in (asset.get("type") or "") or files.get_suffix(asset["href"]) in (".tif", ".tiff")


def _bands(asset: Document) -> list[Json]:
    """An asset's bands, in the file's order. Before STAC 1.1, two extensions each had a list; they are merged."""
    merged: dict[int, Json] = {}
    for key in _LISTS_OF_BANDS:
        for index, band in enumerate(asset.get(key) or []):
            merged.setdefault(index, {}).update(band)
    return list(merged.values())


def _polarisations(key: str, asset: Document) -> list[str]:
    named = [found for band in _bands(asset) for found in names.polarisations(band.get("name") or "")]
    return names.polarisations(key) or asset.get("sar:polarizations") or named


def _of_scene(item: Document, asset: Document) -> Json:
    properties = {**item["properties"], **asset}
    return {
        **names.product_facts(str(item.get("id"))),
        **{name: value for own in (item["properties"], asset) for name, value in acquisition(own).items() if value},
        "product": "STAC",
        "processed": names.parse_time(properties.get("processing:datetime") or item["properties"].get("created")),
    }


def _stated(item: Document, key: str, asset: Document, *, is_only: bool) -> Json:
    """What an item states of one asset. A band inherits from its asset, and an asset from its item."""
    properties = item["properties"]
    held = _polarisations(key, asset) or (is_only and properties.get("sar:polarizations")) or []
    bands = _bands(asset) or (is_only and _bands(properties)) or [{} for _ in held or [key]]
    described = []
    for index, band in enumerate(bands):
        fields = {
            name.removeprefix("raster:"): value for one in (properties, asset, band) for name, value in one.items()
        }
        units = stated_units(key, {"units": fields.get("unit")}, "float32")
        nodata, label = float("nan" if fields.get("nodata") is None else fields["nodata"]), band.get("name") or ""
        own = band.get("sar:polarizations") or names.polarisations(label)
        if not own and len(held) == len(bands) and (len(bands) == 1 or is_backscatter(label, {}, "float32")):
            own = held[index : index + 1]
        band = {
            "label": label if len(bands) > 1 else "",
            "variable": own[0].upper() if len(own) == 1 and is_backscatter(label, {}, "float32") else UNNAMED,
            "units": units and units[0],
            "nodata": (nodata,) if nodata == nodata else (),
        }
        described.append(band | {"scale": fields.get("scale"), "offset": fields.get("offset")})
    return _of_scene(item, asset) | {"bands": described}


def band_facts(stated: Mapping[str, Any], band: int, count: int) -> Json:
    """What an asset states of one band of its file, counted from 1."""
    bands = stated.get("bands", ())
    if len(bands) == count:
        own = bands[band - 1]
    elif bands and all(
        other | {"variable": "", "label": ""} == bands[0] | {"variable": "", "label": ""} for other in bands
    ):
        own = {key: value for key, value in bands[0].items() if key not in ("variable", "label")}
    elif bands:
        raise ValueError(f"it has {format_count(count, 'band')}, and its STAC item describes {len(bands)}")
    else:
        own = {}
    return {key: value for key, value in stated.items() if key != "bands"} | own
