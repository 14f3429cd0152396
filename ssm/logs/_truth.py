"""Reading the true positions against which a track is scored."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.support.values import Value
from ssm.logs._cells.columns import Columns
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.table import Table
from ssm.logs._earth import to_metres
from ssm.logs._layouts.options import Options
from ssm.logs._log import Log
from ssm.logs._read import Readable
from ssm.logs._reading.opened import TRUTH_COLUMNS, check_mapping
from ssm.logs._reading.points import TRUTH, axes_among, parse_axes, stacked
from ssm.logs._reading.rows import (
    complete_rows,
    sort_rows,
    strays_note,
)
from ssm.logs._side import Side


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
    tag : str or None
        Whose positions these are, if the file says.
    """

    times: NDArray[np.float64]
    positions: NDArray[np.float64]
    skipped: int = 0
    notes: tuple[str, ...] = ()
    tag: str | None = None


def read_truth(
    source: Readable,
    log: Log,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    topic: str | None = None,
    sheet: str | None = None,
    unit: str | None = None,
    header: str | Sequence[str] | None = None,
    rate: float | None = None,
    offset: float = 0.0,
) -> Truth:
    """Read true positions, and put them on the clock of `log`.

    Parameters
    ----------
    source : path, "-", open file or DataFrame
        Any form that a log may have, or TUM, with ``t``, ``x``, ``y`` and perhaps ``z``; or, if the
        log is on the Earth, ``latitude`` and ``longitude``. With a ``tag``, the rows of the log's.
    log : Log
        The log that the truth belongs to.
    columns, encoding, decimal, time_unit, day_first, topic, sheet, unit, header
        As for `read_log`.
    rate : float, optional
        Rows a second, if the file has no times. The first is then at the start of the log.
    offset : float
        Seconds to add to the file's times, to put them on the log's clock.

    Raises
    ------
    LogError
        If the file is unreadable, wrong or ambiguous, or does not overlap the log in time.
    """
    options = Options(
        columns=columns,
        encoding=encoding,
        decimal=decimal,
        time_unit=time_unit,
        day_first=day_first,
        topic=topic,
        sheet=sheet,
        unit=unit,
        header=header,
        rate=rate,
        offset=offset,
    )
    with Side(source, TRUTH, log, options) as side:
        table, axes = side.table, axes_among(side.table.titles)
        check_mapping(table, options.columns, [*table.headers, *log._headers], TRUTH_COLUMNS)
        table.given = dict.fromkeys(axes, options.unit) if options.unit else {}
        numbers = Numbers(table, decimal)
        rows = side.rows(lambda chunk: parse_axes(numbers, chunk, axes), axes)
    gaps = {axis: np.isnan(rows[axis]) for axis in axes}
    rows, skipped = complete_rows(table, rows, gaps, ["z", "depth"])
    rows, untimed = side.timed(rows, unit=options.time_unit)
    rows = {"t": rows["t"]} | rows
    sort_rows(rows)
    return Truth(
        times=log.clock.seconds(rows["t"]),
        positions=_in_metres(table, stacked(rows, axes), log),
        skipped=skipped + untimed,
        notes=tuple(dict.fromkeys(table.notes + strays_note(table))),
        tag=side.tag,
    )


def _in_metres(table: Table, points: NDArray[np.float64], log: Log) -> NDArray[np.float64]:
    if "latitude" not in table.titles:
        return points
    if log.origin is None and (log.kind != "pseudorange" or points.shape[1] < 3):
        cause = "the truth is in degrees"
        if log.kind == "pseudorange":
            raise table.error(table.line, f"{cause}, with no height", "Add a column 'altitude'")
        raise table.error(table.line, f"{cause}, and the anchors are not", "Give both the same way")
    return to_metres(points, log.origin)
