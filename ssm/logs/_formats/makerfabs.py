"""Makerfabs' modules: the ESP32 UWB tag's JSON, and the AT+RANGE reports of the MaUWB."""

import re

from ssm.logs._layouts.records import Reading
from ssm.logs._layouts.serial import DAMAGED, LineForm

_LINKS = re.compile(r'\{\s*"links"\s*:\s*\[(.*)\]\s*\}\s*,?\s*$')
_LINK = re.compile(r'\{\s*"A"\s*:\s*"?(\w+)"?\s*,\s*"R"\s*:\s*"?([^",}\s]*)"?\s*[^{}]{0,200}\}')
_FIELD = re.compile(r"\b(tid|mask|seq|range|ancid): ?(\([^()]*\)|\w+)")


def _links(line: str) -> list[Reading] | None:
    """Read {"links":[{"A":"1782","R":"2.4"}, ...]}."""
    start = line.find("{")
    # With other fields, such as a time, it is JSON like any other.
    if not re.match(r'\{\s*"links"', line[start:]) or re.search(r'\]\s*,\s*"', line):
        return None
    links = _LINKS.match(line, start)
    found = _LINK.findall(links[1]) if links else []
    if not links or len(found) != links[1].count("{"):
        return DAMAGED
    return [{"anchor": anchor, "value": value} for anchor, value in found]


def _report(line: str) -> list[Reading] | None:
    """Read "AT+RANGE=tid:0,mask:0F,seq:7,range:(232,401,...),ancid:(0,1,...)".

    Early firmware has no ancid: a slot's number is then its anchor's.
    """
    if "AT+RANGE=" not in line:
        return None
    fields = dict(_FIELD.findall(line))
    ranges = fields.get("range", "")[1:-1].split(",")
    ids = fields["ancid"][1:-1].split(",") if "ancid" in fields else map(str, range(len(ranges)))
    slots = [slot.strip() for slot in ids]
    whole = line.count("AT+RANGE=") == 1 and line.count("(") == line.count(")")
    cut = "ancid" not in fields and re.search(r"\),(?:a\w*:?)?$", line.strip())
    if cut or not (whole and {"tid", "range"} <= set(fields) and len(slots) == len(ranges)):
        return DAMAGED
    return [
        {"tag": fields["tid"], "sequence": fields.get("seq", ""), "anchor": anchor, "value": value}
        for anchor, value in zip(slots, ranges, strict=True)
        if anchor != "-1"
    ]


LINKS = LineForm(name="Makerfabs ESP32 UWB, JSON", read=_links, units={"value": "m"}, kind="range")
REPORT = LineForm(
    name="Makerfabs MaUWB, AT+RANGE", read=_report, units={"value": "cm"}, kind="range"
)
