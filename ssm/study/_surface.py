"""The coordinates in which `fit` searches, and the shape of the likelihood around its maximum."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ssm.core.support.checks import Array, as_array, as_number

Cost = Callable[[Array], float]
REACH = 1e12
"""How far the search may go from the guess, as a factor."""
_PROBE = 0.2
"""The longest step for the curvature, in a coordinate that is a logarithm."""
_UNDETERMINED = math.log(10)
"""A standard error beyond this, in a logarithm, means that the record does not fix the value."""
_FLAT = (_PROBE / _UNDETERMINED) ** 2


class Axis(NamedTuple):
    """A parameter as a coordinate without ends: the logarithm of its distance from a bound, the
    logit between two, or else its distance from the guess in units of the guess."""

    guess: float
    low: float
    high: float

    @property
    def free(self) -> bool:
        return self.low == -math.inf and self.high == math.inf

    @property
    def first(self) -> float:
        gaps = self.guess - self.low, self.high - self.guess
        above, below = (math.log(gap) if gap < math.inf else 0.0 for gap in gaps)
        return above - below

    def value(self, z: float) -> float:
        guess, low, high = self
        if self.free:
            return guess + z * self.slope(z)
        if high == math.inf or low == -math.inf:
            return low + math.exp(z) if high == math.inf else high - math.exp(-z)
        share = (high - low) / (1 + math.exp(abs(z)))
        return low + share if z < 0 else high - share

    def slope(self, z: float) -> float:
        """d value / dz."""
        if self.free:
            return abs(self.guess) or 1.0
        if self.high == math.inf or self.low == -math.inf:
            return math.exp(z if self.high == math.inf else -z)
        return (self.high - self.low) / (2 * math.cosh(z / 2)) ** 2


def axes_of(guess: Any, bounds: Any) -> list[Axis]:
    if not isinstance(guess, Mapping) or not guess:
        raise TypeError('guess must map names to starting values, like {"variance": 1.0}')
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise TypeError('bounds must map names to (low, high), like {"decay": (-1, 1)}')
    for name in bounds.keys() - guess.keys():
        raise ValueError(f"bounds has {name!r}, but guess has only {list(guess)}")
    return [_axis(name, value, bounds) for name, value in guess.items()]


def _axis(name: str, value: Any, bounds: Mapping[str, Any]) -> Axis:
    guess = as_number(value, f"guess[{name!r}]")
    if name not in bounds:
        if guess <= 0:
            raise ValueError(
                f"guess[{name!r}] must be positive, not {value}; "
                f"to allow either sign, give bounds={{{name!r}: (None, None)}}"
            )
        return Axis(guess, 0.0, math.inf)
    pair, label = bounds[name], f"bounds[{name!r}]"
    if np.shape(pair) != (2,):
        raise ValueError(f"{label} must be (low, high), with None for no bound, not {pair!r}")
    ends = [none if end is None else end for end, none in zip(pair, (-np.inf, np.inf), strict=True)]
    low, high = as_array(ends, label).tolist()
    if not low < guess < high:
        raise ValueError(
            f"guess[{name!r}] is {value}, but must lie strictly inside {label}, {pair}"
        )
    return Axis(guess, low, high)


class Shape(NamedTuple):
    errors: Array
    """√diag H⁻¹, and infinite where the likelihood is flat."""
    step: Array
    """Newton's, to the bottom of the quadratic."""
    probes: Array
    """Rows along the principal axes, each about a standard error long."""


def shape_at(cost: Cost, best: Array, free: Array, rise: float) -> Shape:
    """Fit a quadratic by central differences, over steps in which the cost goes up by `rise`.

    It is done along the axes and then along the principal axes, since a difference across a
    narrow valley says little about its length.
    """
    centre, longest = cost(best), np.where(free, REACH, _PROBE)

    def bend(step: Array) -> float:
        return cost(best + step) + cost(best - step) - 2 * centre

    def sized(step: Array) -> Array:
        most = 1 / np.abs(step / longest).max()
        factor = min(1.0, most)
        for _ in range(20):
            ratio = bend(factor * step) / rise
            if 0.5 < ratio < 2 or (ratio <= 0.5 and factor == most):
                break
            change = 0.25 if not ratio < math.inf else np.clip(ratio, 1e-4, 1e4) ** -0.5
            factor = min(factor * change, most)
        return factor * step

    def hessian(steps: Array) -> Array:
        bends = np.diag([bend(step) for step in steps])
        for i, j in itertools.combinations(range(len(steps)), 2):
            bends[i, j] = bends[j, i] = (bend(steps[i] + steps[j]) - bend(steps[i] - steps[j])) / 4
        # Beside a refused value there is no curvature to measure.
        return np.where(np.isfinite(bends), bends, 0.0)

    probes = np.array([sized(step) for step in _PROBE * np.eye(len(best))])
    units, bends = np.diagonal(probes), hessian(probes)
    if len(best) > 1:
        probes = np.array([sized(step) for step in np.linalg.eigh(bends)[1].T @ probes])
        bends = hessian(probes)
        for i, step in enumerate(probes):
            # A straight line leaves a curved valley by the fourth power, though its floor is level.
            if np.abs(step / units).max() > 3 and bend(step / 2) < bends[i, i] / 8:
                bends[i] = bends[:, i] = 0.0
    values, vectors = np.linalg.eigh(bends)
    directions, firm = vectors.T @ probes, values > _FLAT
    errors = np.sqrt((1 / values[firm]) @ directions[firm] ** 2)
    level = np.abs(directions[~firm] / units)
    loose = (level > 0.05 * level.max(axis=1, keepdims=True)).any(axis=0)
    loose |= (errors >= _UNDETERMINED) & (free == 0)
    slopes = np.array([cost(best + step) - cost(best - step) for step in probes]) / 2
    slopes = np.where(np.isfinite(slopes), slopes, 0.0) @ vectors
    step = -(slopes[firm] / values[firm]) @ directions[firm]
    return Shape(np.where(loose, np.inf, errors), step, probes)
