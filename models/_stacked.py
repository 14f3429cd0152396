"""Independent models as one state."""

from itertools import accumulate

import attrs

from ssm.core.binding.methods import Evaluation
from ssm.core.dynamics import DynamicsModel
from ssm.core.modes import Switching, switching_of
from ssm.core.native import Hook
from ssm.core.spec.dynamics import state_names, state_size
from ssm.core.spec.parts import declared, declared_rotations, require_methods
from ssm.core.stacking import stack_hooks

from ._base import CompoundDynamics


@attrs.frozen(slots=False)
class StackedDynamics(CompoundDynamics):
    """Independent models whose states follow one another in one vector.

    Every part that takes a control input gets the whole of it. A repeated component name gets
    its part's number as a suffix. The `position` is that of the first part that has one.

    Parameters
    ----------
    parts : sequence of DynamicsModel
    """

    parts: tuple[DynamicsModel, ...] = attrs.field(converter=tuple[DynamicsModel, ...])

    def __attrs_post_init__(self) -> None:
        if not self.parts:
            raise ValueError("parts is empty; give at least one dynamics model")
        for part in self.parts:
            require_methods(part, "each of parts", "propagate", "process_noise")
        if sum(switching_of(part) is not None for part in self.parts) > 1:
            raise ValueError(
                "parts has several that switch; give one SwitchingDynamics a stack for each "
                "combination of their modes"
            )

    @property
    def _parts(self) -> tuple[DynamicsModel, ...]:
        return self.parts

    @property
    def _switching(self) -> Switching | None:
        """If a part switches, so does the whole: between a stack for each of its modes."""
        for index, part in enumerate(self.parts):
            if switching := switching_of(part):
                before, after = self.parts[:index], self.parts[index + 1 :]
                stacks = (StackedDynamics((*before, mode, *after)) for mode in switching.modes)
                return switching._replace(modes=tuple(stacks))
        return None

    @property
    def _sizes(self) -> list[int]:
        return [state_size(part) for part in self.parts]

    @property
    def _size(self) -> int:
        return sum(self._sizes)

    def _shifted(self, what: str) -> list[tuple[int, ...]]:
        sizes = self._sizes
        return [
            tuple(end - size + index for index in declared(part, what, size))
            for part, size, end in zip(self.parts, sizes, accumulate(sizes), strict=True)
        ]

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple(index for indices in self._shifted("angles") for index in indices)

    @property
    def rotations(self) -> tuple[int, ...]:
        for part, size in zip(self.parts, self._sizes, strict=True):
            declared_rotations(part, size)  # None may reach into the next part.
        return tuple(index for indices in self._shifted("rotations") for index in indices)

    @property
    def position(self) -> tuple[int, ...]:
        return next(filter(None, self._shifted("position")), ())

    @property
    def names(self) -> tuple[str, ...]:
        names: list[str] = []
        for number, (part, size) in enumerate(zip(self.parts, self._sizes, strict=True)):
            own = state_names(part, size)
            while set(own) & set(names):
                own = tuple(f"{name}_{number}" for name in own)
            names += own
        return tuple(names)

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        return stack_hooks(self.parts, self._sizes, method, evaluation)
