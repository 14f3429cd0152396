"""Grouping one tag's detections into pings, whose differences in arrival are the readings."""

import numpy as np

from ssm.logs._cells.clock import SECOND, decimals_needed
from ssm.logs._cells.table import Table
from ssm.logs._reading.rows import Arrays, without
from ssm.logs._wording import WARNING


def into_pings(table: Table, rows: Arrays, span: float, speed: float) -> tuple[Arrays, int]:
    """Return rows of arrival times in metres after each ping's first, and how many were echoes.

    `rows` are sorted by time, and the receivers are at most `span` apart.
    """
    times, crossing = rows["t"], span / speed
    if len(times) > 20 and (tick := 10.0 ** -decimals_needed(times)) * speed > span / 10 > 0:
        cause = f"the stamps are rounded to {tick:g} s, in which the signal goes {tick * speed:g} m"
        raise table.error(None, cause, "Export them with milliseconds, on synchronised clocks")
    # No direct arrival comes later than a crossing of the array; a reflection gets as much again.
    window = 2 * crossing * SECOND
    starts = np.diff(times, prepend=times[0]) > window
    ping, firsts = np.cumsum(starts), np.append(0, np.flatnonzero(starts))
    delays = times - times[firsts][ping]
    if (late := delays > 2 * window).mean() > 0.1:
        cause = (
            f"the pings run into each other: the signal takes {crossing:.3g} s to cross the array"
        )
        remedy = "Check --speed (speed=), the unit of the anchors, and that each tag is named"
        raise table.error(rows["line"][late.argmax()], cause, remedy)
    if len(times) > 20 and len(firsts) > 0.7 * len(times):
        table.notes.append(
            f"{WARNING}most pings were heard by one receiver alone. If the receivers' clocks are "
            "not synchronised, do that first, as with YAPS."
        )
    echoes = np.ones(len(times), dtype=bool)
    echoes[np.unique(ping * 4096 + rows["anchor"], return_index=True)[1]] = False
    rows = rows | {"t": times - delays, "value": delays / SECOND * speed}
    return without(rows, echoes | late), int((echoes | late).sum())
