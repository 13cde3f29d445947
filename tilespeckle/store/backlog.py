"""The *backlog*: the old part of an archive's manifest. It lies in a compressed file, which most runs need not write.

A manifest's lists gain an item for each date. Of each, the backlog holds as many whole blocks as there are.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator
from functools import reduce
from operator import getitem
from typing import Any

from tilespeckle.values import Json

BLOCK = 32  # items

Route = list[str | int]  # the keys and indices that lead to a list


def _long_lists(value: Any, route: Route) -> Iterator[tuple[Route, list[Any]]]:
    if isinstance(value, list) and len(value) >= BLOCK:
        yield route, value
    elif isinstance(value, list | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _long_lists(item, [*route, key])


def take_out(arrays: Json) -> bytes:
    """Remove the whole blocks from the lists in ``arrays``, and return them as a backlog."""
    blocks = []
    for route, items in _long_lists(arrays, []):
        count = len(items) // BLOCK * BLOCK
        blocks.append([route, items[:count]])
        del items[:count]
    return zlib.compress(json.dumps(blocks).encode(), 1)


def put_back(backlog: bytes, arrays: Json) -> None:
    for route, items in json.loads(zlib.decompress(backlog)):
        rest: Any = reduce(getitem, route, arrays)
        rest[:0] = items
