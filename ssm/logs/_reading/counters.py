"""Clocks that are not what they seem: midnight, hhmmss, wraps, restarts and unstated units."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.clock import SECOND
from ssm.logs._cells.dates import DAY
from ssm.logs._cells.stamps import UNIX, Stamps, unpacked
from ssm.logs._cells.table import Table
from ssm.logs._reading.marks import EMPTY, FULL
from ssm.logs._reading.rows import Arrays, channels, groups
from ssm.logs._wording import WARNING, option, shown

Times = NDArray[np.int64]
_HOUR = DAY // 24
_RUN = 5  # Stamps on each side of a jump, so that one garbled stamp is not taken for one.
_NEARBY = 200  # Rows: several rounds of even many anchors.
_MOST_JUMPS = 1000
_COUNT = "To count the lines instead, give --rate HZ with --column t=-"


def past_midnight(times: Times) -> Times:
    """Count times of day from the first midnight."""
    steps = np.diff(times, prepend=times[:1])
    # A stamp that is a little out of order may also cross midnight backwards.
    days = np.cumsum((steps < -DAY // 2).astype(np.int64) - (steps > DAY - _HOUR))
    return np.asarray(times + (days - days.min()).clip(max=40_000) * DAY)


def periods(unit: float) -> list[int]:
    """Return the nanoseconds after which a counter of this unit may start again from 0."""
    ticks = {int(unit) or SECOND, 10**6, 10**3}
    spans = [2**bits * tick for bits in (16, 24, 31, 32, 40) for tick in sorted(ticks)]
    return [span for span in (*spans, DAY, 7 * DAY) if span < 2**60]


def mend(table: Table, stamps: Stamps, rows: Arrays) -> None:
    """Correct one table's times, which are in the order of the file, and say so."""
    if "t" not in table.titles:
        return
    unstated = stamps.style == "number" and not (table.unit_name("t") or stamps.account)
    if unstated and _is_packed(rows["t"]):
        rows["t"], stamps.account, unstated = unpacked(rows["t"]), "times of day, as hhmmss", False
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
    if unstated:
        longest = max(tags, key=len)[:20_000]
        _doubt_unit(table, {name: rows[name][longest] for name in rows})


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
        wraps = [p for p in periods(stamps.unit) if 0 < p - back <= max(20 * step, SECOND)]
        if stamps.style == "number" and wraps:
            shifts[at], verdict = wraps[0], "wrap"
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
                    f" after. If it is another run or another tag, split the file there. {_COUNT}."
                )
            else:
                note += (
                    "The rows were sorted by time. If the clock restarted or was set, or if this"
                )
                note += f" is another tag, split the file there. {_COUNT}."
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


def _doubt_unit(table: Table, rows: Arrays) -> None:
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
