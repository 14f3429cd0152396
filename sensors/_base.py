"""What the built-in sensors share."""

from abc import abstractmethod
from typing import Any

from ssm.core.binding.methods import Evaluation, as_states, evaluate
from ssm.core.binding.sources import NoiseParts
from ssm.core.native import Hook
from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array
from ssm.core.support.values import Value


class BuiltInSensor(Value, SensorModel):
    """A sensor whose `measure` runs the same kernel from Python as in a filter."""

    @property
    @abstractmethod
    def _channels(self) -> int:
        """The length of a reading."""

    @abstractmethod
    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        """Return the kernel of `measure`."""

    @abstractmethod
    def _check_state(self, size: int, dynamics: Any = None) -> None:
        """Refuse a state of `size` components that this sensor would misread."""

    def _noise_parts(self) -> NoiseParts | None:
        """Return R as a diagonal and a narrow factor, if it is that and far from singular."""
        return None

    def measure(self, states: Array) -> Array:
        states = as_states(states)
        self._check_state(states.shape[1])
        return evaluate(self, "measure", states, self._channels)
