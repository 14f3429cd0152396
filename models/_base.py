"""What the built-in dynamics models share."""

from abc import abstractmethod

import numpy as np

from ssm.core.binding.inputs import Inputs
from ssm.core.binding.methods import CONTROL_LIMIT, Evaluation, as_states, evaluate
from ssm.core.dynamics import DynamicsModel
from ssm.core.native import Hook
from ssm.core.support.checks import Array, as_number, as_vector
from ssm.core.support.values import Value


class BuiltInDynamics(Value, DynamicsModel):
    """A model whose methods run the same kernels from Python as in a filter."""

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

    @property
    def _discrete(self) -> bool:
        """Whether a control acts the same in a step of any length."""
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
        if control is not None:
            control = as_vector(control, "control")
            if control.size > CONTROL_LIMIT:
                raise ValueError(
                    f"control has {control.size} components; at most {CONTROL_LIMIT} fit"
                )
            self._check_control(control.size)
        given = Inputs(control=control)
        return evaluate(self, "propagate", states, self._size, as_number(dt, "dt"), given)

    def process_noise(self, dt: float) -> Array:
        if as_number(dt, "dt") < 0:
            raise ValueError(f"dt must not be negative, but is {dt}")
        no_state = np.full((self._size,) * 2, np.nan)
        return evaluate(self, "process_noise", no_state, self._size, float(dt))
