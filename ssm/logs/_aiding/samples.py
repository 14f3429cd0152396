"""From a file of aiding to the samples of its two instruments, in the units of the file."""

from typing import Any

import numpy as np

from ssm.logs._aiding.kinds import Kind
from ssm.logs._aiding.schema import SECOND_TIME, Aiding, given_units
from ssm.logs._aiding.units import Series, strip_units
from ssm.logs._cells.numbers import Numbers
from ssm.logs._cells.table import Chunk, Table
from ssm.logs._layouts.options import Options
from ssm.logs._log import Log
from ssm.logs._reading.counters import spread
from ssm.logs._reading.rows import Arrays, complete_rows, strays_note, without
from ssm.logs._side import Side
from ssm.logs._wording import WARNING

_LARGEST = 1e12
_COARSE = 0.02  # Seconds between stamps, beyond which rows that share one are not averaged.


def samples(
    source: Any, schema: Aiding, log: Log, options: Options
) -> tuple[Table, Series, Series]:
    """Return a file's table, and what its two instruments read at the same rising times."""
    kind = schema.kind
    with Side(source, schema, log, options) as side:
        table = side.table
        table.given = given_units(kind, table.headers, options.columns)
        numbers = Numbers(table, options.decimal)
        rows = side.rows(lambda chunk: _parse(table, numbers, chunk, kind), kind.columns)
    first, second = (quantity.columns for quantity in kind.quantities)
    has = np.array([~np.isnan([rows[n] for n in names]).all(axis=0) for names in (first, second)])
    for quantity, some in zip(kind.quantities, has, strict=True):
        if not some.any() and has.any():
            remedy = "If a bag has it in another topic, name both, as in 'run.bag[/accel,/gyro]'"
            raise table.error(None, f"it has no {quantity.name}", remedy)
    if SECOND_TIME in rows or 2 * (has[0] & has[1]).sum() <= (has[0] | has[1]).sum():
        # Each instrument has rows of its own.
        one = _series(side, without(rows, ~has[0]), first, "t")
        clock = SECOND_TIME if SECOND_TIME in rows else "t"
        other = _series(side, without(rows, ~has[1]), second, clock)
        one, other = _together(table, one, other)
    else:
        both = _series(side, rows, (*first, *second), "t")
        one, other = (both._replace(values=v) for v in np.hsplit(both.values, [len(first)]))
    if len(one.times) < 2:
        cause = f"the {kind.name} has only one time"
        raise table.error(
            one.lines[0], cause, "Export the whole run, with all the digits of its times"
        )
    table.notes += [
        f"{WARNING}{table.source}: the {quantity.name} is always 0. Was it recorded?"
        for quantity, series in zip(kind.quantities, (one, other), strict=True)
        if not series.values.any()
    ]
    table.notes[:] = dict.fromkeys(table.notes + strays_note(table))
    return table, one, other


def _parse(table: Table, numbers: Numbers, chunk: Chunk, kind: Kind) -> Arrays:
    """Return a chunk's numbers."""
    for quantity in kind.quantities:
        strip_units(table, chunk, quantity)
    rows: Arrays = {name: numbers.parse(chunk, name)[0] for name in kind.columns}
    for name, column in rows.items():
        if (absurd := np.abs(column) > _LARGEST).any():
            row, remedy = int(absurd.argmax()), "Correct the cell, or empty it to skip the row"
            cell, line = chunk.cells[name][row], chunk.lines[row]
            raise table.cell_error(cell, name, line, "is beyond what any sensor reads", remedy)
    if SECOND_TIME in chunk.cells:
        rows[SECOND_TIME] = np.array(chunk.cells[SECOND_TIME], dtype=object)
    return rows


def _series(side: Side, rows: Arrays, names: tuple[str, ...], clock: str) -> Series:
    table, log = side.table, side.log
    rows, gaps = complete_rows(table, rows, {name: np.isnan(rows[name]) for name in names}, [])
    rows, untimed = side.timed(rows, clock)
    if skipped := gaps + untimed:
        table.notes.append(
            f"{table.source}: {table.place}s skipped for an empty cell: {skipped:,}."
        )
    values = np.column_stack([rows[name] for name in names])
    return _one_at_a_time(table, Series(log.clock.seconds(rows["t"]), values, rows["line"]))


def _one_at_a_time(table: Table, series: Series) -> Series:
    """Return a series whose times all differ."""
    times, values, lines = series
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    if len(starts) == len(times):
        return series
    counts, steps = np.diff(starts, append=len(times)), np.diff(times[starts])
    said = f"{table.source}: {len(times) - len(starts):,} {table.place}s repeat a time"
    differ = (values != values[starts].repeat(counts, axis=0)).any(axis=1)
    if differ.mean() > 0.55 and len(steps) and np.median(steps) > _COARSE:
        table.notes.append(f"{WARNING}{said}, and were spread evenly. Export all its digits.")
        return Series(times + spread(times, np.arange(len(times))), values, lines)
    table.notes.append(f"{said}. Those of one time were averaged.")
    return Series(times[starts], np.add.reduceat(values, starts) / counts[:, None], lines[starts])


def _together(table: Table, first: Series, second: Series) -> tuple[Series, Series]:
    """Bring two instruments to the times of the faster, but not across the slower one's gaps."""
    if np.array_equal(first.times, second.times):
        return first, second
    slow, fast = sorted([second, first], key=lambda series: len(series.times))
    after = np.searchsorted(slow.times, fast.times).clip(max=len(slow.times) - 1)
    steps = np.diff(slow.times, prepend=slow.times[0])
    near = (steps[after] < 3.5 * np.median(steps)) & (fast.times >= slow.times[0])
    kept = (near & (fast.times <= slow.times[-1])) | (slow.times[after] == fast.times)
    if not kept.any():
        cause = "its two instruments have no time in common"
        raise table.error(table.line, cause, "Give both the same clock")
    times, lines = fast.times[kept], fast.lines[kept]
    table.notes.append(f"{table.source}: one instrument was interpolated to the other's times.")
    one, other = (
        Series(times, np.column_stack([np.interp(times, s.times, v) for v in s.values.T]), lines)
        for s in (first, second)
    )
    return one, other
