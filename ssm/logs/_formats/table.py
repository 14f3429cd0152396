"""Delimited tables of readings: long or wide, with a header or with names that the user gives."""

import re
from collections.abc import Iterator

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.columns import NONE, candidates, split_header
from ssm.logs._cells.table import SIGNAL, STAMP
from ssm.logs._cells.text import Text
from ssm.logs._formats import android, detections
from ssm.logs._layouts.arrange import LONG, PLACES, arrange
from ssm.logs._layouts.context import KINDS, SATELLITE, Context
from ssm.logs._layouts.header import (
    NUMERAL,
    Header,
    other_header,
    separator_for,
    split,
    usual_header,
    usual_layout,
)
from ssm.logs._layouts.layout import Layout
from ssm.logs._layouts.serial import split_stamp
from ssm.logs._layouts.words import claims, dissect
from ssm.logs._wording import listed, option

_MAYBE_TAG = (
    "id",
    "device",
    "deviceid",
    "target",
    "targetid",
    "robot",
    "robotid",
    "node",
    "nodeid",
    "src",
    "initiator",
)
_MONITOR = re.compile(r"\d\d:\d\d:\d\d\.\d+ -> |\[[^\]]*\d:\d\d[^\]]*\] ")


def _columns(context: Context) -> tuple[list[str], list[str]]:
    kind = context.options.kind
    required = ["t", "anchor", "value", *KINDS.get(kind or "", ())]
    return required, ["sigma"] if kind else ["sigma", "reference", *SATELLITE]


def usual(text: Text, context: Context) -> Header | LogError:
    """Find a long table whose columns have their usual names, or say why there is none."""
    header = usual_header(text, *_columns(context), context.options.columns)
    if isinstance(header, Header):
        _add_extras(header.layout, context)
    return header


def _add_extras(layout: Layout, context: Context) -> None:
    """Look among the unused columns for the tag, and for positions that may be the anchors'."""
    slot, mapping = layout.slots[0], context.options.columns
    free = ["" if i in slot.values() else header for i, header in enumerate(layout.headers)]
    vague = [i for i, header in enumerate(free) if split_header(header)[0] in _MAYBE_TAG]
    if tags := candidates(free, ["tag"], mapping).get("tag"):
        layout.doubt_between("tag", [free[place] for place in tags])
        slot["tag"] = tags[0]
    elif vague and mapping.get("tag") != [NONE]:
        slot["tag"], layout.maybe_tag = vague[0], True
    if SATELLITE[0] in slot:
        slot |= {name: places[0] for name, places in candidates(free, SIGNAL, mapping).items()}
    columns = [dissect(place, header, ()) for place, header in enumerate(free)]
    for name, named in claims(columns, PLACES, mapping).items():
        # Where a row has the tag's position too, the anchor's says so.
        named = [c for c in columns if c.stems[0] in (f"anchor{name}", f"{name}anchor")] or named
        if len(named) == 1 and not named[0].label:
            slot[name] = named[0].place


def _arranged(
    headers: list[str], rows: list[list[str]], context: Context, own: str | None
) -> Layout | None:
    if layout := android.layout(headers, rows, context):
        return layout
    layout = arrange(headers, context, own=own)
    if layout and (len(layout.slots) > 1 or layout.form == LONG or context.several):
        return layout
    return detections.layout(headers, rows, context)


def other(text: Text, context: Context, own: str | None) -> Header | None:
    """Find any other table. `own` is the anchor of rows that name none."""
    return other_header(text, lambda cells, rows: _arranged(cells, rows, context, own), ["value"])


def named(text: Text, context: Context, own: str | None) -> Header | LogError:
    """Read a table that has no header under the names that the user gave."""
    names = list(context.options.header)
    if (separator := separator_for(text, len(names))) is None:
        cause = f"--header (header=) names {len(names)} columns, and no line has that many"
        return refusal(text.name, None, cause, "Give each column a name, or _ to ignore it")
    required, optional = _columns(context)
    layout: Layout | None = usual_layout(names, required + optional, context.options.columns)
    if layout and set(required) <= set(layout.names):
        _add_extras(layout, context)
    elif not (
        layout := _arranged(names, [split(line, separator) for line in text.head], context, own)
    ):
        cause = f"--header (header=) names no readings among {listed(names)}"
        remedy = "Name the columns t, anchor and value, or name each as its anchor is named"
        return refusal(text.name, None, cause, remedy)
    return Header(0, separator, layout)


def unnamed(text: Text) -> LogError | None:
    """Explain a table of numbers with no header."""
    lines = [
        (n, line) for n, line in enumerate(text.head[:100], 1) if line.strip() and line[0] != "#"
    ]
    for separator in "\t;, " if lines else "":
        rows = [split(line, separator) for _, line in lines]
        width, numbers = len(rows[0]), sum(bool(NUMERAL.fullmatch(cell)) for cell in rows[0])
        if 2 * numbers >= width > 1 and 2 * sum(len(row) == width for row in rows) > len(rows):
            example = (
                ["t", "anchor", "value"]
                if width == 3
                else ["t", *(f"A{i}" for i in range(1, min(width, 9)))]
            )
            cause = f"this is a table of {width} columns with no header"
            remedy = (
                f"Name them, each anchor's after it, as in {option('header', ','.join(example))}"
            )
            return refusal(text.name, lines[0][0], cause, remedy)
    return None


def stamped(text: Text, context: Context, own: str | None) -> tuple[Text, Header] | None:
    """Find a table before whose lines a terminal put stamps. They become its first column."""
    lines = [line for line in text.head if line.strip()]
    if 2 * sum(bool(_MONITOR.match(line)) for line in lines) <= len(lines):
        return None
    plain = Text.of(text.name, (split_stamp(line)[1] for line in text.head))
    header = named(plain, context, own) if context.options.header else other(plain, context, own)
    if not isinstance(header, Header):
        return None
    layout, separator = header.layout, header.separator
    layout.headers = [STAMP, *layout.headers]
    for slot in layout.slots:
        slot |= {name: place + 1 for name, place in slot.items() if isinstance(place, int)}
        slot.setdefault("t", 0)

    def blocks() -> Iterator[list[str]]:
        for block in text.blocks():
            yield type(block)(
                f'"{time}"{separator}{rest}' for time, rest in map(split_stamp, block)
            )

    return Text(text.name, blocks()), header
