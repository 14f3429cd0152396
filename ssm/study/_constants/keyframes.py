"""A record averaged over short stretches, so that solving for all of it at once is cheap."""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.sensor import SensorModel
from ssm.core.sparse import SparseReadings
from ssm.core.support.checks import Array
from ssm.sensors import residuals

Index = NDArray[np.intp]
SECONDS, ROUNDS = 1.0, 2
"""A stretch lasts this long, or for this many readings of a channel if those take longer."""
WIDEST = 40
"""The most channels of a usual keyframe, unless one reading has more."""
MOST, MOST_CELLS = 1000, 300_000
"""The most keyframes, and the most entries in all their covariance matrices."""
STRAY = 4.0
"""A reading this many deviations from the median of its stretch is left out of the mean."""


class Keyframes(NamedTuple):
    """What each stretch would have read, had the target stood at its mean state."""

    times: Array
    states: Array
    readings: SparseReadings
    variances: Array
    """By slot: the variance of a single reading."""
    counts: Array
    """By slot: how many readings were averaged. 1 where there were none."""

    def rows(self, rows: NDArray[Any]) -> Self:
        return type(self)._make(part[rows] for part in self)


def keyframes(
    sensor: SensorModel,
    variances: Array,
    readings: SparseReadings,
    times: Array,
    states: Array,
    reads: Index,
) -> Keyframes:
    """`variances` has one for each channel, and `reads` lists the components that matter.

    What is averaged is the residual about a straight line through the stretch's states. So those
    need only be roughly right, and a filter's own noise does not hide the readings' errors.
    """
    stretch = _stretches(readings, times)
    moments, means, lines = _lines(stretch, times, states)
    width = readings.values.shape[1]
    chosen = np.bincount(stretch, np.isfinite(readings.values).any(axis=1)) > 0
    most = int(np.clip(MOST_CELLS // width**2, 100, MOST))
    chosen[chosen] = _spread_out(means[chosen][:, reads], most)
    rows = np.flatnonzero(chosen[stretch])
    readings, stretch = readings[rows], (np.cumsum(chosen) - 1)[stretch[rows]]
    gaps = residuals(sensor, readings, lines[rows])
    row, slot = np.nonzero(np.abs(gaps) < 1e100)
    channel = readings.channels[row, slot]
    own = variances[channel] if readings.variances is None else readings.variances[row, slot]
    cells, first, cell = np.unique(
        stretch[row] * len(variances) + channel, return_index=True, return_inverse=True
    )
    mean, variance, count = _averages(cell, gaps[row, slot], own)
    frame, channel = np.divmod(cells, len(variances))
    heard, frame = np.unique(frame, return_inverse=True)
    place = np.arange(len(frame)) - np.searchsorted(frame, frame)

    def table(values: NDArray[Any], empty: float) -> NDArray[Any]:
        out = np.full((len(heard), place.max() + 1, *values.shape[1:]), empty, values.dtype)
        out[frame, place] = values
        return out

    anchors = None if readings.anchors is None else table(readings.anchors[row, slot][first], 0.0)
    blank = SparseReadings(table(0 * mean, np.nan), table(channel, 0), anchors=anchors)
    states = means[chosen][heard]
    averaged = attrs.evolve(blank, values=table(mean, np.nan) - residuals(sensor, blank, states))
    return Keyframes(moments[chosen][heard], states, averaged, table(variance, 1), table(count, 1))


def _stretches(readings: SparseReadings, times: Array) -> Index:
    """Return each row's stretch. They are halved while they hear too many channels."""
    row, slot = np.nonzero(~np.isnan(readings.values[:20_000]))
    order = np.argsort(channel := readings.channels[row, slot], kind="stable")
    waits, since = np.diff(times[row[order]])[np.diff(channel[order]) == 0], times - times[0]
    # A little longer, so that even stamps do not lie on the edges.
    span = 1.001 * max(SECONDS, ROUNDS * float(np.median(waits)) if len(waits) else since[-1])
    for _ in range(20):
        cells = np.unique(since[row] // span * (channel.max(initial=0) + 1) + channel)
        if len(cells) <= max(WIDEST, readings.values.shape[1]) * len(np.unique(since[row] // span)):
            break
        span /= 2
    return np.unique(since // span, return_inverse=True)[1]


def _lines(stretch: Index, times: Array, states: Array) -> tuple[Array, Array, Array]:
    """Return each stretch's mean time and state, and each row's state on its least-squares line."""
    starts, sizes = np.flatnonzero(np.diff(stretch, prepend=-1)), np.bincount(stretch)
    moments = np.add.reduceat(times, starts) / sizes
    means = np.add.reduceat(states, starts) / sizes[:, None]
    since = (times - moments[stretch])[:, None]
    slopes = np.add.reduceat(since * (states - means[stretch]), starts)
    slopes /= np.add.reduceat(since**2, starts) + 1e-12
    return moments, means, means[stretch] + since * slopes[stretch]


def _spread_out(places: Array, most: int) -> NDArray[np.bool_]:
    """Choose up to `most`: half of them evenly in time, and half by the ground covered."""
    if len(places) <= most:
        return np.ones(len(places), bool)
    steps = np.linalg.norm(np.diff(places, axis=0, prepend=places[:1]), axis=1) ** 2
    steps = steps.clip(max=np.sort(steps)[-most // 20]) + 1e-300
    shares = np.minimum(most / 2 * (steps / steps.sum() + 1 / len(places)), 1.0)
    return np.asarray(np.diff(np.floor(np.cumsum(shares)), prepend=-1) > 0)


def _averages(cell: Index, values: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Return each cell's weighted mean without its strays, a reading's variance, and the count."""
    sizes = np.bincount(cell)
    medians = values[np.lexsort((values, cell))][np.cumsum(sizes) - sizes + (sizes - 1) // 2]
    kept = (values - medians[cell]) ** 2 <= STRAY**2 * variances
    counts, total = np.bincount(cell, kept), np.bincount(cell, kept / variances)
    return (
        np.bincount(cell, kept * values / variances) / total,
        counts / total,
        counts.astype(float),
    )
