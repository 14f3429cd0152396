"""Setting one reading against a prediction."""

import math

from ssm.core.algebra.linalg import fill
from ssm.core.errors import FilterError
from ssm.core.native import Entry, Indices, Matrix, Struct, kernel
from ssm.filters._conditioning.joint import relate
from ssm.filters._conditioning.work import Work, select
from ssm.filters._integrators.transform import expect

ABSURD = 1e6
"""A robust update sets aside what lies this many standard deviations from the prediction."""


class Reading(Struct):
    """One reading, a slot at a time, and the prediction it is compared with.

    Slot i holds `values[i]` of channel `channels[i]`; channels ascend. Where there are
    `variances`, they replace the diagonal of `nominal` and leave its correlations.
    """

    mean: Matrix
    cov: Matrix
    values: Matrix
    channels: Indices
    variances: Matrix
    nominal: Matrix
    stale: bool = True
    """Set when `nominal` has changed, or the work's `noise` has been overwritten."""
    robust: bool
    common_offset: bool
    usable: Indices
    slots: Indices
    """The slot of each channel in use."""
    reference: int = -1
    innovations: Matrix
    predicted: Matrix
    surprises: Matrix
    """For each slot: e, U and e / √(U + R). The first is NaN for a missing channel."""


@kernel
def _median_slot(reading: Reading, centre: Matrix) -> int:
    """The usable slot whose residual is the median: the least likely to be an outlier."""
    best, best_balance = -1, math.inf
    for i in range(reading.values.cols):
        if reading.usable[i]:
            own, balance = reading.values[i] - centre[reading.channels[i]], 0.0
            for j in range(reading.values.cols):
                other = reading.values[j] - centre[reading.channels[j]]
                balance += reading.usable[j] * (int(other > own) - int(other < own))
            # Of the two middle ones, take the earlier arrival: a reflection is never early.
            if abs(balance - 0.5) < best_balance and abs(own) < math.inf:
                best, best_balance = i, abs(balance - 0.5)
    return best


@kernel
def _slot_noise(reading: Reading, a: int, b: int) -> float:
    """The covariance of two slots; a slot of −1 stands for no channel."""
    if a < 0 or b < 0:
        return 0.0
    nominal, i, j = reading.nominal, reading.channels[a], reading.channels[b]
    if reading.variances.cols == 0:
        return nominal[i, j]
    stretch = reading.variances[a] * reading.variances[b] / (nominal[i, i] * nominal[j, j])
    return nominal[i, j] * math.sqrt(stretch)


@kernel
def _list_channels(reading: Reading, work: Work) -> None:
    """List the usable channels, as differences if there is a reference, and their R."""
    base, count = reading.reference, 0
    reference = reading.channels[base] if base >= 0 else -1
    changed = reading.stale or reading.variances.cols > 0 or reference != work.reference
    for slot in range(reading.values.cols):
        if reading.usable[slot] and slot != base:
            changed |= work.channels[count] != reading.channels[slot]
            work.channels[count], reading.slots[count] = reading.channels[slot], slot
            work.reading[count] = reading.values[slot] - (
                reading.values[base] if base >= 0 else 0.0
            )
            count += 1
    if changed or count != work.channels.cols:
        for i in range(count):
            for j in range(count):
                a, b = reading.slots[i], reading.slots[j]
                work.noise[i, j] = (
                    _slot_noise(reading, a, b) + _slot_noise(reading, base, base)
                ) - (_slot_noise(reading, a, base) + _slot_noise(reading, base, b))
        work.noise.rows = work.noise.cols = work.channels.cols = count
        work.reference, reading.stale = reference, False
        work.noise_version += 1


@kernel
def _screen(reading: Reading, work: Work) -> bool:
    """Note each channel's surprise, and return whether none had to be set aside."""
    joint, all_usable = work.joint, True
    for i in range(work.channels.cols):
        slot, residual = reading.slots[i], joint.residual[i]
        deviation = math.sqrt(max(joint.cov[i, i] + work.noise[i, i], 0.0))
        reading.innovations[slot], reading.predicted[slot] = residual, joint.cov[i, i]
        reading.surprises[slot] = residual / deviation if residual != 0.0 else 0.0
        if reading.robust and not abs(reading.surprises[slot]) < ABSURD:
            reading.usable[slot], all_usable = 0, False
        elif not abs(residual) < 1e150:
            raise FilterError(
                "the reading is infinite or absurd, and {update} trusts every channel; "
                "mark it missing with NaN, or use a robust update"
            )
    return all_usable


@Entry
def observe(reading: Reading, work: Work) -> None:
    """Fill in the work's `channels`, `noise` and `joint`. No channel may be left."""
    width, present = reading.values.cols, 0
    fill(reading.surprises, 1, width, 0.0)
    for slot in range(width):
        usable = not math.isnan(reading.values[slot])
        reading.usable[slot], reading.innovations[slot] = usable, 0.0 if usable else math.nan
        present += usable
    if present:
        expect(work.sensing, reading.mean, reading.cov)
    reading.reference = _median_slot(reading, work.sensing.centre) if reading.common_offset else -1
    while True:
        _list_channels(reading, work)
        if work.channels.cols == 0:
            return
        select(work, work.joint.residual)
        relate(work.sensing, work.spread, work.joint)
        if _screen(reading, work):
            return
