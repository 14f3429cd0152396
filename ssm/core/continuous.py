"""Motion that is given as a differential equation."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm.core.binding.methods import as_states, covariance_from, wanted
from ssm.core.binding.signature import Inputs
from ssm.core.dynamics import DynamicsModel
from ssm.core.flow.hooks import bind_flow, solved
from ssm.core.spec.dynamics import check_control
from ssm.core.spec.guesses import probed_size
from ssm.core.support.checks import Array, as_number, as_vector, finite
from ssm.core.support.keywords import declare
from ssm.core.support.publishing import top_level


@top_level
class ContinuousDynamics(DynamicsModel):
    """dx/dt = f(x, u, t) + w, where w is white noise.

    Write `derivative` and `noise_density`. An adaptive Runge-Kutta method supplies `propagate`
    and `process_noise` for a step of any length. It raises a `ModelError` if the solution
    diverges, or if the model is so stiff that a step would take over 500,000 substeps.

    `angles`, `rotations`, `names` and `position` are as in `DynamicsModel`. The derivative of a
    rotation is its rate in the body's axes, as a gyro reads it. `compiled` compiles `derivative`.

    Two more class keywords, as in ``class Sun(ContinuousDynamics, max_step=1.0)``, set the solver.

    tolerance : float
        The relative error that a substep may have. By default 1e-8.
    max_step : float
        The longest substep, in seconds. Keep it below the shortest pulse that `derivative` has.
    """

    def __init_subclass__(
        cls, *, tolerance: float | None = None, max_step: float | None = None, **others: Any
    ) -> None:
        super().__init_subclass__(**others)
        if tolerance is not None and not 1e-13 <= as_number(tolerance, "tolerance") <= 0.01:
            raise ValueError(f"tolerance must lie from 1e-13 to 0.01, not be {tolerance}")
        if max_step is not None and not as_number(max_step, "max_step") > 0:
            raise ValueError(f"max_step must be a positive number of seconds, not {max_step}")
        declare(cls, tolerance=tolerance, max_step=max_step)

    @abstractmethod
    def derivative(self, states: Array, control: Array | None = None) -> Array:
        """Return dx/dt, (N, n), for each row of `states`, (N, n).

        The control is held over a step. Declare `time` too, to be given that of each substep.
        """

    @abstractmethod
    def noise_density(self) -> Array:
        """Return the spectral density of w, (n, n): the covariance that it adds in a second.

        It may declare `time`, `state` and `control`. The equation is then read as Itô's.
        """

    def propagate(
        self, states: Array, dt: float, control: ArrayLike | None = None, time: float | None = None
    ) -> Array:
        """Solve the equation over `dt` from each row of `states`, starting at `time`."""
        return _solved(self, "propagate", as_states(finite(states, "states")), dt, control, time)

    def process_noise(
        self,
        dt: float,
        state: ArrayLike | None = None,
        control: ArrayLike | None = None,
        time: float | None = None,
    ) -> Array:
        """Return the Q that gathers over `dt`, linearised along the path from `state`.

        A filter gives its mean. The default is zero, which suits a linear model.
        """
        start = np.zeros(_size(self)) if state is None else as_vector(state, "state")
        return _solved(self, "process_noise", start[None], dt, control, time)

    vars(propagate)["_solver"] = vars(process_noise)["_solver"] = bind_flow


def _size(model: ContinuousDynamics, given: int | None = None) -> int:
    if not wanted(model, "noise_density"):
        return len(covariance_from(model, "noise_density"))
    return len(model.names) or given or probed_size(model, "noise_density")


def _solved(
    model: ContinuousDynamics,
    method: str,
    states: Array,
    dt: float,
    control: ArrayLike | None,
    time: float | None,
) -> Array:
    size = _size(model, states.shape[1])
    if states.shape[1] != size:
        raise ValueError(
            f"the state has {states.shape[1]} components, but "
            f"{type(model).__name__}.noise_density has shape ({size}, {size})"
        )
    if (dt := as_number(dt, "dt")) < 0:
        raise ValueError(f"dt must not be negative, but is {dt}")
    push = None if control is None else as_vector(control, "control")
    if push is not None:
        check_control(model, push.size)
    given = Inputs(None if time is None else as_number(time, "time"), push)
    return solved(model, method, states, dt, given) if len(states) else states.copy()
