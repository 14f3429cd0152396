"""Noticing that the filter, and not the sensor, is wrong."""

import math

from ssm.core.algebra.linalg import copy
from ssm.core.native import Entry, Indices, Matrix, Struct, call, kernel
from ssm.filters._conditioning.work import Work
from ssm.filters._loop.observe import Reading

SURPRISE = 3.0
CREDIBLE = 1e9
"""A surprise beyond this is a corrupt number, and says nothing of where the target is."""
HIDDEN_INFLATION = 100.0


class Watch(Struct):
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


@kernel
def is_locked_out(watch: Watch, reading: Reading) -> bool:
    """Count this reading in, and return whether half the recent channels are stuck."""
    watch.steps += 1
    any_stuck = False
    for slot in range(reading.values.cols):
        surprise, channel = reading.surprises[slot], reading.channels[slot]
        if not math.isnan(reading.values[slot]) and abs(surprise) < CREDIBLE:
            side, streak = (
                int(surprise > SURPRISE) - int(surprise < -SURPRISE),
                watch.streaks[channel],
            )
            watch.streaks[channel] = side + (streak if side * streak > 0 else 0)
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
def needed_inflation(reading: Reading) -> float:
    """max eᵢ² / Uᵢᵢ: how much wider the prediction would have had to be to cover the reading."""
    factor = 1.0
    for slot in range(reading.values.cols):
        if SURPRISE < abs(reading.surprises[slot]) < CREDIBLE and reading.predicted[slot] > 0.0:
            factor = max(factor, reading.innovations[slot] ** 2 / reading.predicted[slot])
    return min(factor, 1e24)


class Inflation(Struct):
    factor: float = 1.0
    stretch: Matrix


@Entry
def inflate(inflation: Inflation, work: Work) -> None:
    """P ← D P D, where D² is the factor for the components that the sensor reads.

    The others, such as a turn rate, widen less: they could not recover from the whole factor.
    """
    job, size = work.sensing.job, work.mean.cols
    copy(work.mean, job.states)
    job.states.rows = size + 1
    for row in range(size):
        for i in range(size):
            job.states[row + 1, i] = work.mean[i] + (i == row) * math.sqrt(work.cov[i, i])
    call(work.sensing.function, job)
    for i in range(size):
        read = False
        for j in range(job.values.cols):
            read |= job.values[i + 1, j] != job.values[0, j]
        factor = inflation.factor if read else min(inflation.factor, HIDDEN_INFLATION)
        inflation.stretch[i] = math.sqrt(factor)
    for i in range(size):
        for j in range(size):
            work.cov[i, j] *= inflation.stretch[i] * inflation.stretch[j]
