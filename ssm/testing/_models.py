"""The contracts of dynamics models and sensors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies as st
from numpy.typing import ArrayLike

from ssm.core.algebra.space import summed
from ssm.core.binding.methods import check_declarations, noise_of, wanted
from ssm.core.binding.signature import Inputs, is_solved
from ssm.core.dynamics import DynamicsModel
from ssm.core.flow.stepping import TOLERANCE
from ssm.core.gaussian import Gaussian, matrix_root
from ssm.core.modes import switching_of
from ssm.core.sensor import SensorModel
from ssm.core.spec.dynamics import (
    check_control,
    check_control_noise,
    control_noise_owner,
    has_control_noise,
    state_names,
    state_size,
    takes_control,
)
from ssm.core.spec.legacy import ready_for_control
from ssm.core.spec.parts import check_rotations, declared, declared_rotations, require_methods
from ssm.core.spec.sensor import (
    channel_count,
    fault_sources,
    has_own_sources,
    needs,
    reading_rotations,
)
from ssm.core.support.checks import Array, as_indices, as_number, as_vector, check_count
from ssm.core.support.keywords import keyword
from ssm.testing._angles import check_jumps, check_period, check_seams
from ssm.testing._contract import ROUNDING, as_failures, call_twice, for_all
from ssm.testing._function import Subject, check_covariance, check_no_history, copy_of
from ssm.testing._steps import Stepper, check_coupling, check_short_steps, check_uneven_steps
from ssm.testing._strategies import generators

_SHARES_OF_DT = [1.0, 0.37, 0.05, 1e-3]
_SOLVER = 1e-5
"""The rows of a `ContinuousDynamics` share their substeps, so each alone differs a little."""
_SEED = 2**32
"""Beyond the examples' seeds, so that the last checks meet new states."""


