"""The sources that one reading involves, at a cost that does not grow with the sensor's size."""

import numpy as np

from ssm.core.native import Indices, Matrix, Struct, kernel
from ssm.core.support.checks import Array

from ..._gaussian.observation import Observation


class Sources(Struct):
    """D by its entries that are not zero: channel c has `starts[c]` up to `starts[c + 1]`."""

    starts: Indices
    columns: Indices
    values: Matrix
    used: Indices
    places: Indices
    """Where each source is in `used`, or −1."""
    effects: Matrix
    touches: Matrix
    """A row for each source in use: Dᵀ over the channels in use, and which of them it reaches."""
    version: int = -1


def new_sources(effects: Array, strays: Array, width: int) -> Sources:
    """`strays` is, for each channel, the size of a fault source of its own; 0 if it has none."""
    rows, columns = np.nonzero(effects)
    own = np.flatnonzero(strays)
    values = np.r_[effects[rows, columns], strays[own]]
    rows, columns = np.r_[rows, own], np.r_[columns, effects.shape[1] + np.arange(len(own))]
    order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(effects))
    total = effects.shape[1] + len(own)
    most = int(min(total, np.sort(counts)[-width:].sum()))
    return Sources(
        starts=Indices.of(np.r_[0, counts.cumsum()]),
        columns=Indices.of(columns[order]),
        values=Matrix.of(values[order]),
        used=Indices(1, most).fill(np.zeros(0)),
        places=Indices.of(np.full(total, -1)),
        effects=Matrix(most, width),
        touches=Matrix(most, width),
    )


@kernel
def _place(sources: Sources, source: int) -> int:
    """The source's row, which is added if it has none."""
    if sources.places[source] < 0:
        row = sources.places[source] = sources.used.cols
        sources.used[row], sources.used.cols = source, row + 1
        for i in range(sources.effects.cols):
            sources.effects[row, i] = sources.touches[row, i] = 0.0
    return sources.places[source]


@kernel
def list_sources(sources: Sources, observation: Observation) -> None:
    """Cut D down to the channels in use, each less the reference if there is one."""
    if sources.version == observation.version:
        return
    channels, reference = observation.channels, observation.reference
    for row in range(sources.used.cols):
        sources.places[sources.used[row]] = -1
    sources.used.cols, sources.effects.cols = 0, channels.cols
    for i in range(channels.cols):
        for entry in range(sources.starts[channels[i]], sources.starts[channels[i] + 1]):
            row = _place(sources, sources.columns[entry])
            sources.effects[row, i], sources.touches[row, i] = sources.values[entry], 1.0
    for entry in range(sources.starts[max(reference, 0)], sources.starts[reference + 1]):
        row = _place(sources, sources.columns[entry])
        for i in range(channels.cols):
            sources.effects[row, i] -= sources.values[entry]
    sources.effects.rows, sources.version = sources.used.cols, observation.version
