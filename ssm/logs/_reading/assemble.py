"""One tag's rows as a `Log`: sorted, rid of copies and marks, and checked as a whole."""

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import LogClock
from ssm.logs._cells.table import NAME_COLUMNS, SIGNAL, Table
from ssm.logs._layouts.options import FRAMES, SATELLITE, Options
from ssm.logs._limits import MAX_PAIRS
from ssm.logs._log import Log
from ssm.logs._reading.anchors import Survey
from ssm.logs._reading.marks import marked, told
from ssm.logs._reading.names import renumber
from ssm.logs._reading.pings import into_pings
from ssm.logs._reading.plausible import always_negative, check_scale, range_or_toa, span_of
from ssm.logs._reading.readings import READINGS, check_epochs
from ssm.logs._reading.rows import Arrays, channels, sort_rows, without
from ssm.logs._wording import WARNING, column_option, listed, shown


def ordered(rows: Arrays) -> Arrays:
    """Return the columns that a `Log` keeps, sorted."""
    rows = {name: rows[name] for name in ("t", *READINGS, "line", *SIGNAL) if name in rows}
    sort_rows(rows)
    return rows


def log_of(
    rows: Arrays, names: tuple[str, ...], survey: Survey | None, clock: LogClock, table: Table
) -> Log:
    """Return sorted rows as a `Log` of no kind yet."""
    return Log(
        kind="",
        times=clock.seconds(rows["t"]),
        anchor=rows["anchor"],
        reference=rows.get("reference"),
        values=rows["value"],
        sigmas=rows.get("sigma"),
        transmitters=np.column_stack([rows[n] for n in SATELLITE]) if survey is None else None,
        names=names,
        positions=None if survey is None else survey.of(names),
        skipped=0,
        notes=tuple(table.notes),
        source=table.source,
        lines=rows["line"],
        clock=clock,
        origin=survey.origin if survey else None,
        cn0=rows.get("cn0"),
        systems=rows.get("system"),
        satellite_frame=table.frame or FRAMES[0],
        headers=(*table.headers, *(survey.headers if survey else ())),
    )


def assemble(
    table: Table,
    rows: Arrays,
    spelt: list[str],
    survey: Survey | None,
    clock: LogClock,
    options: Options,
) -> Log:
    """Return the log of one tag, whose `skipped` counts only what was left out here."""
    names, kind, skipped = renumber(rows, spelt), options.kind or table.kind, 0
    _check_pairs(table, rows, names)
    rows = ordered(rows)
    _drop_copies(table, rows)
    doubt_rivals(table, rows)
    positions = None if survey is None else survey.of(names)
    span = np.inf if positions is None else span_of(positions)
    if "value" not in rows and options.speed:
        rows, skipped = into_pings(table, rows, span, options.speed)
        rows, marks = ordered(rows), np.zeros(len(rows["t"]), dtype=bool)
        if skipped:
            table.notes.append(f"Detections left out as echoes of a ping: {skipped:,}.")
    else:
        marks = marked(rows, span, signed=True)
    if kind is None:
        if positions is None:
            kind, reason = "pseudorange", "it has satellite positions"
        elif "reference" in rows:
            kind, reason = "tdoa", "it has a reference column"
        else:
            kind, reason = range_or_toa(table, without(rows, marks), positions)
        table.notes.append(f"The log was read as {kind}: {reason}. --kind (kind=) overrides this.")
    if kind in ("range", "pseudorange"):
        marks |= marked(rows, span, signed=False)
    if marks.any():
        table.notes += told(table, rows, marks, names)
        rows, skipped = without(rows, marks), skipped + int(marks.sum())
        names = renumber(rows, names)
    check_epochs(table, rows["t"], rows["line"])
    if kind == "range" and len(broken := always_negative(rows)):
        table.notes.append(
            f"{WARNING}the ranges to {listed([names[i] for i in broken])} are nearly always "
            "negative, which no distance is. Check the antenna delay and the sign."
        )
    if survey is not None:
        check_scale(table, rows, survey.of(names))
    return attrs.evolve(log_of(rows, names, survey, clock, table), kind=kind, skipped=skipped)


def _repeats(rows: Arrays, *names: str) -> NDArray[np.bool_]:
    same = [rows[name][1:] == rows[name][:-1] for name in names if name in rows]
    return np.append(False, np.logical_and.reduce(same))


def _drop_copies(table: Table, rows: Arrays) -> None:
    """Keep one of each run of equal rows."""
    if (copies := _repeats(rows, "t", *READINGS)).any():
        table.notes.append(f"Rows left out as exact copies of another: {copies.sum():,}.")
        for name, column in rows.items():
            rows[name] = column[~copies]


def doubt_rivals(table: Table, rows: Arrays) -> None:
    """Tell of readings, among sorted rows, that contradict each other."""
    rivals = _repeats(rows, "t", *NAME_COLUMNS) & ~_repeats(rows, "t", *READINGS)
    if rivals.mean() > 0.1:
        table.notes.append(
            f"{WARNING}{rivals.mean():.0%} of the rows give an anchor a second reading at one "
            f"time, as on {table.place} {rows['line'][rivals.argmax()]}. If the log has several "
            f"tags, name their column with {column_option('tag')}; if its times are rounded, "
            "export all their digits."
        )


def _check_pairs(table: Table, rows: Arrays, names: tuple[str, ...]) -> None:
    if "reference" not in rows:
        return
    if (same := rows["anchor"] == rows["reference"]).any():
        cause = f"anchor {shown(names[rows['anchor'][same.argmax()]])} is paired with itself"
        remedy = "Correct the reference, or delete the row"
        raise table.error(rows["line"][same.argmax()], cause, remedy)
    if len(names) ** 2 > MAX_PAIRS:
        firsts = np.sort(np.unique(channels(rows), return_index=True)[1])
        if len(firsts) > MAX_PAIRS:
            cause = f"there are more distinct pairs of anchors than the limit of {MAX_PAIRS}"
            remedy = "Use fewer references, or split the log"
            raise table.error(rows["line"][firsts[MAX_PAIRS]], cause, remedy)
