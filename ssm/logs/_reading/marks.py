"""Numbers that devices write for "no reading", told from readings that happen to equal them."""

import re

import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.table import Table
from ssm.logs._reading.rows import Arrays, channels
from ssm.logs._wording import WARNING, listed

_SCALES = (1, 100, 1000)  # Metres, centimetres and millimetres.
FULL = [(2**bits - 1) / scale for bits in (15, 16, 24, 31, 32) for scale in _SCALES]
"""The largest that an integer of each width holds."""
EMPTY = [0.0, *(-1 / scale for scale in _SCALES)]
_NINES = re.compile(r"-?9{3,}0*")
_SAMPLE = 20_000
_NEAR = 0.25  # Metres: several times a radio's noise, so a reading this close may be a true one.


def marked(rows: Arrays, span: float, *, signed: bool) -> NDArray[np.bool_]:
    """Return which rows, in the order of time, hold a mark.

    A mark is a well-known code, or one impossible number from several anchors, that lies away from
    its anchor's readings before and after. If the readings may be `signed`, 0 and -1 are possible,
    so they must also be frequent; and among arrival times, 0 is the first arrival.
    """
    values = rows["value"]
    marks = np.zeros(len(values), dtype=bool)
    sample = values[:: len(values) // _SAMPLE | 1]
    distinct, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    frequent = [v for v in distinct[np.argsort(-counts)[:4]] if (sample == v).mean() > 0.01]
    suspects = {*np.unique(values[np.isin(values, FULL + EMPTY)]).tolist(), *map(float, frequent)}
    others = sample[~np.isin(sample, [*FULL, *EMPTY]) & (np.abs(sample) < 1e150)]
    for code in suspects:
        rest = others[others != code]
        beyond = len(rest) > 0 and abs(code) > 2 * np.quantile(np.abs(rest), 0.75) + span
        impossible = beyond or (code <= 0 and not signed)
        if not (impossible or code in FULL or code in EMPTY):
            continue
        same = values == code
        count = int(same.sum())
        if code in FULL:
            likely = impossible or count >= 3
        elif code in EMPTY:
            arrival = code == 0 and "reference" not in rows
            likely = impossible or (not arrival and count >= max(5, 0.02 * len(values)))
        else:
            nines = _NINES.fullmatch(f"{code:f}".replace(".", ""))
            likely = count >= 3 and bool(nines or np.ptp(rows["anchor"][same]))
        if likely and _stands_apart(rows, same, code, impossible):
            marks |= same
    return marks


def _stands_apart(rows: Arrays, same: NDArray[np.bool_], code: float, impossible: bool) -> bool:
    channel = channels(rows)
    order = np.argsort(channel, kind="stable")
    channel, values, same = channel[order], rows["value"][order], same[order]
    sound = np.flatnonzero(~same & ~np.isin(values, FULL + EMPTY) & (np.abs(values) < 1e150))
    if not len(sound):
        return impossible
    suspects = np.flatnonzero(same)
    after = np.searchsorted(sound, suspects)
    sides = sound[np.clip([after - 1, after], 0, len(sound) - 1)]
    gaps = np.where(channel[sides] == channel[suspects], np.abs(values[sides] - code), np.inf)
    gap = gaps.min(axis=0)
    if impossible:
        return bool(np.median(gap) > _NEAR)
    # An anchor that never reads anything else is no evidence: the target may be standing still.
    steps = np.abs(np.diff(values[sound]))[np.diff(channel[sound]) == 0]
    gap = gap[np.isfinite(gap)]
    return bool(len(gap) and len(steps) and np.median(gap) > max(_NEAR, 5 * np.median(steps)))


def told(table: Table, rows: Arrays, marks: NDArray[np.bool_], names: tuple[str, ...]) -> list[str]:
    """Return the notes on these marks, or refuse a log that has nothing else."""
    codes = ", ".join(f"{code:.10g}" for code in np.unique(rows["value"][marks]))
    line = rows["line"][marks].min()
    if marks.all():
        cause = f'every reading is a mark for "no reading": {codes}'
        raise table.error(line, cause, "Check that the device hears its anchors")
    notes = [
        f'Skipped as marks for "no reading" ({codes} m): {marks.sum():,}, '
        f"first on {table.place} {line}."
    ]
    heard = {
        int(code)
        for column in ("anchor", "reference")
        if column in rows
        for code in np.flatnonzero(np.bincount(rows[column][~marks]))
    }
    if silent := [name for code, name in enumerate(names) if code not in heard]:
        notes.append(f'{WARNING}{listed(silent)} gave only marks for "no reading".')
    return notes
