"""A log's rows as arrays, checked against the limits and put in one order."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import LogClock
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.stamps import NO_TIME, Stamps
from ssm.logs._limits import MAX_ANCHORS, MAX_EPOCH_ROWS, MAX_PAIRS
from ssm.logs._reading.anchors import NO_NAME, Names, Survey, natural
from ssm.logs._reading.rows import Arrays, complete_rows, joined, sort_rows
from ssm.logs._reading.table import NAME_COLUMNS, Table
from ssm.logs._wording import WARNING, shown

SATELLITE = ("sat_x", "sat_y", "sat_z")
_READINGS = ("anchor", "reference", "value", "sigma", *SATELLITE)  # In the order of sorting.


def read_rows(
    table: Table,
    optional: list[str],
    survey: Survey | None,
    decimal: str | None,
    progress: Callable[[int], object],
) -> tuple[Arrays, tuple[str, ...], LogClock, int]:
    """Return complete rows in order, the names they index, their clock, and a count skipped."""
    numbers = Numbers(table, decimal)
    stamps, names = Stamps(table, numbers), Names(table, survey)
    wanted = [name for name in _READINGS if name in table.titles]
    pairs: set[int] = set()
    parts = []
    for chunk in table.chunks():
        part: Arrays = {"t": stamps.parse(chunk)}
        for name in wanted:
            parse = names.parse if name in NAME_COLUMNS else numbers.metres
            part[name] = parse(chunk, name)
        part["line"] = chunk.lines
        if "reference" in part:
            _check_pairs(table, part, pairs, list(names.codes))
        # Checked again once the whole log is sorted; this is to refuse at once.
        timed = np.flatnonzero((part["t"] != NO_TIME) & ~np.isnan(part["value"]))
        timed = timed[np.argsort(part["t"][timed], kind="stable")]
        _check_epochs(table, part["t"][timed], chunk.lines[timed])
        parts.append(part)
        progress(len(chunk.lines))
    rows = joined(table, parts)

    gaps = {"t": rows["t"] == NO_TIME}
    for name in wanted:
        gaps[name] = rows[name] == NO_NAME if name in NAME_COLUMNS else np.isnan(rows[name])
    rows, skipped = complete_rows(table, rows, gaps, optional)
    used = renumber(rows, list(names.codes))
    sort_rows(rows)
    _drop_copies(table, rows)
    _check_epochs(table, rows["t"], rows["line"])
    return rows, used, stamps.clock(rows["t"]), skipped


def _drop_copies(table: Table, rows: Arrays) -> None:
    """Keep one of each run of equal rows, and tell of readings that contradict each other."""

    def repeats(*names: str) -> NDArray[np.bool_]:
        same = [rows[name][1:] == rows[name][:-1] for name in names if name in rows]
        return np.append(False, np.logical_and.reduce(same))

    if (copies := repeats("t", *_READINGS)).any():
        table.notes.append(f"Rows left out as exact copies of another: {copies.sum():,}.")
        for name, column in rows.items():
            rows[name] = column[~copies]
    if (rivals := repeats("t", *NAME_COLUMNS)).mean() > 0.1:
        table.notes.append(
            f"{WARNING}{rivals.mean():.0%} of the rows give an anchor a second reading at one "
            f"time, as on line {rows['line'][rivals.argmax()]}. If the log has several tags, "
            "split it; if its times are rounded, export all their digits."
        )


def _check_pairs(table: Table, part: Arrays, seen: set[int], names: list[str]) -> None:
    given = (part["anchor"] != NO_NAME) & (part["reference"] != NO_NAME) & ~np.isnan(part["value"])
    anchor, reference, lines = (part[name][given] for name in ("anchor", "reference", "line"))
    if (same := anchor == reference).any():
        cause = f"anchor {shown(names[anchor[same.argmax()]])} is paired with itself"
        raise table.error(lines[same.argmax()], cause, "Correct the reference, or delete the row")
    pairs, firsts = np.unique(anchor.astype(np.int64) * MAX_ANCHORS + reference, return_index=True)
    for first, pair in sorted(zip(firsts.tolist(), pairs.tolist(), strict=True)):
        seen.add(pair)
        if len(seen) > MAX_PAIRS:
            cause = f"there are more distinct pairs of anchors than the limit of {MAX_PAIRS}"
            raise table.error(lines[first], cause, "Use fewer references, or split the log")


def _check_epochs(table: Table, times: NDArray[np.int64], lines: NDArray[np.int64]) -> None:
    if (crowded := times[MAX_EPOCH_ROWS:] == times[:-MAX_EPOCH_ROWS]).any():
        line = np.sort(lines[times == times[crowded.argmax()]])[MAX_EPOCH_ROWS]
        cause = f"more rows share this time stamp than the limit of {MAX_EPOCH_ROWS} in an epoch"
        raise table.error(line, cause, "Export the times with all their digits, one tag a log")


def renumber(rows: Arrays, names: list[str]) -> tuple[str, ...]:
    """Number the names in use in their natural order, and return them."""
    columns = [name for name in NAME_COLUMNS if name in rows]
    counts = np.sum([np.bincount(rows[name], minlength=len(names)) for name in columns], axis=0)
    used = sorted(np.flatnonzero(counts).tolist(), key=lambda code: natural(names[code]))
    ranks = np.zeros(len(names), dtype=np.intp)
    ranks[used] = np.arange(len(used))
    for name in columns:
        rows[name] = ranks[rows[name]]
    return tuple(names[code] for code in used)
