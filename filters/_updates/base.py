"""How a built-in update meets the engine."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.sources import NoiseParts
from ssm.core.native import Hook
from ssm.core.support.checks import Array
from ssm.core.support.values import Value
from ssm.core.update import Correction, Innovation, RobustUpdate

from .._conditioning.kalman import Gain
from .._conditioning.observation import Projection
from .._conditioning.step import UpdateStep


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


class BoundUpdate(NamedTuple):
    """An update with its memory allocated. The job of each hook is the context's `UpdateStep`."""

    correct: Hook
    hindsight: Callable[[], tuple[Hook, Hook]] | None = None
    """Returns the smoother's hooks, revisit and replay. Deferred, so as to compile only if used."""
    learned: dict[str, float] = {}  # noqa: RUF012
    """Names and starting values."""
    memory: Array = np.zeros((0, 0))
    fault_columns: int = 0
    """The room that a row needs for its sources' fault probabilities, and what follows them."""
    retune: Callable[[Array], object] | None = None
    """Takes the R of another sensor with the same fault sources, if the update depends on it."""


class BuiltInUpdate(Value, RobustUpdate, marginal=False, hindsight=False):
    _robust: ClassVar[bool] = True
    _inverts_noise: ClassVar[bool] = True

    @abstractmethod
    def _hook(self, context: UpdateContext) -> BoundUpdate:
        """Allocate this update's kernels."""

    @property
    def _latent_cost(self) -> float | None:
        """From how many channels a latent the low-rank step pays. None if it cannot take one."""
        return None

    def _check_sensor(self, channels: int, sources: int) -> None:
        """Refuse a sensor that this update cannot serve."""

    def correct(self, innovation: Innovation) -> Correction:
        return innovation._kernels.built_in(self, innovation)


def most_fault_columns(context: UpdateContext) -> int:
    """The room that any built-in update needs: two a source, or three more for each in use."""
    sources: int = context.sources.shape[1] + len(context.strays)
    reach = int(np.count_nonzero(context.sources, axis=1).max()) + 1
    return sources + max(sources, 3 * min(sources, reach * context.width))
