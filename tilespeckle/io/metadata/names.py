"""What the names of files, folders and bands tell: dates, polarisations, orbits, units."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from tilespeckle.io.metadata.conventions import is_backscatter, words

POLARISATIONS = ("VV", "VH", "HH", "HV", "RH", "RV", "LH", "LV", "RR", "RL")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:19[7-9]|20\d)\d)"
# Four digits are a time only after a T or round a colon: elsewhere they are more often a year or a count.
_TIME_OF_DAY = (
    r"(?:[T_ -]?(?P<hour>[01]\d|2[0-3])(?P<colon>[-_.:]?)(?P<minute>[0-5]\d)"
    r"(?:(?P=colon)(?P<second>[0-5]\d)|(?<=T\d{4})|(?<=:\d\d)|(?<=T\d\d-\d\d)))?(?!\d)"
)
_DATES = (
    re.compile(rf"(?<!\d){_YEAR}(?P<dash>[-_./:]?)(?P<month>\d\d)(?P=dash)(?P<day>\d\d){_TIME_OF_DAY}", re.I),
    re.compile(rf"(?<!\d)(?P<day>\d\d?)[-_ ]?(?P<month>{'|'.join(_MONTHS)})[a-z]*[-_ ]?{_YEAR}{_TIME_OF_DAY}", re.I),
    re.compile(rf"(?<!\d){_YEAR}/(?P<month>\d\d?)/(?P<day>\d\d?)(?=/|$)"),
)
_POLARISATION = re.compile(
    r"(?<![a-z])(?:[hv]{2}){1,4}(?![a-z])|(?<![a-z0-9])(?:[rl][hv]){1,2}(?![a-z0-9])"
    # Joined to the code of a product or a calibration, and perhaps followed by the direction, as in IWGRDH1VVD.
    r"|(?:(?<=grd)|(?<=grd[hmf])|(?<=grd[hmf]\d)|(?<=slc)|(?<=rtc)|(?<=[ie]w)|(?<=sigma)|(?<=gamma))[hv]{2}(?=[ad]?(?![a-z]))"
    r"|(?<![a-z0-9])(?-i:R[RL]){1,2}(?![a-z0-9])",  # RCM's circular ones. In small letters they may be anything
    re.IGNORECASE,
)

_TIMESTAMP = r"\d{8}T\d{6}"
_OPERA = re.compile(rf"OPERA_L2_\w+-S1\w*?_(T(\d{{3}})-\d{{6}}-IW\d)_{_TIMESTAMP}Z_({_TIMESTAMP})Z", re.I)
_HYP3 = re.compile(rf"S1[A-D]_\w\w_{_TIMESTAMP}_[SD][HV][PRO]_RTC\d+_\w_[gs]([pda])[uw]([nf])[ec][dm]_\w{{4}}", re.I)
_SENTINEL = re.compile(
    rf"(S1[A-D])[-_][\w-]+?[-_]{_TIMESTAMP}[-_]{_TIMESTAMP}[-_](\d{{6}})[-_][0-9A-F]{{6}}(?:_[0-9A-F]{{4}})?", re.I
)
# A satellite, an absolute orbit whose relative orbit is 1, and the dates between which that holds. Sentinel-1C was
# moved along its orbit in June 2026.
_FIRST_ORBITS = (
    ("S1A", 73, datetime.min, datetime.max),
    ("S1B", 27, datetime.min, datetime.max),
    ("S1C", 172, datetime.min, datetime(2026, 6, 9)),
    ("S1C", 99, datetime(2026, 6, 24), datetime.max),
    ("S1D", 42, datetime.min, datetime.max),
)
_CYCLE = 175

_PLATFORM = re.compile(r"(?i)(?<![a-z0-9])(?:S1[A-D]|RCM[1-3]|CSKS[1-4]|T[SD]X1?|ICEYE_X\d+)(?![a-z0-9])")

_HEADINGS = {"asc": "ascending", "des": "descending", "dsc": "descending", "desc": "descending"}
_AUXILIARY_WORDS = frozenset(("angle", "coh", "coherence", "dem", "incidence", "mask", "nesz", "np", "ratio"))
_VERSION = re.compile(r"[a-f]{4}|[^lpsx]|copy|of|old|new|newer|older|dup\w*|re\w*(ed|proc)|final|again|cog")


def _dates(text: str) -> Iterator[tuple[re.Match[str], datetime]]:
    for pattern in _DATES:
        for match in pattern.finditer(text):
            found = match.groupdict()
            if found["month"].isalpha():
                found["month"] = _MONTHS.index(found["month"].lower()) + 1
            year, month, day, *clock = (
                int(found.get(key) or 0) for key in ("year", "month", "day", "hour", "minute", "second")
            )
            try:
                yield match, datetime(year, month, day, clock[0], clock[1], clock[2])
            except ValueError:
                continue


def find_time(text: str) -> datetime | None:
    """The first date in a name, with its time of day if one follows."""
    return min(_dates(text), key=lambda found: found[0].start(), default=(None, None))[1]


def parse_time(text: object) -> datetime | None:
    """The time in a field of metadata, in UTC and to the second."""
    try:
        time = datetime.fromisoformat(str(text).strip())
    except ValueError:
        return find_time(str(text))
    return (time.astimezone(UTC) if time.tzinfo else time).replace(tzinfo=None, microsecond=0)


def find_formatted_time(text: str, spelling: str) -> datetime | None:
    """The first date in a name that is spelt as a ``strptime`` format says."""
    fields = {"%Y": r"\d{4}", "%j": r"\d{3}", "%b": "[A-Za-z]{3}", "%B": "[A-Za-z]+"}
    pattern = re.sub("%.", lambda field: fields.get(field[0], r"\d\d"), re.escape(spelling))
    for match in re.finditer(rf"(?<!\d){pattern}(?!\d)", text):
        try:
            return datetime.strptime(match[0], spelling)
        except ValueError:
            continue
    return None


def without_scene(text: str) -> str:
    """A band's name without the parts that change from date to date."""
    text = _SENTINEL.sub("", text)
    for match, _ in list(_dates(text)):
        text = text.replace(match[0], "")
    return "_".join(part for part in re.split(r"[\s_]+", text) if part and not re.fullmatch(r"mst|slv\d*", part))


