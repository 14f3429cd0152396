"""Splitting a reading's R into what each channel has to itself and what they share."""

import math

from ssm.core.algebra.linalg import column_square
from ssm.core.native import LANES, Entry, Matrix, Struct, kernel, load, splat, store, sum_of

from .._gaussian.observation import Observation
from .._gaussian.observe import Observer, Reading
from .ranks import ROUNDING

LEAST_OWN = 1e-4
"""The share of its variance that each channel must have to itself. The parts are divided by it."""


class NoiseSplitter(Struct):
    """`fits` says whether the reading's nominal R has the correlations of the `loadings`.

    They have `rank` rows, or none while R is diagonal instead.
    """

    loadings: Matrix
    rank: int
    fewest: int
    """With fewer channels, whole matrices are quicker."""
    observation: Observation
    fits: bool = False
    units: Matrix
    errors: Matrix


@kernel
def _fits(splitter: NoiseSplitter, nominal: Matrix) -> bool:
    """Whether Rᵢⱼ / √(Rᵢᵢ Rⱼⱼ) = Fᵢ · Fⱼ off the diagonal."""
    loadings, units, errors, size = splitter.loadings, splitter.units, splitter.errors, nominal.rows
    for i in range(size):
        units[i] = 1.0 / math.sqrt(nominal[i, i])
    total = splat(0.0)
    for i in range(size):
        for j in range(0, size, LANES):
            error = units[i] * load(nominal, i, j) * load(units, 0, j)
            for k in range(loadings.rows):
                error -= loadings[k, i] * load(loadings, k, j)
            store(errors, 0, j, error)
        errors[i] = 0.0
        for j in range(0, size, LANES):
            total += load(errors, 0, j) * load(errors, 0, j)
    return bool(sum_of(total) <= (size * ROUNDING) ** 2)


@kernel
def _variance(reading: Reading, slot: int) -> float:
    channel = reading.channels[slot]
    return reading.variances[slot] if reading.variances.cols else reading.nominal[channel, channel]


@kernel
def _own(loadings: Matrix, reading: Reading, slot: int) -> float:
    return (1.0 - column_square(loadings, reading.channels[slot])) * _variance(reading, slot)


@Entry
def split_noise(splitter: NoiseSplitter, observer: Observer) -> None:
    """Set the parts of R, and its diagonal. A reference's own noise is shared by all."""
    reading, screening, observation = observer.reading, observer.screening, splitter.observation
    loadings, own, shared = splitter.loadings, observation.parts.own, observation.parts.shared
    if reading.stale:
        loadings.rows = splitter.rank
        splitter.fits = _fits(splitter, reading.nominal)
        if not splitter.fits:
            loadings.rows = 0
            splitter.fits = _fits(splitter, reading.nominal)
    count, rank, base = observation.channels.cols, loadings.rows, screening.reference
    observation.is_split = splitter.fits and count >= splitter.fewest
    shared.rows, shared.cols, own.cols = rank + (base >= 0), count, count
    for i in range(count if observation.is_split else 0):
        slot = screening.slots[i]
        own[i], deviation = _own(loadings, reading, slot), math.sqrt(_variance(reading, slot))
        for k in range(rank):
            shared[k, i] = deviation * loadings[k, reading.channels[slot]]
        if base >= 0:
            deviation = math.sqrt(_variance(reading, base))
            for k in range(rank):
                shared[k, i] -= deviation * loadings[k, reading.channels[base]]
            shared[rank, i] = math.sqrt(_own(loadings, reading, base))
        observation.noise[i, i] = own[i] + column_square(shared, i)
        observation.is_split &= own[i] > LEAST_OWN * observation.noise[i, i]
