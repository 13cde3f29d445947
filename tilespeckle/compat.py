"""The code that is needed only to read and continue what earlier releases wrote. It works on their plain JSON.

Release 0.1.0 wrote store format 1 and record version 1. Release 0.2.0 wrote format 2 and version 2.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum

from tilespeckle.values import DEFAULT_FILTER, Json, digest

# The default temporal method in both releases, which did not record whether a method was named.
FORMER_TEMPORAL = "geometric"


class FallbackReason(StrEnum):
    """The values of a record's ``fallback`` that are compared. Stores contain them: never edit one."""

    # Release 0.2.0 selected `dct` for such series. An archive for which it did so continues with `dct`.
    MULTILOOKED = "it has less error than learned on real series of 6 looks or more"


# Version 1 put these options into fingerprints even at their defaults. Never add to this table.
_OPTIONS_OF_VERSION_1 = dict.fromkeys(("boxcar", "median", "lee", "kuan", "gamma_map", "robust_median"), "window") | {
    "frost": "window damping distance",
    "enhanced_lee": "window damping",
    "refined_lee": "window speckle",
    "lee_sigma": "window sigma threshold",
    "pyramid": "levels",
    "map_g0": "window iterations",
    "map_k": "window iterations",
    "directional": "window criterion",
    "robust_blue": "window trim",
    "kriging": "window model drop",
    "stack": "window table",
}


def get_version_1_options(filter_name: str) -> list[str]:
    """Return the options of the filter ``filter_name`` that are hashed even at their defaults."""
    return _OPTIONS_OF_VERSION_1.get(filter_name, "").split()


def compute_version_1_guards(encoding: object, records: Sequence[Json]) -> set[bytes]:
    """Return the digests that an unfinished store of release 0.1.0 has instead of the settings of ``records``.

    One is for the filter in use. The other is for that release's default, `dct`, if no filter was named.
    """

    def format_options(record: Json, default_filter: str | None) -> str:
        if not record.keys() >= {"filter", "options", "span", "units"}:
            return ""
        is_default = record.get("settings", {}).get(DEFAULT_FILTER)
        filter_name = default_filter if is_default and default_filter else record["filter"]
        options = {key: record["options"].get(key) for key in get_version_1_options(filter_name)}
        return repr([filter_name, options, record["span"], record["units"]])

    variants = (sorted({format_options(record, default) for record in records}) for default in (None, "dct"))
    return {digest("0.1.0", encoding, variant).encode() for variant in variants}


def has_spare_manifest(store_format: int) -> bool:
    """Whether a store of ``store_format`` has a spare manifest. Format 1 has none."""
    return store_format > 1


def upgrade_layer(stored: Mapping[str, object]) -> Json:
    """Return the layer ``stored`` with the keys that release 0.1.0 did not write."""
    return {"renewal": [], "checks": [], "is_auxiliary": False, **stored}


def upgrade_decoding(stored: Json) -> Json:
    """Return the decoding options ``stored`` with the key that releases 0.1.0 and 0.2.0 did not write."""
    return {"keeps_dark": False, **stored}


def upgrade_filtering(stored: Json) -> Json:
    """Return an origin's ``filtering`` with the keys that releases 0.1.0 and 0.2.0 did not write.

    Record version 1 has no version number, revisions or settings, and one channel.
    """
    if "record" in stored:
        return upgrade_decoding(stored)
    missing = {
        "record": 1,
        "revisions": {"filter": 1, "temporal": 1, "noise": 1},
        "settings": {},
        "channels": [{"name": "", "noise": stored["noise"], "units": stored["units"]}],
        "pools": _derive_pools(stored),
        "layers": [],
        "inputs": [None],
        "earlier": [],
    }
    return missing | upgrade_decoding(stored)


def _derive_pools(filtering: Json) -> list[Json]:
    """Return the pools of release 0.1.0: the `span` dates up to each date, or else all dates of its orbit."""
    span = 1 if filtering["temporal"] == "none" else filtering["span"]
    steps = []
    for orbit in filtering["runs"]:
        if span:
            steps += [{"dates": [date], "pool": orbit[:count][-span:]} for count, date in enumerate(orbit, 1)]
        else:
            steps.append({"dates": orbit, "pool": orbit})
    return [step for step in steps if len(step["pool"]) > 1]


def upgrade_archive_options(stored: Json, get_default_options: Callable[[str], Mapping[str, object]]) -> Json:
    """Return an archive's options in today's form. Release 0.1.0 stored every default, and None for unset options.

    ``get_default_options`` returns the default options of a filter, given its name.
    """
    if None not in stored.values():
        return dict(stored)
    defaults = {f"filter.{key}": value for key, value in get_default_options(stored["filter.name"]).items()}
    options = {key: value for key, value in stored.items() if value is not None and value != defaults.get(key)}
    return options | ({DEFAULT_FILTER: True} if stored["filter.name"] == "dct" else {})
