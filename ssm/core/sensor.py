"""What a sensor would read."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ssm.core.support.checks import Array
from ssm.core.support.keywords import check_flags, declare
from ssm.core.support.publishing import top_level


@top_level
class SensorModel(ABC):
    """y = h(x) + r, with r ~ N(0, R) when nothing is wrong.

    Write `measure` and `covariance` in plain NumPy; the number of channels is read off R.
    Both must be deterministic.

    Either may declare further parameters, and then gets them by name: the reading's `time`, the
    `control` that led up to it, and `context`, a vector that comes with each reading.

    `Linearized` uses a method ``jacobian(state)``, (n,) → (m, n), if there is one. It may
    declare the same.

    Two class keywords, as in ``class Beacons(SensorModel, ranging=True)``, give it anchors. A
    filter can then find a lost target, and `first_fix` and `calibrate` take the sensor.

    anchored : bool
        It has `anchors`, (k, dims), which are its fault sources, and may have `position` and
        `height`, as in `Range`.
    ranging : bool
        It is anchored and reads distances, or their differences, so it may be out by a scale.

    Attributes
    ----------
    angles : sequence of int
        The channels that are angles in radians.
    rotations : sequence of int
        Where each 3-D rotation starts, as in `DynamicsModel`. With any of its three channels
        missing, all are.
    common_offset : bool
        Whether each reading has an unknown offset, the same in all its channels.
    """

    def __init_subclass__(
        cls, *, anchored: bool | None = None, ranging: bool | None = None, **others: Any
    ) -> None:
        super().__init_subclass__(**others)
        check_flags(cls, anchored=anchored, ranging=ranging)
        declare(cls, anchored=ranging or anchored, ranging=ranging)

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
        from ssm.core.spec.sensor import channel_count  # It loads numba.

        return np.eye(channel_count(self))

    vars(fault_sources)["_is_default"] = True

    if TYPE_CHECKING:  # As in DynamicsModel.

        @property
        def angles(self) -> Sequence[int]: ...
        @property
        def rotations(self) -> Sequence[int]: ...
        @property
        def common_offset(self) -> bool: ...

    else:
        angles, rotations, common_offset = (), (), False
