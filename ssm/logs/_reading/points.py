"""Tables of points, as the anchors and the truth are: in lengths, or in degrees."""

from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import LogError
from ssm.logs._cells.columns import candidates
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.table import Chunk
from ssm.logs._cells.text import Text
from ssm.logs._layouts.header import Header, other_header, usual_header
from ssm.logs._layouts.layout import Layout, complete_times
from ssm.logs._layouts.words import claims, dissect, times_among
from ssm.logs._reading.rows import Arrays

DEGREES = ("latitude", "longitude")


def axes_among(names: Collection[str]) -> list[str]:
    """Return which of a table's columns make a point."""
    if "x" in names and "y" in names:
        return [axis for axis in "xyz" if axis in names]
    if not set(DEGREES) <= set(names):
        return []
    return [*DEGREES, *[axis for axis in ("z", "depth") if axis in names][:1]]


def parse_axes(numbers: Numbers, chunk: Chunk, axes: Sequence[str]) -> Arrays:
    """Return the coordinates of a chunk's rows, in metres or degrees."""
    return {a: (numbers.degrees if a in DEGREES else numbers.metres)(chunk, a) for a in axes}


def stacked(rows: Arrays, axes: Sequence[str]) -> NDArray[np.float64]:
    """Return the points of these rows, with a depth as a height."""
    return np.column_stack([-rows[a] if a == "depth" else rows[a] for a in axes if a in rows])


def points_header(text: Text, key: str, mapping: dict[str, list[str]]) -> Header | LogError:
    """Find the header of a table with a point for each "id", or for each "t"."""
    header = usual_header(text, [key, "x", "y"], ["z"], mapping)
    if isinstance(header, Header):
        slot = header.layout.slots[0]
        free = ["" if i in slot.values() else h for i, h in enumerate(header.layout.headers)]
        if key == "t" and (tags := candidates(free, ["tag"], mapping).get("tag")):
            slot["tag"] = tags[0]
        return header

    def arrange(headers: list[str], rows: list[list[str]]) -> Layout | None:
        columns = [
            c
            for each in enumerate(headers)
            if not (c := dissect(*each, ())).label or "84" in c.header
        ]
        tags = ["tag"] if key == "t" else []
        found = claims(columns, [key, *tags, "x", "y", "z", *DEGREES, "depth"], mapping)
        found[key] = found.get(key) or (times_among(columns, None) if key == "t" else [])
        if key == "id" and not found[key] and not headers[0].strip():  # A DataFrame's index.
            found[key] = columns[:1]
        if not (found[key] and (axes := axes_among(found))):
            return None
        names = [key, *axes, *(tag for tag in tags if tag in found)]
        layout = Layout(form="", headers=headers, slots=[{n: found[n][0].place for n in names}])
        for name in names:
            layout.doubt_between(name, [column.header for column in found[name]])
            layout.units[name] = found[name][0].unit
        return complete_times(layout)

    return other_header(text, arrange, ["x", "latitude"]) or header
