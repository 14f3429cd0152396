"""A sensor's fault sources by their reach: one channel, or several."""

import numpy as np

from ssm.core.native import Indices, Matrix, Struct, kernel
from ssm.core.support.checks import Array

from ..._gaussian.observation import Observation


class Reach(Struct):
    """D over the channels and sources in use. A channel has at most one *private* source.

    Source j is private to channel `places[j]`, to which it adds `sizes[j]`. Or else it is shared,
    and is row −1 − `places[j]` of `shared`, and of `touches`, which says whose readings it spoils.
    """

    homes: Indices
    """For each of the sensor's sources, the channel that it is private to, or −1."""
    slots: Indices
    """For each of the sensor's channels, its place among those in use, or −1."""
    version: int = -1
    places: Indices
    sizes: Matrix
    shared: Matrix
    touches: Matrix


def new_reach(effects: Array, sources: int, width: int) -> Reach:
    """Allocate for `sources` in one reading. A reference channel's private source is shared too."""
    homes = np.full(effects.shape[1], -1)
    alone = np.flatnonzero(np.count_nonzero(effects, axis=0) == 1)
    channels, first = np.unique((effects[:, alone] != 0).argmax(axis=0), return_index=True)
    homes[alone[first]] = channels
    shared = min(len(homes) - len(channels) + 1, sources) + 1  # One spare, to list them.
    return Reach(
        homes=Indices.of(homes),
        slots=Indices(1, len(effects)),
        places=Indices(1, sources + 1),
        sizes=Matrix(1, sources + 1),
        shared=Matrix(shared, width),
        touches=Matrix(shared, width),
    )


@kernel
def cut_source(
    effects: Matrix, j: int, observation: Observation, row: int, out: Matrix, touches: Matrix
) -> bool:
    """Write source j's effect on the channels in use to a row. Returns whether it has any."""
    base, reaches = effects[observation.reference, j] if observation.reference >= 0 else 0.0, False
    for i in range(observation.channels.cols):
        own = effects[observation.channels[i], j]
        out[row, i], touches[row, i] = own - base, own != 0.0
        reaches |= own != base
    return reaches


@kernel
def list_reach(reach: Reach, effects: Matrix, observation: Observation, sources: Indices) -> None:
    """List the `sources` that reach the channels in use, in their order."""
    if reach.version == observation.version:
        return
    channels, count, shared = observation.channels, 0, 0
    for channel in range(reach.slots.cols):
        reach.slots[channel] = -1
    for i in range(channels.cols):
        reach.slots[channels[i]] = i
    for j in range(effects.cols):
        home, sources[count] = reach.homes[j], j
        if home >= 0 and home != observation.reference:
            reach.places[count], reach.sizes[count] = reach.slots[home], effects[home, j]
            count += reach.slots[home] >= 0
        elif cut_source(effects, j, observation, shared, reach.shared, reach.touches):
            reach.places[count], count, shared = -1 - shared, count + 1, shared + 1
    reach.shared.rows = reach.touches.rows = shared
    reach.shared.cols = reach.touches.cols = channels.cols
    sources.cols, reach.version = count, observation.version
