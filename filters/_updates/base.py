"""How a built-in update meets the engine."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ssm.core.native import Hook
from ssm.core.support.checks import Array
from ssm.core.support.values import Value
from ssm.core.update import Correction, Innovation, RobustUpdate

from .._gaussian.context import UpdateContext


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
