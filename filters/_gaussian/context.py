"""What an update may know before any reading."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.sources import NoiseParts
from ssm.core.native import Hook
from ssm.core.support.checks import Array

from .decisions import UpdateStep
from .kalman import Gain
from .observation import Projection


class UpdateContext(NamedTuple):
    """What an update may know before any reading: the sensor, and what it will work on."""

    covariance: Array
    noise_parts: NoiseParts | None
    sources: Array
    strays: NDArray[np.intp]
    """The channels that need a fault source of their own."""
    size: int
    """Of the state."""
    width: int
    """The most channels in one reading."""
    step: UpdateStep
    projection: Projection
    condition: Hook
    """Conditions the step, and leaves its factors in `gain`."""
    gain: Gain
    latents: int = 0
    """The most that a low-rank step has; 0 if there is none."""
