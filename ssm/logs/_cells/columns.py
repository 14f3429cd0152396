"""What a header means: our column names, their common aliases, and units."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TypeAlias

from ssm.core.errors import LogError
from ssm.logs._wording import listed

Columns: TypeAlias = Mapping[str, str | Sequence[str]]

_ANCHOR = (
    "anchorid anchorname beacon beaconid station stationid receiver receiverid hydrophone "
    "sensor sensorid node nodeid satellite satelliteid sat satid sv svid prn"
)
# Aliases in falling rank. Our own name outranks them all; a tie is ambiguous.
ALIASES = {
    "t": [
        "time timestamp stamp datetime timeutc timestamputc utctime unixtime unixtimestamp",
        "utc unix seconds secs date",
    ],
    "anchor": [_ANCHOR, "id name"],
    "reference": ["ref referenceid refid referenceanchor refanchor anchorref master"],
    "value": [
        "range distance dist tdoa pseudorange rangedifference difference measurement reading",
        "toa",
    ],
    "sigma": ["std stddev stdev sd standarddeviation"],
    "cn0": ["cno cn0dbhz cnodbhz cnr snr"],
    "system": ["constellation constellationtype gnss gnssid"],
    "sat_frame": ["satelliteframe"],
    "id": ["anchor " + _ANCHOR, "name label"],
    "x": ["posx xpos positionx px", "east easting"],
    "y": ["posy ypos positiony py", "north northing"],
    "z": ["posz zpos positionz pz", "up height altitude alt"],
    **{f"sat_{axis}": [f"satellite{axis} sv{axis} {axis}sat"] for axis in "xyz"},
    "tag": ["tagid tagname tagaddress tagaddr tid transmitter transmitterid fromid"],
    "latitude": ["lat latdeg latitudedeg latitudedegrees stationlatitude deploylat"],
    "longitude": ["lon lng long londeg lngdeg longitudedeg longitudedegrees stationlongitude"],
    "depth": ["receiverdepth deploydepth"],
}
AIDING_COLUMNS = ("ax", "ay", "az", "gx", "gy", "gz", "speed", "turn_rate")
"""Those of an IMU and of odometry, which a mapping may name too."""
NONE = "-"
"""Given as a header, it says that no column has that meaning."""


def _spellings(units: dict[float, str]) -> dict[str, float]:
    return {word: size for size, words in units.items() for word in words.split()}


METRES = _spellings(
    {
        1e3: "km kilometres kilometers",
        1.0: "m metre metres meter meters",
        0.1: "dm",
        0.01: "cm centimetres centimeters",
        1e-3: "mm millimetres millimeters",
        0.9144: "yd yards",
        0.3048: "ft feet",
        0.0254: "in inch inches",
    }
)
NANOSECONDS = _spellings(
    {
        8.64e13: "d days",
        3.6e12: "h hours",
        6e10: "min minutes",
        1e9: "s sec secs second seconds",
        1e6: "ms msec millis milliseconds",
        1e3: "us μs usec micros microseconds",
        1.0: "ns nsec nanos nanoseconds",
    }
)
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:[ _]in)?[ _/.-]([^ _/.-]+)")
# Without brackets, "range_min" and "anchor_d" are more likely to mean something else.
_SUFFIXES = {*METRES, *NANOSECONDS} - {"min", "d", "h"}
_NOT_UNITS = re.compile(r"\b(?:utc|gmt|iso|8601|iso8601|unix|posix|epoch|local|ecef|enu|in)\b")


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def key(text: str) -> str:
    return re.sub(r"[\W_]", "", folded(text))


def unit_in(cell: str) -> str:
    """Return the unit that `cell` spells, brackets and remarks such as "UTC" aside."""
    unit = folded(cell).strip("()[] ")
    return unit if unit in METRES else _NOT_UNITS.sub("", unit).strip(" ,-")


@lru_cache(maxsize=4096)
def split_header(header: str) -> tuple[str, str]:
    """Split "Time (ms)", "time_ms" or "timeMs" into a bare name and a unit, which may be ""."""
    text = folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]*$)", " ", header.strip()))[:200]
    if match := _BRACKETED.fullmatch(text):
        return key(match[1]), unit_in(match[2])
    if (match := _SUFFIXED.fullmatch(text)) and match[2] in _SUFFIXES:
        return key(match[1]), match[2]
    return key(text), ""


def checked(columns: Columns | None) -> dict[str, list[str]]:
    """Return the user's mapping with a list of headers for each of our names."""
    mapping: dict[str, list[str]] = {}
    for given, headers in (columns or {}).items():
        name = folded(given)
        name = {"time": "t", "range": "value"}.get(name, name)
        if name not in ALIASES and name not in AIDING_COLUMNS:
            raise LogError(
                f"{given!r} is not a column name. In --column NAME=HEADER "
                f"(columns={{NAME: HEADER}}), NAME is one of {listed(list(ALIASES))}; "
                f"or, for aiding, {listed(AIDING_COLUMNS)}."
            )
        mapping.setdefault(name, []).extend([headers] if isinstance(headers, str) else headers)
    return mapping


def matching(wanted: Sequence[str], headers: Sequence[str]) -> list[int]:
    """Return where the headers that the user named are; their units may be left out."""
    tests: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
        (str.strip, str.strip),
        (folded, folded),
        (key, lambda header: split_header(header)[0]),
        (key, lambda header: key(".".join(header.split(".")[-2:]))),
        (key, lambda header: key(header.rpartition(".")[2])),
    ]
    for ours, theirs in tests:
        keys = set(map(ours, wanted)) - {""}
        if found := [i for i, header in enumerate(headers) if keys and theirs(header) in keys]:
            return found
    return []


def candidates(
    headers: Sequence[str], names: Sequence[str], mapping: dict[str, list[str]]
) -> dict[str, list[int]]:
    """Return, for each of `names` that is there, the columns with the best claim to it."""
    found = {}
    for name in names:
        wanted = mapping.get(name) or (mapping.get("anchor", []) if name == "id" else [])
        if wanted and (places := matching(wanted, headers)):
            found[name] = places
    taken = {i for places in found.values() for i in places}
    bare = {i: split_header(header)[0] for i, header in enumerate(headers) if i not in taken}
    for name in (name for name in names if mapping.get(name) != [NONE]):
        for rank in (key(name), *ALIASES[name]):
            keys = rank.split()
            if name not in found and (places := [i for i in bare if bare[i] in keys]):
                found[name] = places
    return found