def check_dynamics(
    dynamics: DynamicsModel,
    states: Gaussian | None = None,
    *,
    dt: float = 1.0,
    control: ArrayLike | None = None,
    examples: int = 25,
    tolerance: float = ROUNDING,
    uneven: bool = False,
    time: float = 0.0,
) -> None:
    """Check a dynamics model, and raise an AssertionError that says what is wrong.

    Its methods must give finite results of the right shape, repeat themselves, leave their
    arguments alone and treat each row on its own. Q must be a covariance that fits the motion, a
    `jacobian` must match differences, angles must be declared and in radians, rotations must be
    composed and not added, and compiled code must match Python. A model that switches is checked
    a mode at a time.

    Parameters
    ----------
    dynamics : DynamicsModel
    states : Gaussian, optional
        Where to try it. By default each component is N(0, 10²).
    dt : float
        Steps from a thousandth of this up to this are tried.
    control : array_like, optional
        A typical control input, which is passed in every call. A `control_noise` needs one.
    examples : int
    tolerance : float
        The relative error that its results may have, as those of an ODE solver do.
    uneven : bool
        It will meet steps of differing lengths, so short ones must add up to a long one.
    time : float
        A typical time, for a model that declares one.
    """
    require_methods(dynamics, "dynamics", "propagate", "process_noise")
    if switching := switching_of(dynamics):
        own = {"dt": dt, "examples": examples, "tolerance": tolerance, "uneven": uneven}
        _check_modes(switching.modes, states, control, time=time, **own)
        return
    if not 0 < dt < np.inf:
        raise ValueError(f"dt must be positive, not {dt}")
    _check_tolerance(tolerance)
    if is_solved(dynamics, "propagate"):
        slack = max((keyword(dynamics, "tolerance") or TOLERANCE) / TOLERANCE, 1.0)
        tolerance = max(tolerance, min(slack * _SOLVER, 0.5))
    dynamics = dynamics if control is None else ready_for_control(dynamics)
    given, unused = _inputs(time, control, None), copy_of(dynamics)
    if control is None and has_control_noise(dynamics):
        raise ValueError(f"{type(dynamics).__name__} has a control_noise, so give control=")
    _check_declared(dynamics, "propagate", "process_noise", "jacobian")
    with as_failures():
        size = state_size(dynamics, len(states.mean) if isinstance(states, Gaussian) else None)
        state_names(dynamics, size)
        declared(dynamics, "position", size)
        angles, rotations = declared(dynamics, "angles", size), declared_rotations(dynamics, size)
        if given.control is not None:
            check_control(dynamics, given.control.size)
    region = _region(size if states is None else states)
    if len(region.mean) != size:
        raise ValueError(f"states has {len(region.mean)} components, but the dynamics have {size}")
    subject = Subject(dynamics, "propagate", size, angles, rotations, rotations, given, tolerance)

    def test(states: Array, dt: float) -> None:
        at = given._replace(state=states[0])
        check_covariance(dynamics, "process_noise", size, dt, at, tolerance)
        if given.control is not None and has_control_noise(dynamics):
            owner, own = _for_control_noise(dynamics, at)
            check_covariance(owner, "control_noise", len(given.control), dt, own, tolerance)
        subject.check(states, dt)

    steps = st.sampled_from(_SHARES_OF_DT).map(lambda share: share * dt)
    for_all(examples, test, states=_batches(region, rotations), dt=steps)
    rng = np.random.default_rng(_SEED)
    near = _draw(region, rotations, 16, rng)
    typical = given._replace(state=region.mean)
    noise = partial(noise_of, method="process_noise", width=size, given=typical)
    stepper = Stepper(
        subject,
        noise=lambda step: noise(dynamics, dt=step),
        all_noise=lambda step: noise(dynamics, dt=step) + _slipped(subject, near[0], step),
        states=near[:8],
        nudges=np.maximum(0.01 * region.std, 1e-9 * np.abs(region.mean) + 1e-9),
    )
    with as_failures():
        for step in np.multiply(_SHARES_OF_DT[:2], dt).tolist():
            moved = partial(subject.plain, states=near, dt=step)
            check_no_history(dynamics, unused, tolerance, "propagate", moved)
            check_no_history(dynamics, unused, tolerance, "process_noise", partial(noise, dt=step))
        far, move = near + rng.uniform(-2 * np.pi, 2 * np.pi, near.shape), partial(subject, dt=dt)
        check_jumps(subject.name, move, near, far, angles, rotations)
        check_seams(subject.name, move, subject.minus, near, rotations, tolerance)
        check_period(subject.name, move, near, angles)
        check_short_steps(stepper, dt, controlled=control is not None)
        check_coupling(stepper, dt)
        if uneven:
            check_uneven_steps(stepper, dt, tolerance)


def _for_control_noise(dynamics: Any, given: Inputs) -> tuple[Any, Inputs]:
    state = np.asarray(given.state)
    owner, first, size = control_noise_owner(dynamics, len(state))
    return owner, given._replace(state=state[first : first + size])


def _slipped(subject: Subject, state: Array, dt: float) -> Array | float:
    """Return B M Bᵀ, which a control of covariance M adds to one step, by differences."""
    given, control = subject.given._replace(state=state), subject.given.control
    if control is None or not has_control_noise(subject.model):
        return 0.0
    owner, own = _for_control_noise(subject.model, given)
    root, changes = matrix_root(noise_of(owner, "control_noise", len(control), dt, own)), []
    for nudge in 0.01 * root.T:
        sides = (subject.given._replace(control=control + sign * nudge) for sign in (1, -1))
        ahead, behind = (replace(subject, given=side)(state[None], dt)[0] for side in sides)
        changes.append(subject.minus(ahead, behind) / 0.02)
    added: Array = np.transpose(changes) @ changes
    return added


def _check_modes(modes: Sequence[Any], states: Any, control: Any, **settings: Any) -> None:
    for number, mode in enumerate(modes):
        ignored = any(map(takes_control, modes)) and not takes_control(mode)
        try:
            check_dynamics(mode, states, control=None if ignored else control, **settings)
        except AssertionError as failure:
            raise AssertionError(f"mode {number}: {failure}") from failure


