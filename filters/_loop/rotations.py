"""The two stages that a step gains when the reading or the state holds a rotation."""

import math

from ssm.core.algebra.space import minus, recentre, start_of_rotation
from ssm.core.native import Entry, Hook, Matrix, Struct, call

from .._conditioning.step import UpdateStep
from .observe import Observer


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


class Recentring(Struct):
    correct: Hook
    shift: Matrix


@Entry
def correct_and_recentre(recentring: Recentring, step: UpdateStep) -> None:
    """An update measures offsets from the prediction. The result's are from its own mean."""
    joint, posterior = step.observation.joint, step.posterior
    call(recentring.correct, step)
    minus(joint.space, posterior.mean, joint.mean, recentring.shift)
    recentre(joint.space, recentring.shift, posterior.cov)
