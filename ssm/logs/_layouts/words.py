"""Headers in other people's words: "range_A1", "field.nodes0.dis", "Distance to anchor 3 (cm)"."""

import re
from collections.abc import Collection, Sequence
from itertools import chain

import attrs

from ssm.logs._cells.columns import ALIASES, NANOSECONDS, NONE, key, matching, split_header

ITEM = "#"
"""Stands for the index in the path of a field of a list's item."""
NOUNS = frozenset(
    [
        "anchor",
        "anchors",
        "anc",
        "an",
        "beacon",
        "beacons",
        "node",
        "nodes",
        "station",
        "receiver",
        "responder",
        "landmark",
        "bs",
        "link",
        "links",
        "hydrophone",
        "uwb",
    ]
)
_FILLERS = NOUNS | {"to", "arr", "array", "list", "measured", "field"}
_FILLERS |= {"corrected", "calibrated", "compensated", "estimated", "filtered", "averaged", "avg"}
_SHORT = {"d", "r", "x", "y", "z", "id", "an", "bs"}
# In falling rank, after `ALIASES`. They apply only to files that lack the usual columns.
_MORE = {
    "t": [
        "ts millis micros dateandtime unixtimemillis millissincegpsepoch timeofday detectiontime",
        "systemtime hosttime pctime rostime",
        "localtime uptime elapsed elapsedtime epoch sec received",
    ],
    "tag": ["tagmac requesterid initiatorid initiator phonename"],
    "reference": ["idref refanchorid referenceanchorid"],
    "anchor": [
        "anchorids ancid anchoraddr anchoraddress anchormac aid toid responderid landmark "
        "landmarkid anchors beaconids destinationid bssid"
    ],
    "id": ["ids addr address mac macaddress shortaddress networkid deviceid from serial", "device"],
    "value": [
        "ranges distances dists dis rng distancefromtag distancetotag tdoameas tdoas twr "
        "rangemeas values measurements readings pseudoranges",
        "rawrange rangeraw rawdistance meas tof timeofflight traveltime",
    ],
    "sigma": ["rangestd diststd distancestd distancestddev rangesigma"],
    "valid": ["isvalid rangevalid success"],
    "least": ["minrange"],
    "most": ["maxrange"],
    "sequence": ["seq seqno seqnum seqnr sequencenumber block blockindex"],
    **{
        a: [f"anchor{a} {a}anchor coord{a} coordinates{a} point{a} translation{a} t{a}"]
        for a in "xy"
    },
    "z": [
        "anchorz zanchor coordz coordinatesz pointz translationz tz elevation ele "
        "heightabovewgsellipsoid altitudemeters"
    ],
}
_RANKS = {
    name: [
        {key(name)},
        *(set(rank.split()) for rank in ALIASES.get(name, []) + _MORE.get(name, [])),
    ]
    for name in {*ALIASES, *_MORE}
}
# In a log, a plain "id" may be the anchor's or the tag's. It is claimed apart, as "id".
_RANKS["anchor"].remove({"id", "name"})
_RANKS["own id"] = [{"id"}, *(set(rank.split()) for rank in _MORE["id"]), {"name"}]
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=[A-Z][a-z]{2})")


@attrs.frozen
class Column:
    """A header, parted into what it says is measured and what it says that is of."""

    place: int
    header: str
    unit: str
    words: tuple[str, ...]
    """Of the last part of its path."""
    stems: tuple[str, ...]
    """Its words joined, with ever less of the path."""
    label: tuple[str, ...]
    """The names and indices in it."""


def dissect(place: int, header: str, names: Collection[str]) -> Column:
    """Part a header. `names` are those of the anchors, casefolded."""
    text = re.sub(r"\[(\d+)\]", r".\1", re.sub(r"(?i)(?<=wgs) ?84", "", header.strip()))[:200]
    unit = "" if text.casefold() in names else split_header(text)[1]
    if _UNIT.search(text) and text.casefold() not in names:
        text = _UNIT.sub("", text)
    elif unit:
        text = re.sub(rf"(?i)(?:[ _]in)?[ _/.-]?{re.escape(unit)}$", "", text)
    label: list[str] = []
    for name in sorted((name for name in names if not name.isalnum()), key=len, reverse=True):
        alone = rf"(?i)(?<![^\W_]){re.escape(name)}(?![^\W_])"
        if name in text.casefold() and (found := re.search(alone, text)):
            label.append(found[0])
            text = text.replace(found[0], " ")
    path = [words for part in text.split(".") if (words := _words(part, names, label))]
    last = path[-1] if path else []
    tails = [chain(*path), chain(*path[-2:]), last, [w for w in last if w not in _FILLERS]]
    stems = tuple("".join(words) for words in tails)
    if not unit and stems[2] in ("millis", "micros"):
        unit = stems[2]
    return Column(place, header.strip(), unit, tuple(last), stems, tuple(label))


def _words(part: str, names: Collection[str], label: list[str]) -> list[str]:
    """Return the words of one part of a path, and add its names and indices to `label`."""
    words = []
    for whole in re.findall(r"[^\W_]+|^#$", part):
        hexadecimal = re.fullmatch(r"0[xX]\w+|[0-9A-Fa-f]{4,}", whole) and not whole.isalpha()
        for token in [whole] if hexadecimal or whole.casefold() in names else _CAMEL.split(whole):
            low, numbered = token.casefold(), re.fullmatch(r"([^\W\d]+)(\d+)", token)
            if low in names and low not in ("t", "x", "y", "z"):
                label.append(token)
            elif (
                numbered
                and not hexadecimal
                and (len(numbered[1]) > 2 or numbered[1].lower() in _SHORT)
            ):
                words.append(numbered[1].casefold())
                label.append(numbered[2])
            elif re.fullmatch(r"[dr][A-Z]", token) and low[1] in names:
                words.append(low[0])
                label.append(token[1])
            elif token.isalpha():
                words.append(low)
            else:
                label.append(token)
    return words


def claims(
    columns: Sequence[Column], names: Sequence[str], mapping: dict[str, list[str]]
) -> dict[str, list[Column]]:
    """Return, for each of `names` in turn, the free columns with the best claim to it."""
    found: dict[str, list[Column]] = {}
    for name in names:
        wanted = mapping.get(name) or (mapping.get("anchor", []) if name == "id" else [])
        places = matching(wanted, [column.header for column in columns])
        stems = {key(re.sub(r"\b\d+\b", "", header)) for header in wanted} - {""}
        named = [columns[i] for i in places] or [c for c in columns if stems & set(c.stems)]
        if named:
            found[name] = named
    for name in (name for name in names if name not in found and mapping.get(name) != [NONE]):
        taken = {column.place for named in found.values() for column in named}
        free = [column for column in columns if column.place not in taken]
        best = (
            [column for column in free if column.stems[depth] in rank]
            for depth in range(4)
            for rank in _RANKS[name]
        )
        if named := next(filter(None, best), []):
            found[name] = named
    return found


def times_among(columns: Sequence[Column], value: Column | None) -> list[Column]:
    """Return the columns that merely mention time: of tables side by side, that of `value`."""
    timed = [c for c in columns if {"t", "time", "timestamp"} & set(c.words) and c is not value]
    timed = [c for c in timed if not c.unit or c.unit in NANOSECONDS]
    return [c for c in timed if value and set(c.words) & set(value.words)] or timed