def check_sensor(
    sensor: SensorModel,
    states: Gaussian | int,
    *,
    examples: int = 25,
    tolerance: float = ROUNDING,
    time: float = 0.0,
    control: ArrayLike | None = None,
    context: ArrayLike | None = None,
    rotations: Sequence[int] = (),
) -> None:
    """Check a sensor as `check_dynamics` does a model, and also its R and fault sources.

    Parameters
    ----------
    sensor : SensorModel
    states : Gaussian or int
        Where to try it; or the size of the state, whose components are then N(0, 10²).
    examples : int
    tolerance : float
        The relative error that its results may have, as those of a solver do.
    time, control, context : optional
        Typical values, for a sensor that declares them.
    rotations : sequence of int
        Those of the state, as the dynamics declare them.
    """
    require_methods(sensor, "sensor", "measure", "covariance")
    _check_tolerance(tolerance)
    region, unused, given = _region(states), copy_of(sensor), _inputs(time, control, context)
    size, of_state = len(region.mean), as_indices(rotations, "rotations")
    check_rotations(of_state, (), size, "rotations")
    _check_declared(sensor, "measure", "covariance", "jacobian")
    declares = wanted(sensor, "measure", "covariance")
    if needs(sensor, "context") if context is None else "context" not in declares:
        advice = "declares a context, so give" if context is None else "has no use for"
        raise ValueError(f"{type(sensor).__name__} {advice} context=")
    with as_failures():
        channels = channel_count(sensor, size)
        angles, own = (
            declared(sensor, "angles", channels),
            reading_rotations(sensor, channels, of_state),
        )
        fault_sources(sensor, channels)
        check_covariance(sensor, "covariance", channels, 0.0, given, tolerance)
        if has_own_sources(sensor):
            call_twice(sensor, "fault_sources")
    subject = Subject(sensor, "measure", channels, angles, own, of_state, given, tolerance)
    for_all(examples, subject.check, states=_batches(region, of_state))
    rng = np.random.default_rng(_SEED)
    near = _draw(region, of_state, 16, rng)
    # A bearing jumps behind its sensor, which may stand anywhere about.
    far = near + 100 * (np.abs(region.mean) + region.std).max() * rng.normal(size=near.shape)
    noise = partial(noise_of, method="covariance", width=channels, dt=0.0, given=given)
    with as_failures():
        measured = partial(subject.plain, states=near, dt=0.0)
        check_no_history(sensor, unused, tolerance, "measure", measured)
        check_no_history(sensor, unused, tolerance, "covariance", noise)
        check_jumps(subject.name, subject, near, far, angles, own)
        check_seams(subject.name, subject, subject.minus, near, of_state, tolerance)


def _inputs(time: float, control: ArrayLike | None, context: ArrayLike | None) -> Inputs:
    return Inputs(
        time=as_number(time, "time"),
        control=None if control is None else as_vector(control, "control"),
        context=None if context is None else as_vector(context, "context"),
    )


def _check_declared(model: Any, *methods: str) -> None:
    try:
        check_declarations(model, *methods)
        if "propagate" in methods:
            check_control_noise(model)
    except (TypeError, ValueError) as error:
        raise AssertionError(str(error)) from None


def _check_tolerance(tolerance: float) -> None:
    if not 0 < as_number(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance is a relative error, above 0 and below 1, not {tolerance}")


def _region(states: Gaussian | int) -> Gaussian:
    if isinstance(states, Gaussian):
        return states
    check_count(states, "states, if not a Gaussian,")
    return Gaussian(np.zeros(states), np.full(states, 100.0))


def _draw(
    region: Gaussian, rotations: tuple[int, ...], rows: int, rng: np.random.Generator
) -> Array:
    offsets = rng.normal(size=(rows, len(region.mean))) @ matrix_root(region.cov).T
    return summed(region.mean, offsets, rotations)


def _batches(region: Gaussian, rotations: tuple[int, ...]) -> st.SearchStrategy[Array]:
    size = len(region.mean)
    rows = st.sampled_from([2 * size + 1, size, 2])
    return st.builds(partial(_draw, region, rotations), rows, generators())
