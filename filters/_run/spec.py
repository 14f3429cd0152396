"""Checking that a filter's parts fit together, before anything is compiled."""

from typing import Any, NamedTuple, Protocol

import attrs

from ssm.core.slow import SlowErrors
from ssm.core.spec.dynamics import DynamicsSpec, check_dynamics_methods, dynamics_spec
from ssm.core.spec.legacy import ready_for_control
from ssm.core.spec.sensor import SensorSpec, check_sensor_methods, sensor_spec
from ssm.core.spec.update import UpdateSpec, check_noise, update_spec
from ssm.core.support.checks import is_invertible


class FilterSettings(Protocol):
    """The fields of a `Filter`, for the code beneath it."""

    @property
    def dynamics(self) -> Any: ...
    @property
    def sensor(self) -> Any: ...
    @property
    def integrator(self) -> Any: ...
    @property
    def update(self) -> Any: ...
    @property
    def relinearize(self) -> int: ...
    @property
    def patience(self) -> int: ...
    @property
    def recover(self) -> bool: ...
    @property
    def slow_errors(self) -> tuple[SlowErrors, ...]: ...
    @property
    def details(self) -> bool: ...
    @property
    def components(self) -> int: ...
    @property
    def _pool(self) -> Any: ...


class FilterSpec(NamedTuple):
    """The facts about a filter's parts, with one sensor."""

    dynamics: DynamicsSpec
    sensor: SensorSpec
    update: UpdateSpec


def check_models(dynamics: Any, sensor: Any) -> None:
    check_sensor_methods(sensor)
    check_dynamics_methods(dynamics)


def filter_spec(tracker: FilterSettings, sensor: Any, prior_size: int | None = None) -> FilterSpec:
    """Return what the parts declare, or raise the reason why they cannot work together."""
    check_models(tracker.dynamics, sensor)
    moves, update = dynamics_spec(tracker.dynamics, prior_size), tracker.update
    reads = sensor_spec(sensor, tracker.dynamics, moves.size, moves.angles, moves.rotations)
    if reads.noise_parts is None:
        check_noise(update, reads.covariance, f"the covariance of {type(sensor).__name__}")
    if tracker.slow_errors and sensor is tracker.sensor and not is_invertible(reads.covariance):
        raise ValueError("slow_errors needs a sensor whose covariance is not singular")
    if (decides := update_spec(update)).inherits_kernel:
        update._check_sensor(reads.channels, reads.sources.shape[1] + len(reads.strays))
    return FilterSpec(moves, reads, decides)


def for_controls(tracker: Any, *sensors: Any) -> Any:
    """Return the filter to use if there are controls; see `ready_for_control`."""
    dynamics = ready_for_control(tracker.dynamics, tracker.sensor, *sensors)
    return tracker if dynamics is tracker.dynamics else attrs.evolve(tracker, dynamics=dynamics)
