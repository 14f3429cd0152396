"""The schema of a log's readings."""

import re
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ssm.core.errors import LogError
from ssm.logs._cells.columns import NONE, candidates, split_header
from ssm.logs._cells.ids import natural, resembles
from ssm.logs._cells.table import SIGNAL
from ssm.logs._cells.text import Text
from ssm.logs._formats import android, detections
from ssm.logs._layouts.arrange import LONG, PLACES, arrange
from ssm.logs._layouts.header import Header, usual_header, usual_layout
from ssm.logs._layouts.layout import Layout
from ssm.logs._layouts.options import KINDS, SATELLITE
from ssm.logs._layouts.sample import Sample
from ssm.logs._layouts.schema import Context, Schema
from ssm.logs._layouts.words import claims, dissect
from ssm.logs._wording import column_option, listed, option

ORBITS = (
    "Pseudoranges need their satellites' positions and clock corrections: add them with "
    "gnss_lib_py or RTKLIB, and save t, anchor, value, sat_x, sat_y and sat_z"
)
_MAYBE_TAG = "id device deviceid target targetid robot robotid node nodeid src initiator"
_IN_ORBIT = (1.8e7, 4.5e7)
"""The metres between which the range to any satellite of navigation lies."""


class Readings(Schema):
    name, prefix, numeric, types = "readings", "", ("value",), ("sensor_msgs/Range",)
    example = "t,anchor,value"

    def usual(self, text: Text, context: Context) -> Header | LogError:
        header = usual_header(text, *_columns(context), context.options.columns)
        if isinstance(header, Header):
            _add_extras(header.layout, context)
        return header

    def arrange(
        self, headers: Sequence[str], rows: Sequence[Sequence[str]], context: Context
    ) -> Layout | None:
        if layout := android.layout(headers, context):
            return layout
        layout = arrange(headers, context)
        if layout and (len(layout.slots) > 1 or layout.form == LONG or context.several):
            return layout
        return detections.layout(headers, rows, context)

    def named(
        self, names: Sequence[str], rows: Sequence[Sequence[str]], context: Context
    ) -> Layout | None:
        required, optional = _columns(context)
        layout = usual_layout(list(names), required + optional, context.options.columns)
        if not set(required) <= set(layout.names):
            return self.arrange(names, rows, context)
        _add_extras(layout, context)
        return layout

    def in_record(self, fields: Sequence[str], context: Context) -> Layout | None:
        return arrange(fields, context)

    def lack(self, headers: Sequence[str], context: Context) -> tuple[str, str]:
        required = _columns(context)[0]
        found = candidates(headers, required, context.options.columns)
        missing = [name for name in required[1:] if name not in found] or required[1:]
        cause = f"no column for {listed(missing)} among {listed(headers)}"
        return cause, f"Say which it is with {' and '.join(map(column_option, missing))}"

    def guess(self, sample: Sample, context: Context) -> list[str]:
        known, names = sorted(context.known(), key=natural), ["_"] * sample.width
        if _pseudoranges(sample):
            return names
        distinct = {place: set(sample.cells(place)) for place in range(sample.width)}
        anchors = [p for p in distinct if _are_anchors(distinct[p], sample, p, known)]
        anchors.sort(key=lambda place: -len(distinct[place]))
        if anchors[1:] and any(row[anchors[0]] == row[anchors[1]] for row in sample.rows):
            del anchors[1:]
        rest = [place for place in distinct if place not in anchors[:2]]
        values = [p for p in rest if p in sample.numbers and len(distinct[p]) > 2]
        values = [p for p in values if anchors[1:] or np.median(sample.numbers[p]) > 0]
        # A tag that walks straight away has a range that only rises.
        needed = 1 if anchors else len(known)
        time = sample.time([p for p in rest if p not in values or len(values) != needed])
        values = [p for p in values if p != time and (sample.time([p]) is None or needed > 1)]
        if anchors:
            values.sort(key=lambda place: not (sample.numbers[place] % 1).any())
            chosen = dict(zip(sorted(anchors[:2]), ("anchor", "reference"), strict=False))
            chosen |= dict.fromkeys(values[:1], "value")
        else:
            known = known or [f"A{number + 1}" for number in range(len(values))]
            chosen = dict(zip(_apart(sample, values, len(known)), known, strict=False))
        for place in (p for p in rest if p not in chosen and p != time):
            words = place not in sample.numbers and 1 < len(distinct[place]) < len(sample.rows) / 8
            if (
                words
                and "tag" not in chosen.values()
                and all(re.search(r"\d", c) for c in distinct[place])
            ):
                chosen[place] = "tag"
        return ["t" if place == time else chosen.get(place, "_") for place in distinct]

    def hopeless(self, sample: Sample) -> str:
        if _pseudoranges(sample):
            return ORBITS
        return (
            "It holds nothing to track: there is no column of anchors beside one of readings, nor "
            "a column of readings for each anchor. If there is, check the names in --anchors"
        )

    def part_option(self, file: str, kind: str, name: str) -> str:
        return option(kind, name)

    def parts(self, cells: Mapping[str, str]) -> set[Hashable]:
        return {(cells.get("tag", ""), cells["anchor"])}


