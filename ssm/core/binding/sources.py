"""What follows from a sensor's fault sources alone."""

import numpy as np
from numpy.typing import NDArray

from ssm.core.support.checks import Array


def source_units(covariance: Array, sources: Array) -> Array:
    """Return 1 / √(Dᵀ R⁻¹ D)ⱼⱼ: how well one reading could measure each source's fault."""
    precisions = (sources * np.linalg.solve(covariance, sources)).sum(axis=0)
    units: Array = 1 / np.sqrt(np.where(precisions > 0, precisions, 1.0))
    return units


def stray_channels(sources: Array) -> NDArray[np.intp]:
    """Return the channels on a loop, such as a ring of TDOA pairs.

    No faults in the sources that they share add up to an error in one of them alone, so a corrupt
    number there needs a source of its own.
    """
    shared = np.count_nonzero(sources, axis=1) > 1
    if not shared.any():
        return np.flatnonzero(shared)
    return np.flatnonzero(shared & ((sources * np.linalg.pinv(sources).T).sum(axis=1) < 1 - 1e-9))
