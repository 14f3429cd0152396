"""Several sensors as one."""

from itertools import accumulate
from typing import Any

import attrs
import numpy as np

from ssm.core.binding.methods import Evaluation, call_user, is_built_in, wanted
from ssm.core.native import Hook
from ssm.core.sensor import SensorModel
from ssm.core.spec.parts import require_methods
from ssm.core.spec.sensor import (
    channel_count,
    fault_sources,
    nominal_covariance,
    reading_angles,
    reading_rotations,
)
from ssm.core.stacking import stack_hooks
from ssm.core.support.checks import Array

from ._base import BuiltInSensor


def _block_diagonal(blocks: list[Array]) -> Array:
    from scipy.linalg import block_diag

    return block_diag(*blocks)


def _width(part: Any) -> int:
    if is_built_in(part, "measure", "covariance"):
        return int(part._channels)
    # An R of its own has to match the kernel, and one that varies cannot simply be asked for.
    if is_built_in(part, "measure") or wanted(part, "covariance"):
        return channel_count(part)
    return len(np.atleast_1d(call_user(part, "covariance")))


@attrs.frozen(slots=False)
class StackedSensor(BuiltInSensor):
    """Sensors with independent noise, whose channels follow one another in one reading.

    Every part that declares a context gets the whole of it.

    Parameters
    ----------
    parts : sequence of SensorModel
    """

    parts: tuple[SensorModel, ...] = attrs.field(converter=tuple[SensorModel, ...])

    def __attrs_post_init__(self) -> None:
        if not self.parts:
            raise ValueError("parts is empty; give at least one sensor")
        for part in self.parts:
            require_methods(part, "each of parts", "measure", "covariance")
            if getattr(part, "common_offset", False):
                raise ValueError(
                    f"parts holds {type(part).__name__}, whose unknown offset the other channels "
                    "do not share; pass its readings as Measurements of their own"
                )

    def _covariances(self) -> list[Array]:
        return [nominal_covariance(part) for part in self.parts]

    @property
    def _parts(self) -> tuple[SensorModel, ...]:
        return self.parts

    @property
    def _widths(self) -> list[int]:
        """Found without checking any R, so that too many channels are refused at once."""
        return list(map(_width, self.parts))

    @property
    def _channels(self) -> int:
        return sum(self._widths)

    def covariance(self) -> Array:
        return _block_diagonal(self._covariances())

    def fault_sources(self) -> Array:
        return _block_diagonal(list(map(fault_sources, self.parts, self._widths)))

    @property
    def angles(self) -> tuple[int, ...]:
        return self._angles_given(())

    @property
    def rotations(self) -> tuple[int, ...]:
        return self._rotations_given(())

    def _angles_given(self, state_angles: tuple[int, ...]) -> tuple[int, ...]:
        return self._shifted(reading_angles, state_angles)

    def _rotations_given(self, state_rotations: tuple[int, ...]) -> tuple[int, ...]:
        return self._shifted(reading_rotations, state_rotations)

    def _shifted(self, find: Any, of_state: tuple[int, ...]) -> tuple[int, ...]:
        widths = self._widths
        return tuple(
            end - width + channel
            for part, width, end in zip(self.parts, widths, accumulate(widths), strict=True)
            for channel in find(part, width, of_state)
        )

    def _check_state(self, size: int, dynamics: Any = None) -> None:
        for part in self.parts:
            if isinstance(part, BuiltInSensor) and is_built_in(part, "measure"):
                part._check_state(size, dynamics)

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        return stack_hooks(self.parts, self._widths, method, evaluation)
