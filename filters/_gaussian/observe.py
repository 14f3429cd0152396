"""Setting one reading against a prediction."""

import math

from ssm.core.algebra.linalg import cholesky, copy
from ssm.core.algebra.space import Space, restrict, start_of_rotation
from ssm.core.binding.methods import Evaluation
from ssm.core.errors import FilterError, ModelError
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from .joint import relate
from .observation import NOT_DEFINITE, Observation, Projection, project, variance_floor
from .predict import Estimate
from .transform import expect

ABSURD = 1e6
"""A robust update sets aside what lies this many standard deviations from the prediction."""


class Reading(Struct):
    """One reading, a slot at a time.

    Slot i holds `values[i]` of channel `channels[i]`; channels ascend. Where there are
    `variances`, they replace the diagonal of `nominal` and leave its correlations.
    """

    values: Matrix
    channels: Indices
    variances: Matrix
    context: Matrix
    nominal: Matrix
    brings_noise: bool = False
    """Set when `nominal` is the reading's own R, and not the sensor's."""
    stale: bool = True
    """Set when `nominal` has changed, or the observation's `noise` has been overwritten."""


class Screening(Struct):
    """Which slots of a reading are used, and how each compares with its prediction."""

    usable: Indices
    slots: Indices
    """The slot of each channel in use."""
    reference: int = -1
    """The slot that all others are taken against, if any."""
    innovations: Matrix
    predicted: Matrix
    surprises: Matrix
    """For each slot: e, U and e / √(U + R). The first and last are NaN for a missing channel."""


class Observer(Struct):
    """The settings of `observe`. It reads the prediction and the reading."""

    prediction: Estimate
    reading: Reading
    renew_noise: Hook
    """For a sensor whose R varies."""
    group_channels: Hook
    """For a sensor with channels that are usable only together."""
    robust: bool
    common_offset: bool
    projection: Projection
    screening: Screening


def new_reading(nominal: Array, width: int, context: Matrix) -> Reading:
    return Reading(
        values=Matrix(1, width),
        channels=Indices(1, width),
        variances=Matrix(1, width),
        context=context,
        nominal=Matrix.of(nominal),
    )


def new_screening(width: int) -> Screening:
    return Screening(
        usable=Indices(1, width),
        slots=Indices(1, width),
        innovations=Matrix(1, width),
        predicted=Matrix(1, width),
        surprises=Matrix(1, width),
    )


@kernel
def _median_slot(reading: Reading, screening: Screening, centre: Matrix) -> int:
    """The usable slot whose residual is the median: the least likely to be an outlier."""
    best, best_balance, low, high = -1, math.inf, -math.inf, math.inf
    for i in range(reading.values.cols):
        own, balance = reading.values[i] - centre[reading.channels[i]], 0.0
        if screening.usable[i] and low < own < high:
            for j in range(reading.values.cols):
                other = reading.values[j] - centre[reading.channels[j]]
                balance += screening.usable[j] * (int(other > own) - int(other < own))
            # Of the two middle ones, take the earlier arrival: a reflection is never early.
            low, high = (own, high) if balance > 0.5 else (low, own)
            if abs(balance - 0.5) < best_balance:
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
def _list_channels(observer: Observer, space: Space, observation: Observation) -> None:
    """List the usable channels, as differences if there is a reference, and their R."""
    reading, screening = observer.reading, observer.screening
    base, count = screening.reference, 0
    reference = reading.channels[base] if base >= 0 else -1
    changed = reading.stale or reading.variances.cols > 0 or reference != observation.reference
    for slot in range(reading.values.cols):
        if screening.usable[slot] and slot != base:
            changed |= observation.channels[count] != reading.channels[slot]
            observation.channels[count], screening.slots[count] = reading.channels[slot], slot
            observation.reading[count] = reading.values[slot] - (
                reading.values[base] if base >= 0 else 0.0
            )
            count += 1
    if changed or count != observation.channels.cols:
        observation.noise.rows = observation.noise.cols = observation.channels.cols = count
        observation.reading.cols = screening.slots.cols = count
        call(observation.split, observer)
        for i in range(0 if observation.is_split else count):
            for j in range(count):
                a, b = screening.slots[i], screening.slots[j]
                observation.noise[i, j] = (
                    _slot_noise(reading, a, b) + _slot_noise(reading, base, base)
                ) - (_slot_noise(reading, a, base) + _slot_noise(reading, base, b))
        observation.reference, reading.stale = reference, False
        restrict(space, observation.channels, observation.space)
        observation.version += 1