READINGS = Readings()


def _columns(context: Context) -> tuple[list[str], list[str]]:
    """Return the names that a long table needs, and those that it may have."""
    kind = context.options.kind
    required = ["t", "anchor", "value", *KINDS.get(kind or "", ())]
    optional = ["sigma"] if kind else ["sigma", "reference", *SATELLITE]
    return (required[1:], ["t", *optional]) if context.untimed else (required, optional)


def _add_extras(layout: Layout, context: Context) -> None:
    """Look among the unused columns for the tag, and for positions that may be the anchors'."""
    slot, mapping = layout.slots[0], context.options.columns
    free = ["" if i in slot.values() else header for i, header in enumerate(layout.headers)]
    vague = [i for i, header in enumerate(free) if split_header(header)[0] in _MAYBE_TAG.split()]
    if tags := candidates(free, ["tag"], mapping).get("tag"):
        layout.doubt_between("tag", [free[place] for place in tags])
        slot["tag"] = tags[0]
    elif vague and mapping.get("tag") != [NONE]:
        slot["tag"], layout.maybe_tag = vague[0], True
    if SATELLITE[0] in slot:
        slot |= {name: places[0] for name, places in candidates(free, SIGNAL, mapping).items()}
    columns = [dissect(place, header, ()) for place, header in enumerate(free)]
    for name, named in claims(columns, (*PLACES, "sequence"), mapping).items():
        # Where a row has the tag's position too, the anchor's says so.
        named = [c for c in columns if c.stems[0] in (f"anchor{name}", f"{name}anchor")] or named
        if len(named) == 1 and not named[0].label:
            slot[name] = named[0].place


def _pseudoranges(sample: Sample) -> bool:
    low, high = _IN_ORBIT
    columns = (numbers for p, numbers in sample.numbers.items() if sample.time([p]) is None)
    return any(low < np.median(numbers) < high for numbers in columns)


def _are_anchors(distinct: set[str], sample: Sample, place: int, known: Sequence[str]) -> bool:
    if not min(3, len(known) or 3) <= len(distinct) <= max(2 * len(known), 16):
        return False
    if not known:
        return place not in sample.numbers and 2 * len(distinct) <= len(sample.rows)
    whole = [name for name in distinct if not re.search(r"[.,]\d*[1-9]", name)]
    rises = len(sample.rows) > 2 * len(distinct) and sample.time([place]) is not None
    return not rises and sum(resembles(name, known) for name in whole) > 0.7 * len(distinct)


def _apart(sample: Sample, places: list[int], count: int) -> list[int]:
    """Of more columns than anchors, leave out counters, and each that repeats the one before."""
    if len(places) > count:
        places = [place for place in places if sample.time([place]) is None]
    if len(places) > count:
        starts = [np.median(sample.numbers[place][:9]) for place in places]
        fresh = np.abs(np.diff(starts, prepend=0)) > 1e-3 * np.abs(starts)
        places = [place for place, new in zip(places, fresh, strict=True) if new]
    return places
