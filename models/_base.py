"""What the built-in dynamics models share."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ssm.core.binding.methods import CONTROL_LIMIT, Evaluation, as_states, evaluate
from ssm.core.binding.signature import NO_INPUTS, Inputs
from ssm.core.dynamics import DynamicsModel
from ssm.core.gaussian import Gaussian
from ssm.core.native import Hook
from ssm.core.spec.dynamics import check_control, takes_control
from ssm.core.support.checks import Array, as_number, as_vector
from ssm.core.support.values import Value


class BuiltInDynamics(Value, DynamicsModel):
    """A model whose methods run the same kernels from Python as in a filter."""

    _wants: ClassVar[dict[str, tuple[str, ...]]] = {}
    """What the kernel of a method reads besides its fixed arguments, as a signature would say."""

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of state components."""

    @abstractmethod
    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        """Return the kernel of `propagate` or `process_noise`."""

    @property
    def _takes_control(self) -> bool:
        return False

    def _check_control(self, size: int) -> None:
        """Refuse a control input of `size` components, unless it would take effect."""
        raise ValueError(
            f"control was given, but {type(self).__name__} takes none; "
            "use LinearDynamics(control=B) or a model of your own"
        )

    def propagate(self, states: Array, dt: float, control: Array | None = None) -> Array:
        states = as_states(states)
        if states.shape[1] != self._size:
            raise ValueError(f"states has shape {states.shape}, but must have (N, {self._size})")
        given = Inputs(control=self._checked(control))
        return evaluate(self, "propagate", states, self._size, as_number(dt, "dt"), given)

    def process_noise(self, dt: float) -> Array:
        return self._noise(dt, NO_INPUTS)

    def _checked(self, control: Array | None) -> Array | None:
        if control is not None:
            control = as_vector(control, "control")
            if control.size > CONTROL_LIMIT:
                raise ValueError(
                    f"control has {control.size} components; at most {CONTROL_LIMIT} fit"
                )
            self._check_control(control.size)
        return control

    def _noise(self, dt: float, given: Inputs) -> Array:
        if as_number(dt, "dt") < 0:
            raise ValueError(f"dt must not be negative, but is {dt}")
        if given.state is not None and np.shape(given.state) != (self._size,):
            raise ValueError(f"state has shape {np.shape(given.state)}, not ({self._size},)")
        no_state = np.full((self._size,) * 2, np.nan)
        return evaluate(self, "process_noise", no_state, self._size, float(dt), given)


class DrivenDynamics(BuiltInDynamics, control="rate"):
    """A model that moves as its control says."""

    _controls: ClassVar[tuple[str, ...]]
    """What each of the control's components is."""

    @property
    def _size(self) -> int:
        return len(self.names)

    @property
    def _takes_control(self) -> bool:
        return True

    def _check_control(self, size: int) -> None:
        if size != len(self._controls):
            raise ValueError(
                f"control has {size} components, but {type(self).__name__} takes "
                f"{len(self._controls)}: {', '.join(self._controls)}"
            )


class CompoundDynamics(BuiltInDynamics):
    """A model made of others. Each that takes a control gets the whole of it."""

    @property
    @abstractmethod
    def _parts(self) -> tuple[DynamicsModel, ...]:
        """The models that it is made of."""

    @property
    def _takes_control(self) -> bool:
        return any(map(takes_control, self._parts))

    def _check_control(self, size: int) -> None:
        takers = list(filter(takes_control, self._parts))
        if not takers:
            super()._check_control(size)
        for part in takers:
            check_control(part, size)


def check_belief(belief: Gaussian, name: str, size: int) -> None:
    if not isinstance(belief, Gaussian):
        raise TypeError(f"{name} must be a Gaussian, not {type(belief).__name__}")
    if len(belief.mean) != size:
        raise ValueError(f"{name} has {len(belief.mean)} components, but must have {size}")