@kernel
def _screen(observation: Observation, robust: bool, screening: Screening) -> bool:
    """Note each channel's surprise, and return whether none had to be set aside."""
    joint, all_usable = observation.joint, True
    for i in range(observation.channels.cols):
        slot, residual = screening.slots[i], joint.residual[i]
        variance = joint.cov[i, i] + observation.noise[i, i]
        if variance < 0.0 and -variance > variance_floor(observation, i):
            raise FilterError(NOT_DEFINITE)
        deviation = math.sqrt(max(variance, 0.0))
        screening.innovations[slot], screening.predicted[slot] = residual, joint.cov[i, i]
        screening.surprises[slot] = residual / deviation if residual != 0.0 else 0.0
        if robust and not abs(screening.surprises[slot]) < ABSURD:
            screening.usable[slot], all_usable = 0, False
        elif not abs(residual) < 1e150:
            raise FilterError(
                "the reading is infinite or absurd, and {update} trusts every channel; "
                "mark it missing with NaN, or use a robust update"
            )
    return all_usable


@Entry
def observe(observer: Observer, observation: Observation) -> None:
    """Fill in the observation. No channel may be left."""
    reading, screening, prediction = observer.reading, observer.screening, observer.prediction
    projection, sensing = observer.projection, observer.projection.sensing
    width, present, observation.time = reading.values.cols, 0, prediction.time
    observation.jacobian.rows = 0
    for slot in range(width):
        usable = not math.isnan(reading.values[slot])
        screening.usable[slot] = usable
        screening.innovations[slot] = screening.surprises[slot] = 0.0 if usable else math.nan
        present += usable
    if present:
        sensing.evaluation.time = prediction.time
        call(observer.renew_noise, reading)
        expect(sensing, prediction.mean, prediction.cov)
        call(sensing.audit, sensing)
        copy(prediction.cov, observation.joint.prior_cov)
    if observer.common_offset:
        screening.reference = _median_slot(reading, screening, sensing.centre)
    while True:
        call(observer.group_channels, observer)
        _list_channels(observer, sensing.outputs, observation)
        observation.joint.is_factored = observation.is_split
        if observation.channels.cols == 0:
            return
        project(projection, observation, observation.joint.residual)
        relate(projection.regression, sensing, projection.spread, observation.joint)
        if _screen(observation, observer.robust, screening):
            return


_SINGULAR = 1e-11
"""As in `is_invertible`: the least share of its variance that a channel must have to itself."""


class Varying(Struct):
    """`retune` tells the update of the new R, if it measures faults in units of that."""

    covariance: Hook
    evaluation: Evaluation
    prediction: Estimate
    inverted: bool
    root: Matrix
    retune: Hook


@Entry
def renew_noise(varying: Varying, reading: Reading) -> None:
    """Ask the sensor for this reading's R, unless the reading has brought its own."""
    if not reading.brings_noise:
        varying.evaluation.time = varying.prediction.time
        call(varying.covariance, varying.evaluation)
        copy(varying.evaluation.values, reading.nominal)
        reading.stale = True
    if varying.inverted:
        cholesky(reading.nominal, varying.root)
        for i in range(varying.root.rows):
            if not varying.root[i, i] ** 2 > _SINGULAR * reading.nominal[i, i]:
                raise ModelError(
                    "{sensor}.covariance is singular here, but this filter needs the inverse of R; "
                    "give every channel some noise of its own"
                )
    call(varying.retune, reading)


@Entry
def keep_rotations_whole(settings: Struct, observer: Observer) -> None:
    """Two thirds of a rotation vector say nothing: its channels are used, or not, together."""
    reading, screening = observer.reading, observer.screening
    space, width = observer.projection.sensing.outputs, reading.values.cols
    for slot in range(width):
        first = start_of_rotation(space, reading.channels[slot])
        if first >= 0 and screening.usable[slot]:
            present = usable = 0
            for other in range(width):
                if first <= reading.channels[other] < first + 3:
                    present += not math.isnan(reading.values[other])
                    usable += screening.usable[other]
            screening.usable[slot] = usable == 3
            if present < 3:
                screening.innovations[slot] = screening.surprises[slot] = math.nan