def polarisations(text: str) -> list[str]:
    """The polarisations in a name, in order and once each: `VVVH` is two, and a power such as `HHHH` one."""
    return list(dict.fromkeys(_every_polarisation(text)))


def last_polarisation(text: str) -> list[str]:
    """The last polarisation in a name, as a list of one or none.

    In a single-band file it is the band's own, since those of the whole product come first, as in `IW_VV+VH_VV`.
    """
    return _every_polarisation(text)[-1:]


def remove_polarisations(text: str) -> str:
    return _POLARISATION.sub("", _split_joined_polarisations(text))


def _split_joined_polarisations(text: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[HV]{2})", " ", text)


def last_term(stem: str) -> str:
    """The term of a matrix with which a file's name ends, if any."""
    match = re.search(r"(?<![A-Za-z0-9])([CT][1-4]{2}|(?:[HVRL][HV]){2}|RRRL)(_real|_imag)?$", stem)
    return match[0] if match else ""


def _every_polarisation(text: str) -> list[str]:
    groups = _POLARISATION.findall(_split_joined_polarisations(text))
    return [group[at : at + 2].upper() for group in groups for at in range(0, len(group), 2)]


def calibrations(text: str) -> set[str]:
    """A bare `gamma` may be the name of a processor, and a bare `beta` that of a release, so they need their zero."""
    if match := _HYP3.search(text):
        return {"gamma" if text[match.start(1) - 1] in "gG" else "sigma"}
    return set(re.findall(r"sigma|(?:gamma|beta)(?=[-_ ]?(?:0(?!\d)|naught|nought|zero))", text.lower()))


def kind(stem: str) -> set[str]:
    """The words of a file's name that say what it holds, without those that only mark a copy or a reprocessing."""
    return {word for word in words(stem) if word.isalpha() and not _VERSION.fullmatch(word)}


def find_platform(name: str) -> str:
    """Return the satellite that a name states, such as `S1C`, or "" if it states none."""
    match = _PLATFORM.search(name)
    return match[0].upper() if match else ""


def product_facts(name: str) -> dict[str, Any]:
    """The fields of a layer that a provider's naming convention gives. Empty if it follows none."""
    facts: dict[str, Any]
    if match := _OPERA.search(name):
        facts = {"product": "OPERA", "burst": match[1].upper(), "orbit": int(match[2])}
        facts["processed"] = find_time(match[3])
    elif match := _HYP3.search(name):
        facts = {
            "product": "HyP3",
            "units": {"p": "intensity", "d": "dB", "a": "amplitude"}[match[1].lower()],
        }
        facts["filtered"] = "HyP3's speckle filter" if match[2].lower() == "f" else ""
    elif match := _SENTINEL.search(name):
        facts = {"product": "Sentinel-1"}
        for satellite, first, since, until in _FIRST_ORBITS:
            if satellite == match[1].upper() and since <= (find_time(match[0]) or until) < until:
                facts["orbit"] = (int(match[2]) - first) % _CYCLE + 1
    else:
        return {}
    return facts | {"time": find_time(match[0])}


def heading(text: str) -> str:
    known = _HEADINGS | {word: word for word in _HEADINGS.values()}
    return next((known[word] for word in words(text) if word in known), "")


def orbit(text: str) -> int | None:
    """The relative orbit in a name such as `orbit37`, `relorb_037`, `track-37`, or S1Tiling's `DES_037_20240131t`."""
    word = r"(?:(?:rel[a-z]*)?orb(?:it)?|track|(?:asc|des)(?=_\d{3}_\d{8}t))"
    match = re.search(rf"(?<![a-z]){word}[-_ =]?(\d{{1,3}})(?!\d)", text.lower())
    return (int(match[1]) or None) if match else None


def filter_in_name(text: str) -> str:
    """The speckle filter that a name reveals, if any. SNAP appends a suffix for each step, and `_Spk` for this one."""
    return "SNAP's speckle filter" if re.search(r"_Spk(?![a-z])", text) else ""


def _head_and_tail(stem: str) -> tuple[str, str]:
    """A file's name up to its last date, polarisation or product identifier, and after it."""
    marks = [
        *_POLARISATION.finditer(stem),
        *_SENTINEL.finditer(stem),
        *_HYP3.finditer(stem),
        *(match for match, _ in _dates(stem)),
    ]
    end = max((mark.end() for mark in marks), default=0)
    return stem[:end], stem[end:]


def is_plainly_auxiliary(stem: str) -> bool:
    """Whether the end of a file's name, after its last date or polarisation, shows that it is not backscatter.

    `study_area_20240131_VV` is backscatter, and `20240131_area` is not.
    """
    tail = _head_and_tail(stem)[1]
    return not is_backscatter(tail, {}, "float32") and not last_term(stem)


def may_be_auxiliary(stem: str) -> bool:
    """Whether a word earlier in a file's name suggests that it is not backscatter."""
    if polarisations(stem):
        return not _AUXILIARY_WORDS.isdisjoint(words(stem))
    return not is_backscatter(_head_and_tail(stem)[0], {}, "float32")
