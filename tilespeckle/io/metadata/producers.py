"""Where producers put what they say of an image: one table of keys for each fact, in order of preference.

Keys are in lower case, without punctuation. Those of nested JSON are joined, so that Capella's
``collect.image.scale_factor`` is ``collectimagescalefactor``.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress

from tilespeckle.values import Attributes, Json

# TIFFTAG_DATETIME is left out on purpose: it is when the file was written.
TIME = (
    *("zerodopplerstarttime", "acquisitionstarttime", "startdatetime", "datetime", "acquisitiontime"),
    *("acquisitiondatetime", "acquisitiondate", "firstlinetime", "sensingtime", "starttime"),
    *("timecoveragestart", "collectstarttimestamp", "time", "date"),
)
ORBIT = (
    *("relativeorbit", "satrelativeorbit", "relativeorbitnumber", "relativeorbitnumberstart"),
    *("relorbit", "tracknumber"),
)
POLARISATIONS = (  # of a file, in the order of its bands
    *("polarisation", "polarization", "polarizations", "polarisations", "sarpolarizations"),
    "polarisationssequence",  # BIOMASS
)
BAND_POLARISATION = ("polarimetricinterp", "polarisation", "polarization")  # the first is GDAL's own
FILTERED = ("filteringapplied", "processinginformationfilteringapplied")  # OPERA
AMPLITUDE_SCALE = ("collectimagescalefactor",)  # Capella
AMPLITUDE_NAMES = re.compile(r"(?i)bio_.*_i_abs")  # BIOMASS
SIDE_CARS = {"CAPELLA_": "_extended.json"}  # by the start of a file's name, what replaces its suffix

_NOT_LETTERS = re.compile("[^a-z]")


def first(tags: Attributes, keys: tuple[str, ...]) -> str:
    """The value of the first key that some tags have, or else an empty text."""
    plain = {_NOT_LETTERS.sub("", str(key).lower()): value for key, value in tags.items()}
    return next((str(plain[key]) for key in keys if plain.get(key) is not None), "")


def tags_in_json(text: str | bytes) -> Json:
    """The plain values in a JSON object, as tags. Any other text has none."""
    with suppress(ValueError):
        if isinstance(document := json.loads(text), dict):
            return dict(_flat(document, ""))
    return {}


def _flat(document: Mapping[str, object], start: str) -> Iterator[tuple[str, object]]:
    for key, value in document.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{start}{key}.")
        elif not isinstance(value, list):
            yield start + key, value
