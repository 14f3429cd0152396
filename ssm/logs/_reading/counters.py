"""Clocks that are not what they seem: midnight, hhmmss, wraps, restarts and unstated units."""

import re
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import SECOND
from ssm.logs._cells.dates import DAY
from ssm.logs._cells.stamps import NO_TIME, UNIX, Stamps, unpacked
from ssm.logs._cells.table import Chunk, Table
from ssm.logs._reading.marks import EMPTY, FULL
from ssm.logs._reading.rows import Arrays, channels, groups
from ssm.logs._wording import WARNING, option, shown

Times = NDArray[np.int64]
_HOUR = DAY // 24
_RUN = 5  # Stamps on each side of a jump, so that one garbled stamp is not taken for one.
_NEARBY = 200  # Rows: several rounds of even many anchors.
_READ = ("anchor", "reference", "value")
_MOST_JUMPS = 1000
COUNT = "To count the lines instead, give --rate HZ with --column t=-"


def past_midnight(times: Times) -> Times:
    """Count times of day from the first midnight."""
    steps = np.diff(times, prepend=times[:1])
    # A stamp that is a little out of order may also cross midnight backwards.
    days = np.cumsum((steps < -DAY // 2).astype(np.int64) - (steps > DAY - _HOUR))
    return np.asarray(times + (days - days.min()).clip(max=40_000) * DAY)


def _periods(unit: float) -> list[int]:
    """Return the nanoseconds after which a counter of this unit may start again from 0."""
    ticks = {int(unit) or SECOND, 10**6, 10**3}
    spans = [2**bits * tick for bits in (16, 24, 31, 32, 40) for tick in sorted(ticks)]
    return [span for span in (*spans, DAY, 7 * DAY) if span < 2**60]


def wrap_of(stamps: Stamps, back: int, step: int) -> int | None:
    """Return the period of a counter, if it has gone `back` so far by wrapping within a `step`."""
    spans = _periods(stamps.unit) if stamps.style == "number" else []
    return next((span for span in spans if 0 < span - back <= max(20 * step, SECOND)), None)


class Turns:
    """Counts a table's lines, with those that its sequence numbers show to be lost."""

    def __init__(self, table: Table) -> None:
        self._table, self._lost, self._tag = table, 0, ""
        self._last: tuple[int, int] | None = None
        """The last sequence number, and the tick of its first line."""
        self._steps = deque[tuple[int, int]](maxlen=15)
        self._jump = 0, 0
        """How far the number last jumped, and the lines that were added for it."""

    def ticks(self, chunk: Chunk) -> Times:
        if "sequence" not in chunk.cells:
            return chunk.ticks
        lost = np.zeros(len(chunk.ticks), np.int64)
        tags = chunk.cells.get("tag") or [""] * len(lost)
        for row, (cell, tag) in enumerate(zip(chunk.cells["sequence"], tags, strict=True)):
            self._tag = tag if self._last is None else self._tag  # Each tag counts its own.
            if tag == self._tag and re.fullmatch(r"[0-9]{1,10}", cell := cell.strip()):
                self._next(int(cell), int(chunk.ticks[row]), int(chunk.lines[row]))
            lost[row] = self._lost
        return np.asarray(chunk.ticks + lost)

    def _next(self, number: int, tick: int, line: int) -> None:
        last, then = self._last or (number, tick)
        if number == last:
            self._last = last, then
            return
        self._last, wrap = (
            (number, tick),
            next(2**n for n in (8, 16, 34) if 2**n > max(number, last)),
        )
        step, (jump, added) = (number - last) % wrap, self._jump
        usual, lines = np.median(self._steps, axis=0) if self._steps else (1, tick - then)
        self._steps.append((step, tick - then))
        self._jump = step, 0
        if added and (jump + step) % wrap <= 3 * usual:  # The number before was garbled.
            self._lost -= added
        elif usual < step < min(wrap / 2, 1e5) and len(self._steps) > 2:
            self._jump = step, max(round(lines * step / usual) - (tick - then), 0)
            self._lost += self._jump[1]
            said = f"{self._table.source}: the sequence numbers show lost lines, "
            if self._jump[1] and self._lost == self._jump[1]:
                self._table.notes.append(
                    f"{said}first {self._lost:,} before {self._table.place} {line}. "
                    "The times allow for them."
                )


def continued(table: Table, rows: Arrays) -> None:
    """Where only the first row of each round is stamped, give its time to the others."""
    blank = rows["t"] == NO_TIME
    if not len(blank) or blank[0] or (blank & ~np.isnan(rows["value"])).mean() < 0.3:
        return
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    heard = (above * 2**24 + channels(rows))[~np.isnan(rows["value"])]
    if len(np.unique(heard)) > 0.99 * len(heard):
        rows["t"] = rows["t"][above]
        if "tag" in rows:
            rows["tag"] = np.where(blank & (rows["tag"] < 0), rows["tag"][above], rows["tag"])
        table.notes.append(f"{table.source}: rows with no time were given that of the row above.")


def spread(times: NDArray[Any], rounds: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return what to add to sorted, coarse stamps, so that the `rounds` of each lie evenly in it.

    The first stamp's rounds are its last ones, and the last stamp's its first.
    """
    starts = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
    sizes, steps = np.diff(starts, append=len(times)), np.diff(times[starts])
    ranks = rounds - rounds[starts].repeat(sizes)
    counts, tick = np.maximum.reduceat(ranks, starts) + 1, np.median(steps)
    ends = np.maximum(counts[[0, -1]], int(np.median(counts)))
    ranks[: sizes[0]] += ends[0] - counts[0]
    counts[[0, -1]] = ends
    return np.asarray(ranks * (np.minimum(np.append(steps, tick), tick) / counts).repeat(sizes))


def _refined(table: Table, rows: Arrays) -> Times:
    """Return what to add to the times of one tag, if several rounds share each stamp."""
    times, none = rows["t"], np.zeros(len(rows["t"]), np.int64)
    head = {name: column[:5000] for name, column in rows.items()}
    steps, order = np.diff(times), np.argsort(channels(head), kind="stable")
    same = (np.diff(channels(head)[order]) == 0) & (np.diff(head["t"][order]) == 0)
    if not len(same) or same.mean() < 0.4:
        return none
    values = head["value"][order][_sound(head)[order]]
    rough = [
        np.median(np.abs(values[lag:] - values[:-lag])) for lag in range(1, 9)[: len(values) - 1]
    ]
    # Tags that take turns come back to their own readings, and copies repeat them.
    if (steps < 0).any() or (steps > 0).sum() < 3 or not 0 < rough[0] < 2 * min(rough):
        return none
    _, firsts, codes = np.unique(channels(rows), return_index=True, return_inverse=True)
    rounds = np.cumsum(np.diff(firsts[codes], prepend=-1) <= 0, dtype=np.intp)
    table.notes.append(
        f"{table.source}: several rounds share each stamp, so they were spread evenly over it. "
        "Export all the digits of the times, if they have more."
    )
    return np.asarray(spread(times, rounds).round(-3).astype(np.int64))


def mend(table: Table, stamps: Stamps, rows: Arrays) -> None:
    """Correct one table's times, which are in the order of the file, and say so."""
    if "t" not in table.titles:
        return
    if stamps.unstated and _is_packed(rows["t"]):
        rows["t"], stamps.account = unpacked(rows["t"]), "times of day, as hhmmss"
        table.notes.append(
            f"{table.source}: {shown(table.titles['t'])} jumps by 40 at each minute, so it was "
            f"read as hhmmss. If it holds seconds, give {option('time_unit', 's')}."
        )
    if stamps.of_day:
        rows["t"] = past_midnight(rows["t"])
    if "value" not in rows:
        return
    tagged = "tag" in rows and not table.maybe_tag
    tags = groups(rows["tag"]) if tagged else [np.arange(len(rows["t"]))]
    for some in tags:
        if (rows["t"][some[1:]] < rows["t"][some[:-1]]).any():
            rows["t"][some] += _jumps(table, stamps, {name: rows[name][some] for name in rows})
    for some in tags if not table.maybe_tag or "tag" not in rows or not np.ptp(rows["tag"]) else ():
        rows["t"][some] += _refined(
            table, {name: rows[name][some] for name in ("t", *_READ) if name in rows}
        )
    if stamps.unstated:
        longest = max(tags, key=len)[:20_000]
        doubt_unit(table, {name: rows[name][longest] for name in rows})


def _is_packed(times: Times) -> bool:
    if times.min() < 0 or times.max() >= 240_000 * SECOND:
        return False
    if (times % (100 * SECOND) >= 60 * SECOND).any() or (times // (100 * SECOND) % 100 > 59).any():
        return False
    distinct = np.unique(past_midnight(unpacked(times)))
    turns, steps = np.diff(distinct // (60 * SECOND)) > 0, np.diff(distinct)
    if turns.all():
        return False
    smooth = int((steps[turns] <= 5 * np.median(steps[~turns])).sum())
    # One such jump may be a pause of 40 s in a log that starts from 0.
    return smooth >= (1 if times[0] > 1000 * SECOND else 2) and 2 * smooth > turns.sum()


def _sound(rows: Arrays) -> NDArray[np.bool_]:
    return np.asarray((np.abs(rows["value"]) < 1e150) & ~np.isin(rows["value"], FULL + EMPTY))


def _jumps(table: Table, stamps: Stamps, rows: Arrays) -> Times:
    """Return what to add to each time, where the clock went back and stayed there."""
    times, shifts = rows["t"], np.zeros(len(rows["t"]), dtype=np.int64)
    changes = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
    steps = np.diff(distinct := times[changes])
    if (steps > 0).sum() < max(4 * (steps < 0).sum(), 2 * _RUN):
        return shifts  # The rows are in no order of time.
    step = int(np.median(steps[steps > 0]))
    jumps = [
        int(changes[i + 1])
        for i in np.flatnonzero(steps < -2 * _RUN * step)[:_MOST_JUMPS]
        if _RUN <= i + 1 <= len(distinct) - _RUN
        and distinct[i + 1 : i + 1 + _RUN].max() < distinct[i + 1 - _RUN : i + 1].min()
    ]
    channel, sound = channels(rows), _sound(rows)
    said: dict[str, str] = {}
    edges = [0, *(at for at in jumps if _goes_back(times, channel, at)), len(times)]
    for (start, at), (_, end) in pairwise(pairwise(edges)):
        back = int(times[at - 1] - times[at])
        where = f"{table.source}, {table.place} {rows['line'][at]}: the time goes back"
        counter = stamps.style == "number" and times[at] < UNIX[0] * SECOND
        if wrap := wrap_of(stamps, back, step):
            shifts[at], verdict = wrap, "wrap"
            note = f"{where} as a counter does when it wraps, and was unwrapped."
        else:
            before, after = (np.flatnonzero(sound[a:b]) + a for a, b in ((start, at), (at, end)))
            verdict = _verdict(rows, channel, before, after, step)
            if verdict == "sorted":
                continue
            note = f"{WARNING}{where} by {back / SECOND:,.3f} s. "
            if verdict == "restart" and counter:
                shifts[at] = back + step
                note += "This was taken for a counter that restarts, and the rest was put straight"
                note += (
                    f" after. If it is another run or another tag, split the file there. {COUNT}."
                )
            else:
                note += (
                    "The rows were sorted by time. If the clock restarted or was set, or if this"
                )
                note += f" is another tag, split the file there. {COUNT}."
        said.setdefault(verdict, note)
    table.notes += said.values()
    return np.cumsum(shifts) if shifts.sum(dtype=float) < 2**61 else 0 * shifts


def _goes_back(times: Times, channel: NDArray[np.int32], at: int) -> bool:
    """Say whether an anchor's own time goes back: a file may also list one anchor after another."""
    near = slice(max(at - _NEARBY, 0), at)
    same = channel[near] == channel[at]
    others = np.isin(channel[at : at + 2 * _RUN], channel[near])
    return bool(times[near][same][-1] > times[at] if same.any() else others.any())


def _verdict(
    rows: Arrays,
    channel: NDArray[np.int32],
    before: NDArray[np.intp],
    after: NDArray[np.intp],
    step: int,
) -> str:
    """Say which the readings of two runs of rows bear out: "sorted", "restart" or "neither"."""
    times, values = rows["t"], rows["value"]
    steps, seams, misfits, ends = [], [], [], []
    for code in np.intersect1d(channel[before[-_NEARBY:]], channel[after[:_NEARBY]])[:16]:
        old, new = before[channel[before] == code], after[channel[after] == code]
        steps += np.abs(np.diff(values[old[-_NEARBY:]])).tolist()
        seams.append(abs(values[new[0]] - values[old[-1]]))
        ends.append(abs(values[new[-1]] - values[old[0]]))
        old = old[np.argsort(times[old], kind="stable")]
        inside = new[(times[new] >= times[old[0]]) & (times[new] <= times[old[-1]])]
        misfits += np.abs(
            np.interp(times[inside], times[old], values[old]) - values[inside]
        ).tolist()
    if not steps:
        return "neither"
    near = 4 * np.median(steps) + 0.02
    # Readings that leap about anyway, as arrival times may, bear out nothing unless copied.
    telling = near < 40
    goes_on = telling and np.median(seams) <= near
    if misfits:
        if np.median(misfits) <= (near if telling else 0):
            return "sorted"
        from_the_start = times[after[0]] < max(times[before[0]] + 20 * step, 30 * SECOND)
        return "restart" if goes_on or from_the_start else "neither"
    adjoins = times[before[0]] - times[after[-1]] < 50 * step
    if adjoins and (np.median(ends) <= near or not telling):
        return "sorted"
    return "restart" if goes_on else "neither" if times[after[0]] < UNIX[0] * SECOND else "sorted"


def doubt_unit(table: Table, rows: Arrays) -> None:
    """Warn of a counter that, as seconds, makes the readings rare and the target all but still."""
    sound = np.flatnonzero(_sound(rows))
    some = sound[max(groups(channels(rows)[sound]), key=len)] if len(sound) else sound
    some = some[np.argsort(rows["t"][some], kind="stable")]
    times, values = rows["t"][some] / SECOND, rows["value"][some]
    if len(some) < 20 or (step := float(np.median(np.diff(times)))) < 1:
        return
    whole = not (times % 1).any()
    speed = np.median(np.abs(values[10:] - values[:-10])) / (10 * step)
    moves = np.ptp(np.quantile(values, [0.1, 0.9])) > 1
    crawls = speed < (0.02 if step >= 5 else 0.005 * moves)
    # Arrival times and pseudoranges have a clock in them, and so show no speed.
    blind = whole and step >= 20 and np.median(np.abs(np.diff(values))) > 40
    if crawls or blind:
        unit = "ms" if step < 2000 else "us" if step < 2e6 else "ns"
        table.notes.append(
            f"{WARNING}{shown(table.titles['t'])} has no unit and was read as seconds, which puts "
            f"an anchor's readings {step:,.0f} s apart. If it is a faster counter, give its unit, "
            f"as in {option('time_unit', unit)}; if not, give {option('time_unit', 's')}."
        )
