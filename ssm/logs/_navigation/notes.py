"""What a track says of its aiding: what was learned, and where it was missing or set aside."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ssm.logs._aiding.read import Imu, Odometry
from ssm.logs._log import Log
from ssm.logs._navigation.aid import SETTLED
from ssm.logs._navigation.course import Course
from ssm.logs._navigation.legs import SHORTEST, Leg, spans_of
from ssm.logs._tracking.diagnostics import Code, Diagnostic

SLIGHT = 0.05
"""The share of a log that aiding may leave uncovered without a warning."""
_CAUSES = (
    "Check that the file is of this run and on the log's clock, and check its units and axes. "
    "Slipping wheels, a stuck instrument or readings that all lie look the same"
)


def notes_on(
    file: Imu | Odometry, log: Log, course: Course, legs: list[Leg]
) -> Iterator[Diagnostic]:
    aid, times = course.aid, course.record.times
    assert aid is not None
    yield from map(Code.READ, file.notes)
    covered, followed = np.zeros((2, len(times)), bool)
    for first, end in spans_of(course):
        covered[first:end] = True
    for leg in legs:
        followed[leg.first : leg.first + len(leg.track)] = True
    the = f"the {aid.name} of {file.source}"
    if not covered.any():
        yield Code.AID_TOO_SHORT(the, seconds=SHORTEST)
    elif not legs:
        yield Code.AID_USELESS(the, causes=_CAUSES)
    else:
        yield from _findings(course, legs)
        if (failed := covered & ~followed).any():
            yield Code.AID_FAILED(the, when=_when(log, course, failed), causes=_CAUSES)
        if not covered.all():
            code = Code.AID_MISSING if _share(course, ~covered) > SLIGHT else Code.AID_GAP
            yield code(aid.name, when=_when(log, course, ~covered))


def _share(course: Course, rows: NDArray[np.bool_]) -> float:
    return float(np.average(rows, weights=np.gradient(course.record.times)))


def _when(log: Log, course: Course, rows: NDArray[np.bool_]) -> str:
    edges = np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2) - [0, 1]
    spans = [" to ".join(log.clock.stamps(course.record.times[edge])) for edge in edges[:3]]
    more = f" and {len(edges) - 3} more" if len(edges) > 3 else ""
    return f"for {_share(course, rows):.1%} of the log (t = {', '.join(spans)}{more})"


def _findings(course: Course, legs: list[Leg]) -> Iterator[Diagnostic]:
    aid, track = course.aid, max((leg.track for leg in legs), key=len)
    assert aid is not None
    found = list(aid.findings(track))
    if aid.lag:
        found.append(f"its stamps are {abs(aid.lag):.2f} s {'late' if aid.lag > 0 else 'early'}")
    yield Code.AID_FOUND(aid.name, findings="; ".join(found))
    unit = "deg/s" if abs(aid.rate_factor) < 1 else "rad/s"
    ways = ["clockwise"] * (aid.rate_factor < 0) + [f"in {unit}"] * (abs(aid.rate_factor) != 1)
    if ways:
        yield Code.AID_RATES(aid.name, ways=" and ".join(ways))
    yield from aid.doubts(track)
    if (spread := float(np.median(aid.heading_stds(track)))) > SETTLED:
        yield Code.AID_HEADING(degrees=math.degrees(spread))
