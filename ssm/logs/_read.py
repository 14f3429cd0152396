"""Reading a log together with its anchors."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeAlias, Union, Unpack

import attrs
import numpy as np

from ssm.core.errors import LogError, refusal
from ssm.core.support.files import Source
from ssm.logs._cells.columns import Columns
from ssm.logs._cells.ids import exact, natural, ways
from ssm.logs._cells.table import Table
from ssm.logs._layouts.options import Keywords, Options
from ssm.logs._log import Log
from ssm.logs._progress import progress_bar
from ssm.logs._reading import counters, merge
from ssm.logs._reading.account import account
from ssm.logs._reading.anchors import survey_in_rows
from ssm.logs._reading.assemble import assemble
from ssm.logs._reading.opened import Opened
from ssm.logs._reading.readings import NO_TAGS
from ssm.logs._reading.rows import Arrays, groups
from ssm.logs._wording import WARNING, listed, option, shown

if TYPE_CHECKING:
    import pandas as pd

Readable: TypeAlias = Union[Source, "pd.DataFrame"]


def read_log(
    source: Readable | Sequence[Readable],
    anchors: Readable | None = None,
    *,
    kind: str | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool = False,
    header: str | Sequence[str] | None = None,
    rate: float | None = None,
    unit: str | None = None,
    anchors_unit: str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    speed: float | None = None,
    tag: str | None = None,
    topic: str | Sequence[str] | None = None,
    sheet: str | None = None,
    anchors_header: str | Sequence[str] | None = None,
    satellite_frame: str | None = None,
) -> Log:
    """Read one tag's readings, and the positions of its anchors.

    Parameters
    ----------
    source : path, "-", open file or DataFrame, or a list of them
        A table, a workbook, a device's serial output, JSON or a ROS bag. "-" is standard input.
        Several files make one log.
    anchors : path, "-", open file or DataFrame, optional
        A table, workbook, YAML or JSON of names and positions. By default, the positions in the
        log, or anchors.csv beside it.
    kind : {"tdoa", "range", "toa", "pseudorange"}, optional
        By default, inferred from the columns and the readings.
    columns : mapping, optional
        From our names to a header, or to several where files differ: ``{"t": "Zeit"}``. The
        header "-" says that no column has that meaning.
    encoding : str, optional
        The code page of files that are not UTF-8 or UTF-16. By default Windows-1252, with a note.
    decimal : {".", ","}, optional
        The decimal mark of files whose numbers leave it open, as "1,234" does.
    progress : bool
        Show progress on standard error, if the work takes a while.
    header : str or sequence of str, optional
        The names of the columns of a table that has no header, as in "t,tag,A1,A2,A3".
    rate : float, optional
        How many lines, rows or records come in a second, if the log has no times.
    unit, anchors_unit, time_unit : str, optional
        Of the readings, the anchors and the times, as in "mm" or "ms". By default what the file
        states, or else metres and seconds.
    day_first : bool, optional
        Whether 01/03/2024 is in March, if the file leaves it open.
    speed : float, optional
        The signal's speed in m/s, if the readings are times.
    tag : str, optional
        Which tag to read, if there are several. `read_tags` reads them all.
    topic : str or sequence of str, optional
        Which topics of a bag to read, if several hold readings.
    sheet : str, optional
        Which sheet of a workbook to read, if several hold readings.
    anchors_header : str or sequence of str, optional
        As `header`, for the anchors: "id,x,y,z".
    satellite_frame : {"transmission", "reception"}, optional
        When the Earth's frame of the satellites' positions is taken. By default at transmission,
        as orbits give them. Say "reception" if they were already turned with the Earth.

    Raises
    ------
    LogError
        If a file is unreadable, wrong, ambiguous or beyond the limits, or has several tags.
    """
    options = Options(
        kind=kind,
        columns=columns,
        encoding=encoding,
        decimal=decimal,
        header=header,
        rate=rate,
        unit=unit,
        anchors_unit=anchors_unit,
        time_unit=time_unit,
        day_first=day_first,
        speed=speed,
        tag=tag,
        topic=topic,
        sheet=sheet,
        anchors_header=anchors_header,
        satellite_frame=satellite_frame,
    )
    return next(iter(_read(Opened(source, anchors, options), progress, alone=True).values()))


def read_tags(
    source: Readable | Sequence[Readable],
    anchors: Readable | None = None,
    *,
    progress: bool = False,
    **options: Unpack[Keywords],
) -> dict[str, Log]:
    """Read a `Log` for each tag, by name, on one clock. The arguments are those of `read_log`.

    A log that names no tags gives one `Log`, under "". Each one's `skipped` includes the rows that
    were left out before their tag was known.
    """
    return _read(Opened(source, anchors, Options(**options)), progress, alone=False)


def _read(opened: Opened, progress: bool, *, alone: bool) -> dict[str, Log]:
    parts = []
    with progress_bar("Reading", "rows", progress) as bar:
        for source in opened.sources:
            with ExitStack() as stack:
                for reader in opened.open(source, stack):
                    parts.append(rows := reader.read(bar.update))
                    counters.mend(reader.table, reader.stamps, rows)
    readers, survey, names = opened.readers, opened.survey, list(opened.names.codes)
    if survey:
        if not (counted := survey.counted_as(names, opened.context.notes)):
            raise survey.unnamed(names)
        survey = counted
        names = merge.surveyed(readers, parts, names, survey)
    rows, table = merge.merged(readers, parts), readers[0].table
    parts.clear()
    if len(readers) > 1:
        others = f"{len(readers) - 1} more" if len(readers) > 2 else readers[1].table.source
        table = attrs.evolve(table, source=f"{table.source} and {others}")
    if readers[0].axes:
        survey = survey_in_rows(table, rows, names)
    clock = readers[0].stamps.clock(rows["t"])
    tags = _by_tag(table, rows, opened, alone)
    readers[0].tagged = "" not in tags

    logs: dict[str, Log] = {}
    options, lost, skipped = opened.options, [], sum(reader.skipped for reader in readers)
    # The tag with the most rows goes first, and settles the kind.
    for tag in sorted(tags, key=lambda tag: -len(tags[tag]["t"])):
        own = attrs.evolve(table, notes=list(dict.fromkeys(table.notes)))
        try:
            log = assemble(own, tags.pop(tag), names, survey, clock, options)
        except LogError as error:
            if not logs:
                raise
            lost.append(f"{WARNING}tag {shown(tag)} was left out. {error}")
            continue
        options = attrs.evolve(options, kind=log.kind)
        said = _skipped(opened, skipped + log.skipped)
        logs[tag] = attrs.evolve(
            log,
            tag=tag or None,
            skipped=skipped + log.skipped,
            account=account(readers[0], options, survey, said, log.satellite_frame),
            files=(*opened.files, *([survey.source] if survey else [])),
        )
    return {
        tag: attrs.evolve(logs[tag], notes=(*logs[tag].notes, *lost))
        for tag in sorted(logs, key=natural)
    }


def _skipped(opened: Opened, count: int) -> str:
    tables = [reader.table for reader in opened.readers if reader.table.strays.count]
    strays = sum(table.strays.count for table in tables)
    said = [f"{count - strays:,} empty or marked as no reading"] if count > strays else []
    if tables:
        place = tables[0].place
        said.append(f"{strays:,} stray or damaged, first on {place} {tables[0].strays.first}")
    return "; ".join(said) or "nothing"


def _by_tag(table: Table, rows: Arrays, opened: Opened, alone: bool) -> dict[str, Arrays]:
    if "tag" not in rows or not merge.names_tags(table, rows):
        if opened.options.tag is not None:
            raise table.error(None, "most rows name no tag", "Leave out --tag (tag=)")
        return {"": rows}
    names = list(opened.tags.codes)
    found = {
        names[rows["tag"][some[0]]]: some
        for some in groups(rows["tag"])
        if rows["tag"][some[0]] >= 0
    }
    every = listed(sorted(found, key=natural))
    if (wanted := opened.options.tag) is not None:
        alike = {way[wanted] for rank in ways([wanted], found) for way in rank if way}
        if not (tag := exact(wanted, found) or (len(alike) == 1 and alike.pop())):
            cause = f"there is no tag {shown(wanted)}; the log has {every}"
            raise refusal(table.source, None, cause, "Correct --tag (tag=)")
        found = {tag: found[tag]}
    if alone and len(found) > 1:
        cause = f"the log has {len(found)} tags under {shown(table.titles['tag'])}: {every}"
        remedy = (
            f"Choose one, as in {option('tag', min(found, key=natural))}, or read each with "
            f"read_tags. If these are not tags, give {NO_TAGS}"
        )
        raise refusal(table.source, None, cause, remedy)
    return {tag: {name: np.take(rows[name], some) for name in rows} for tag, some in found.items()}
