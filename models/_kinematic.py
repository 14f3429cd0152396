"""Chains of integrators driven by white noise."""

from abc import abstractmethod

import attrs
import numpy as np

from ssm.core.algebra.linalg import copy, fill
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct
from ssm.core.support import fields
from ssm.core.support.checks import NOT_NEGATIVE, Array, counted, one_each

from ._base import BuiltInDynamics


class Chains(Struct):
    """Component i has `depth[i]` derivatives after it, and noise of `density[i]` in its rate."""

    depth: Indices
    density: Matrix


@Entry
def _integrate(chains: Chains, evaluation: Evaluation) -> None:
    """x′ᵢ = Σₖ xᵢ₊ₖ dtᵏ / k!."""
    states, values = evaluation.states, evaluation.values
    copy(states, values)
    for i in range(states.cols):
        factor = 1.0
        for k in range(1, chains.depth[i] + 1):
            factor *= evaluation.dt / k
            for row in range(states.rows):
                values[row, i] += factor * states[row, i + k]


@Entry
def chain_noise(chains: Chains, evaluation: Evaluation) -> None:
    """Qᵢⱼ = Σₛ qₛ dtᵃ⁺ᵇ⁺¹ / (a! b! (a + b + 1)), with a = s − i and b = s − j in one chain."""
    size, dt = chains.depth.cols, evaluation.dt
    fill(evaluation.values, size, size, 0.0)
    for source in range(size):
        i, left = source, 1.0
        while i >= 0 and i + chains.depth[i] >= source:
            j, right = source, 1.0
            while j >= 0 and j + chains.depth[j] >= source:
                share = left * right * dt / (2 * source - i - j + 1)
                evaluation.values[i, j] += chains.density[source] * share
                j, right = j - 1, right * dt / (source - j + 1)
            i, left = i - 1, left * dt / (source - i + 1)


class _Chained(BuiltInDynamics):
    @abstractmethod
    def _densities(self) -> Array:
        """One row a chain: the noise density in the rate of each of its components."""

    @property
    def _size(self) -> int:
        return self._densities().size

    def __attrs_post_init__(self) -> None:
        self._densities()

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        densities = self._densities()
        depth = np.tile(np.arange(densities.shape[1])[::-1], len(densities))
        chains = Chains(depth=Indices.of(depth), density=Matrix.of(densities.ravel()))
        return Hook.to(_integrate if method == "propagate" else chain_noise, chains)


def _at_the_end(density: Array, name: str, dims: int, length: int) -> Array:
    densities = np.zeros((dims, length))
    densities[:, -1] = one_each(density, dims, name, "axis")
    return densities


def axis_names(dims: int, *prefixes: str) -> tuple[str, ...]:
    axes = "xyz"[:dims] if dims <= 3 else [f"x{axis}" for axis in range(dims)]
    return tuple(prefix + axis for axis in axes for prefix in prefixes)


@attrs.frozen(slots=False, field_transformer=fields.named)
class RandomWalk(_Chained):
    """Independent components that only drift: x′ = x, Q = density · dt.

    Parameters
    ----------
    dims : int
    density : float or (dims,) array_like
        Variance gained per second.
    """

    dims: int = attrs.field(validator=counted(1, 1000))
    density: Array = attrs.field(converter=fields.variances)

    def _densities(self) -> Array:
        return _at_the_end(self.density, "density", self.dims, 1)


@attrs.frozen(slots=False, field_transformer=fields.named)
class ConstantVelocity(_Chained):
    """State [x, vx, y, vy, …] under white acceleration: Q = q [[dt³/3, dt²/2], [dt²/2, dt]].

    Parameters
    ----------
    dims : int
        The number of axes.
    accel_density : float or (dims,) array_like
        q, in m²/s³: the variance that the velocity gains per second.
    """

    dims: int = attrs.field(validator=counted(1, 1000))
    accel_density: Array = attrs.field(converter=fields.variances)

    def _densities(self) -> Array:
        return _at_the_end(self.accel_density, "accel_density", self.dims, 2)

    @property
    def names(self) -> tuple[str, ...]:
        return axis_names(self.dims, "", "v")

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(range(0, 2 * self.dims, 2))


@attrs.frozen(slots=False, field_transformer=fields.named)
class ConstantAcceleration(_Chained):
    """State [x, vx, ax, y, vy, ay, …] under white jerk.

    Give position sensors ``position=dynamics.position``.

    Parameters
    ----------
    dims : int
        The number of axes.
    jerk_density : float or (dims,) array_like
        In m²/s⁵: the variance that the acceleration gains per second.
    """

    dims: int = attrs.field(validator=counted(1, 1000))
    jerk_density: Array = attrs.field(converter=fields.variances)

    def _densities(self) -> Array:
        return _at_the_end(self.jerk_density, "jerk_density", self.dims, 3)

    @property
    def names(self) -> tuple[str, ...]:
        return axis_names(self.dims, "", "v", "a")

    @property
    def position(self) -> tuple[int, ...]:
        return tuple(range(0, 3 * self.dims, 3))


@attrs.frozen(slots=False)
class Clock(_Chained):
    """A receiver clock's [bias, drift], in m and m/s. Stack it after the motion.

    Parameters
    ----------
    bias_density : float
        White frequency noise, in m²/s.
    drift_density : float
        Random-walk frequency noise, in m²/s³.
    """

    bias_density: float = attrs.field(validator=NOT_NEGATIVE)
    drift_density: float = attrs.field(validator=NOT_NEGATIVE)

    def _densities(self) -> Array:
        return np.array([[self.bias_density, self.drift_density]], dtype=float)

    @property
    def names(self) -> tuple[str, ...]:
        return ("clock_bias", "clock_drift")
