"""Delimited tables: under a header or the user's names, perhaps after a terminal's stamps."""

import re
from collections.abc import Iterator, Sequence

from ssm.core.errors import LogError, refusal
from ssm.logs._cells.columns import NONE
from ssm.logs._cells.table import STAMP
from ssm.logs._cells.text import Text
from ssm.logs._layouts.header import Header, other_header, separator_for, split
from ssm.logs._layouts.sample import Sample, sample_of
from ssm.logs._layouts.schema import Context
from ssm.logs._layouts.serial import split_stamp
from ssm.logs._wording import column_option, listed, option, shown

_MONITOR = re.compile(r"\d\d:\d\d:\d\d\.\d+ -> |\[[^\]]*\d:\d\d[^\]]*\] ")
_TELLING = 12
"""The rows that it takes to say that a table holds nothing of use."""


def titled(text: Text, context: Context) -> Header | None:
    """Find a table under a header of its own."""
    schema = context.schema
    return other_header(
        text, lambda cells, rows: schema.arrange(cells, rows, context), schema.numeric
    )


def named(text: Text, context: Context) -> Header | LogError:
    """Read a table under the names that the user gave."""
    names, flag = list(context.options.header), f"--{context.schema.prefix}header (header=)"
    if (separator := separator_for(text, len(names))) is None:
        cause = f"{flag} names {len(names)} columns, and no line has that many"
        return refusal(text.name, None, cause, "Give each column a name, or _ to ignore it")
    rows = [split(line, separator) for line in text.head]
    if not (layout := context.schema.named(names, rows, context)):
        cause, remedy = context.schema.lack(names, context)
        return refusal(text.name, None, f"{flag} has {cause}", remedy)
    if context.live or not (sample := sample_of(text, context.known(), len(names))):
        return Header(0, separator, layout)
    for place in layout.places("t") if sample.width == len(names) else ():
        if sample.wanders(place) and "value" in layout.names and len(layout.slots) > 1:
            cause = f"{flag} takes column {place + 1} for the time, but it rises and falls"
            return refusal(
                text.name, sample.line, cause, _advice(sample, text, context) or _NO_TIME
            )
    # Names that are given for a table with a header replace that header.
    replaces = sample.titles and sample.width == len(names) and not sample.others
    return Header(sample.line if replaces else 0, separator, layout, sample.others)


_NO_TIME = f"Name it otherwise, and give the lines a second, as in {option('rate', 10)}"


def stamped(text: Text, context: Context) -> tuple[Text, Header] | None:
    """Find a table before whose lines a terminal put stamps. They become its first column."""
    lines = [line for line in text.head if line.strip()]
    if 2 * sum(bool(_MONITOR.match(line)) for line in lines) <= len(lines):
        return None
    plain = Text.of(text.name, (split_stamp(line)[1] for line in text.head))
    header = named(plain, context) if context.options.header else titled(plain, context)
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


def untitled(text: Text, context: Context) -> Header | LogError | None:
    """Read a table with no header if it is of a standard form. Otherwise say what to give."""
    schema, lines = context.schema, [line for line in text.head if line.strip()]
    if clocked := 2 * sum(bool(_MONITOR.match(line)) for line in lines) > len(lines):
        text = Text.of(text.name, (split_stamp(line)[1] for line in text.head))
    if not (sample := sample_of(text, context.known())):
        return None
    if not (sample.titles or context.options.header) and (names := schema.standard(sample)):
        context.notes.append(f"{text.name} has no header, and was read as {', '.join(names)}.")
        return named(text, context.given(header=names))
    cause = f"this is a table of {sample.width} columns with no header"
    if sample.titles:
        cause = schema.lack(sample.titles, context)[0]
    cause += f"; its first row is {listed(sample.rows[0])}"
    if not (remedy := _advice(sample, text, context, clocked)):
        few = sample.titles and len(sample.rows) < _TELLING
        remedy = schema.lack(sample.titles or (), context)[1] if few else schema.hopeless(sample)
    return refusal(text.name, sample.line, cause, remedy)


def _advice(sample: Sample, text: Text, context: Context, clocked: bool = False) -> str | None:
    """Return the flags that the cells suggest, if the table can be read with them."""
    schema, titles = context.schema, sample.titles
    names = schema.guess(sample, context)
    if not (layout := schema.named(names, sample.rows, context.given(columns={}))):
        return None
    flags = [schema.header_option(names)]
    if titles and len(layout.slots) == 1 and len(set(titles)) == len(titles) and not sample.others:
        mapping = {n: [title] for n, title in zip(names, titles, strict=True) if n in layout.names}
        if _reads(text, context.given(columns=mapping, header=None), names):
            for name in list(mapping):  # Ask only for those that it cannot do without.
                fewer = {other: each for other, each in mapping.items() if other != name}
                if _reads(text, context.given(columns=fewer, header=None), names):
                    mapping = fewer
            flags = [column_option(name, title) for name, (title,) in mapping.items()] or flags
    what = f"If its columns are {', '.join(names)}, give {' and '.join(flags)}"
    if flags == [schema.header_option(names)]:
        what = f"Name its columns, with _ for any to ignore. They seem to be {flags[0]}"
    if "t" in names or "id" in names or clocked or context.live or context.options.rate:
        return what
    return f"{what}. Also give the lines a second, as in {option('rate', 10, schema.prefix)}"


def _reads(text: Text, context: Context, names: Sequence[str]) -> bool:
    """Say whether each column gets the meaning that `names` gives it."""
    usual = context.schema.usual(text, context)
    header = usual if isinstance(usual, Header) else titled(text, context)
    if not header or header.layout.doubt or len(header.layout.headers) < len(names):
        return False
    return all(header.layout.places(n) == [i] for i, n in enumerate(names) if n != "_")


def timed(text: Text, header: Header, context: Context) -> Header | LogError:
    """Refuse a header with no time, if a column that it leaves looks like one."""
    layout, options = header.layout, context.options
    if {"t", "id"} & set(layout.names) or options.rate or options.columns.get("t") == [NONE]:
        return header
    sample = None if context.live else sample_of(text, context.known(), len(layout.headers))
    used = {place for name in layout.names for place in layout.places(name)}
    if not sample or (place := sample.time(set(range(sample.width)) - used)) is None:
        return header
    if place >= len(layout.headers) or not (title := layout.headers[place].strip("_ ")):
        return header
    remedy = f"If it is, give {column_option('t', title)}; if not, give the lines a second, as in "
    remedy += option("rate", 10, context.schema.prefix)
    cause = (
        f"no column for 't' among {listed(layout.headers)}, though {shown(title)} may be the time"
    )
    return refusal(text.name, header.line or None, cause, remedy)
