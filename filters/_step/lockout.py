"""Noticing that the filter, and not the sensor, is wrong."""

import math

from ssm.core.algebra.linalg import fill
from ssm.core.algebra.space import plus
from ssm.core.native import Entry, Indices, Matrix, Struct, call, kernel

from .._gaussian.decisions import Posterior
from .._gaussian.observe import Reading, Screening
from .._gaussian.transform import Transform
from .table import INFLATION, Table, decisions_start

SURPRISE = 3.0
CREDIBLE = 1e9
"""A surprise beyond this is a corrupt number, and says nothing of where the target is."""
HIDDEN_INFLATION = 100.0


class LockoutMonitor(Struct):
    """For each channel: its signed run of surprises on one side, and the step it was last seen.

    Outliers fall on either side and come and go. A lost filter is surprised the same way again
    and again, by most channels at once.
    """

    patience: int
    streaks: Indices
    last_seen: Indices
    steps: int = 0
    lost_since: int = 0
    """The step since which predictions have been too wide to linearise across, or 0."""
    either_side: bool = False
    """Set for a sensor's first reading, whose signs need not be those of the readings before."""


@kernel
def is_locked_out(watch: LockoutMonitor, reading: Reading, screening: Screening) -> bool:
    """Count this reading in, and return whether half the recent channels are stuck."""
    watch.steps += 1
    any_stuck = False
    for slot in range(reading.values.cols):
        surprise, channel = screening.surprises[slot], reading.channels[slot]
        if not math.isnan(reading.values[slot]) and abs(surprise) < CREDIBLE:
            side, streak = (
                int(surprise > SURPRISE) - int(surprise < -SURPRISE),
                watch.streaks[channel],
            )
            goes_on = side * streak > 0 or watch.either_side
            watch.streaks[channel] = side * (1 + (abs(streak) if goes_on else 0))
            watch.last_seen[channel] = watch.steps
            any_stuck |= abs(watch.streaks[channel]) >= watch.patience
    if not any_stuck:
        return False
    recent, balance = max(watch.steps - max(watch.patience, watch.streaks.cols), 0), 0
    for channel in range(watch.streaks.cols):
        if watch.last_seen[channel] > recent:
            balance += 1 if abs(watch.streaks[channel]) >= watch.patience else -1
    return balance >= 0


@kernel
def needed_inflation(screening: Screening) -> float:
    """max eᵢ² / Uᵢᵢ: how much wider the prediction would have had to be to cover the reading."""
    factor = 1.0
    for slot in range(screening.surprises.cols):
        if SURPRISE < abs(screening.surprises[slot]) < CREDIBLE and screening.predicted[slot] > 0.0:
            factor = max(factor, screening.innovations[slot] ** 2 / screening.predicted[slot])
    return min(factor, 1e24)


@kernel
def was_lost(table: Table, row: int, size: int, later: bool) -> bool:
    """For a pass backward: whether this row recovered, or led up to a `later` one that was lost.

    Such a row says that the state is not what the past implies, so it tells the past nothing.
    """
    if table.results[row, INFLATION] > 1.0 or not later:
        return bool(table.results[row, INFLATION] > 1.0)
    width, balance = table.readings.cols, 0
    start = decisions_start(size, width) - 2 * width
    for slot in range(width):
        surprise = abs(table.results[row, start + slot])
        balance += int(surprise > SURPRISE) - int(surprise <= SURPRISE)
    return balance >= 0


class Inflation(Struct):
    factor: float = 1.0
    sensing: Transform
    stretch: Matrix


@Entry
def inflate(inflation: Inflation, posterior: Posterior) -> None:
    """P ← D P D, where D² is the factor for the components that the sensor reads.

    The others, such as a turn rate, widen less: they could not recover from the whole factor.
    """
    sensing, size = inflation.sensing, posterior.mean.cols
    states, values = sensing.evaluation.states, sensing.evaluation.values
    fill(states, size + 1, size, 0.0)
    for i in range(size):
        states[i + 1, i] = math.sqrt(posterior.cov[i, i])
    plus(sensing.inputs, posterior.mean, states, states)
    call(sensing.function, sensing.evaluation)
    for i in range(size):
        read = False
        for j in range(values.cols):
            read |= values[i + 1, j] != values[0, j]
        factor = inflation.factor if read else min(inflation.factor, HIDDEN_INFLATION)
        inflation.stretch[i] = math.sqrt(factor)
    for i in range(size):
        for j in range(size):
            posterior.cov[i, j] *= inflation.stretch[i] * inflation.stretch[j]
