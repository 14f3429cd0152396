"""What a sensor would read."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ssm.core.support.checks import Array
from ssm.core.support.publishing import top_level


@top_level
class SensorModel(ABC):
    """y = h(x) + r, with r ~ N(0, R) when nothing is wrong.

    Write `measure` and `covariance` in plain NumPy; the number of channels is read off R.
    Both must be deterministic.

    `Linearized` uses a method ``jacobian(state)``, (n,) → (m, n), if there is one.

    Attributes
    ----------
    angles : sequence of int
        The channels that are angles in radians.
    common_offset : bool
        Whether each reading has an unknown offset, the same in all its channels.
    """

    @abstractmethod
    def measure(self, states: Array) -> Array:
        """Return the noiseless reading, (N, m), for each row of `states`, (N, n)."""

    @abstractmethod
    def covariance(self) -> Array:
        """Return the nominal R, (m, m)."""

    def fault_sources(self) -> Array:
        """Return D, (m, k), whose column j is what a unit fault in source j adds to the reading.

        By default every channel is its own source.
        """
        return np.eye(len(np.atleast_1d(self.covariance())))

    if TYPE_CHECKING:  # As in DynamicsModel.

        @property
        def angles(self) -> Sequence[int]: ...
        @property
        def common_offset(self) -> bool: ...

    else:
        angles, common_offset = (), False
