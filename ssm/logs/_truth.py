"""Reading the true positions against which a track is scored."""

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.support.files import Source
from ssm.core.support.values import Value
from ssm.logs._cells.clock import LogClock
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.stamps import NO_TIME, Stamps
from ssm.logs._log import TRUTH_COLUMNS, Log, check_mapping
from ssm.logs._reading.columns import Columns, checked
from ssm.logs._reading.rows import Arrays, complete_rows, joined, sort_rows
from ssm.logs._reading.table import open_table


@attrs.frozen(slots=False, kw_only=True, eq=False)
class Truth(Value):
    """Where the target really was.

    Attributes
    ----------
    times : ndarray, shape (rows,)
        Seconds on the log's clock, sorted.
    positions : ndarray, shape (rows, 2 or 3)
        Metres.
    skipped : int
        Rows left out because a cell was empty or NaN.
    notes : tuple of str
        What was assumed.
    """

    times: NDArray[np.float64]
    positions: NDArray[np.float64]
    skipped: int = 0
    notes: tuple[str, ...] = ()


def read_truth(
    source: Source,
    log: Log,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Truth:
    """Read true positions, and put them on the clock of `log`.

    Parameters
    ----------
    source : path, "-" or open file
        A table with the columns ``t``, ``x``, ``y`` and perhaps ``z``.
    log : Log
        The log that the truth belongs to.
    columns, encoding, decimal
        As for `read_log`.

    Raises
    ------
    LogError
        If the file is unreadable, wrong or ambiguous, or does not overlap the log in time.
    """
    mapping = checked(columns)
    notes: list[str] = []
    with open_table(source, ["t", "x", "y"], ["z"], mapping, encoding, notes) as table:
        check_mapping(table, mapping, [*table.header.cells, *log._headers], list(TRUTH_COLUMNS))
        numbers, axes = Numbers(table, decimal), [axis for axis in "xyz" if axis in table.titles]
        stamps = Stamps(table, numbers)
        parts: list[Arrays] = [
            {"t": stamps.parse(chunk), "line": chunk.lines}
            | {axis: numbers.metres(chunk, axis) for axis in axes}
            for chunk in table.chunks()
        ]
    rows = joined(table, parts)
    gaps = {"t": rows["t"] == NO_TIME} | {axis: np.isnan(rows[axis]) for axis in axes}
    rows, skipped = complete_rows(table, rows, gaps, ["z"])
    sort_rows(rows)

    nanoseconds, line = rows["t"], rows["line"][0]
    own, times = stamps.clock(nanoseconds), log.clock.seconds(nanoseconds)
    if _is_local(own) != _is_local(log.clock):
        local = "truth" if _is_local(own) else "log"
        cause = f"only the {local} has dates without a time zone, so the two cannot be aligned"
        raise table.error(line, cause, "Write the times of both files the same way")
    if times[-1] < log.times[0] or times[0] > log.times[-1]:
        ours = " to ".join(own.stamps(own.seconds(nanoseconds[[0, -1]])))
        theirs = " to ".join(log.clock.stamps(log.times[[0, -1]]))
        cause = f"the truth, from {ours}, does not overlap {log.source}, from {theirs}"
        raise table.error(line, cause, "Give both files the same clock, time zone and unit")
    positions = np.column_stack([rows[axis] for axis in axes if axis in rows])
    return Truth(times=times, positions=positions, skipped=skipped, notes=tuple(notes))


def _is_local(clock: LogClock) -> bool:
    return clock.separator is not None and not clock.zone
