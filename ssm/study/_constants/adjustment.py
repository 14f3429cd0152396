"""Bundle adjustment: a state for each keyframe, and the constants that they all share.

A keyframe's residual is r = H δx + G δθ + e, where e has the covariance S. Eliminating δx leaves r
the precision

    P = S⁻¹ − S⁻¹ H (Hᵀ S⁻¹ H)⁻¹ Hᵀ S⁻¹

so only what no position could explain says anything of θ. No model of the motion enters: one would
reward a scale that shrinks the path.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array
from ssm.sensors import residuals
from ssm.study._constants.errors import KeyframeErrors, applied, transposed
from ssm.study._constants.keyframes import Index, Keyframes
from ssm.study._constants.prior import Constant, Posterior, posterior_of

MOST_PASSES, REWEIGHTINGS, SHORTENINGS = 12, 3, 3
NUDGE = 1e-3
"""The step of a numerical slope, as a share of the reach. A constant's is ten times this share of
its prior deviation."""
SETTLED = 0.1
"""A pass is the last if it moves the constants by under this share of their deviations, and the
slow errors by under this share of their variance."""
DOUBTED = 10
"""A misfit is averaged as if there were this many more keyframes, so that a few decide nothing."""


class Solution(NamedTuple):
    posterior: Posterior
    slow: float
    """The variance of a source's error that is the same all through a keyframe."""
    misfit: float
    effects: Array
    """(k + 1, constants): the offsets and the scale that best mimic a change in each constant."""


class _Slopes(NamedTuple):
    """At the present states: r; H; and the second derivatives of r along each component."""

    gaps: Array
    first: Array
    second: Array


class Adjustment:
    """`sensor_at` takes the constants as one vector, counted from their prior means."""

    def __init__(
        self,
        sensor_at: Callable[[Array], SensorModel],
        priors: Sequence[Constant],
        frames: Keyframes,
        reads: Index,
        reach: float,
    ) -> None:
        self._sensor_at, self._priors, self._readings = sensor_at, priors, frames.readings
        self._states, self._reads, self._reach = frames.states, reads, reach
        self._present = ~np.isnan(frames.readings.values)
        self._theta = np.zeros(sum(len(prior.mean) for prior in priors))
        self._sensor: Any = sensor_at(self._theta)
        self._clocked = bool(getattr(self._sensor, "common_offset", False))
        gaps = self._residuals(self._sensor, self._states)
        self._errors = KeyframeErrors(self._sensor, frames, gaps)

    def solve(self) -> Solution:
        """Move the states, weigh the errors and solve for the constants, until they settle."""
        errors, start = self._errors, self._states
        for _ in range(MOST_PASSES):
            slopes, slow = self._slopes(self._move_states()), errors.slow
            gaps, effects = slopes.gaps, self._effects(slopes.gaps)
            gain, precision = self._eliminate(slopes)
            for _ in range(REWEIGHTINGS):
                errors.reweigh(precision, gaps)
                gain, precision = self._eliminate(slopes)
            flat = effects.reshape(-1, len(self._theta))
            weighted = (self._looks()[:, None, None] * precision @ effects).reshape(flat.shape)
            information = flat.T @ weighted
            pull = weighted.T @ gaps.ravel() + information @ self._theta
            posterior = posterior_of(self._priors, information, pull)
            shift, self._theta = posterior.mean - self._theta, posterior.mean
            rest, self._sensor = gaps - effects @ shift, self._sensor_at(self._theta)
            self._states = self._states + self._step(gain, rest)
            moved = shift @ information @ shift > SETTLED**2 * len(shift)
            if not moved and abs(errors.slow - slow) < SETTLED * (slow + errors.white):
                break
        travels = np.linalg.norm(self._states - start, axis=1) / self._reach
        if np.quantile(travels, 0.75) > MOST_PASSES:
            warnings.warn(
                "path is too far from the readings, so the constants may be wrong; give one from a "
                "filter that keeps its target, or a longer reach",
                RuntimeWarning,
                stacklevel=3,
            )
        theta = self._theta
        occam = posterior.log_evidence - theta @ pull + theta @ information @ theta / 2
        misfit = -(errors.log_likelihood(precision, rest) + occam) / (len(gaps) + DOUBTED)
        return Solution(posterior, errors.sure_slow, float(misfit), self._mimicked(gaps, effects))

    def _residuals(self, sensor: SensorModel, states: Array) -> Array:
        return np.where(self._present, residuals(sensor, self._readings, states), 0.0)

    def _slopes(self, gaps: Array) -> _Slopes:
        """An offset that is common to a keyframe's channels is one more component of its state."""
        step = NUDGE * self._reach
        nudges = step * np.eye(self._states.shape[1])[self._reads]
        ahead, behind = (
            np.dstack([self._residuals(self._sensor, self._states + nudge) for nudge in each])
            for each in (nudges, -nudges)
        )
        first = np.dstack([(behind - ahead) / (2 * step)] + [self._present] * self._clocked)
        return _Slopes(gaps, first, (ahead + behind - 2 * gaps[..., None]) / step**2)

    def _effects(self, gaps: Array) -> Array:
        """Return G."""
        columns: list[Array] = []
        for prior in self._priors:
            if prior.loadings is not None:
                columns += list(self._errors.through_sources(prior.loadings).transpose(2, 0, 1))
                continue
            for _ in prior.mean:
                step, theta = 10 * NUDGE * prior.std.max(), self._theta.copy()
                theta[len(columns)] += step
                columns.append(
                    (gaps - self._residuals(self._sensor_at(theta), self._states)) / step
                )
        return np.stack(columns, axis=2)

    def _eliminate(self, slopes: _Slopes) -> tuple[Array, Array]:
        """Return the gain from r to δx, and P.

        Where a slope vanishes, as in the plane of a flat array, Newton's term holds the state.
        Anywhere else it would pass for knowledge of the constants, so there it fades.
        """
        weights, own = self._errors.weights, np.arange(len(self._reads))
        weighted = transposed(slopes.first) @ weights
        normal = weighted @ slopes.first
        newton = applied(transposed(slopes.second), applied(self._unclocked(), slopes.gaps)).clip(0)
        share = newton / (newton + normal[:, own, own] + 1e-300)
        normal[:, own, own] += newton * share**2 + 1e-5 / self._reach**2
        gain = np.asarray(np.linalg.solve(normal, weighted), np.float64)
        return gain, weights - transposed(weighted) @ gain

    def _unclocked(self) -> Array:
        """Return S⁻¹, blind to a common offset if the sensor has one."""
        weights = self._errors.weights
        if not self._clocked:
            return weights
        ones = applied(weights, 1.0 * self._present)
        total = (ones * self._present).sum(axis=1)[:, None, None]
        return np.asarray(weights - ones[:, :, None] * ones[:, None] / total)

    def _step(self, gain: Array, gaps: Array) -> Array:
        """Return δx, no longer than the reach."""
        step = np.zeros_like(self._states)
        step[:, self._reads] = applied(gain, gaps)[:, : len(self._reads)]
        lengths = np.linalg.norm(step, axis=1, keepdims=True)
        return np.asarray(step * self._reach / lengths.clip(self._reach))

    def _move_states(self) -> Array:
        """Take a Gauss-Newton step in each state, shortened until it helps. Returns r."""
        gaps, start = self._residuals(self._sensor, self._states), self._states
        step, weights = self._step(self._eliminate(self._slopes(gaps))[0], gaps), self._unclocked()
        for _ in range(SHORTENINGS):
            trial = self._residuals(self._sensor, start + step)
            before, after = ((each * applied(weights, each)).sum(axis=1) for each in (gaps, trial))
            better = (after <= before + 1e-6)[:, None]
            gaps = np.where(better, trial, gaps)
            self._states, step = np.where(better, start + step, self._states), step / 3
            if better.all():
                break
        return gaps

    def _looks(self) -> Array:
        """Return the share of an independent look that each keyframe counts for.

        Slow errors belong to the place, so n visits have the variance white / n + slow.
        """
        white, slow = self._errors.white, self._errors.sure_slow
        if not slow:
            return np.ones(len(self._states))
        places = self._states[:, self._reads]
        places = (places - places.mean(axis=0)) / self._reach
        squares = (places**2).sum(axis=1)
        nearness = np.exp(np.minimum(places @ places.T - (squares + squares[:, None]) / 2, 0))
        return np.asarray((white + slow) / (white + slow * nearness.sum(axis=1)))

    def _mimicked(self, gaps: Array, effects: Array) -> Array:
        """Regress G on the sources and on the predicted reading: the terms of `SlowErrors`."""
        present, count = self._present, self._errors.source_count
        predicted = np.where(present, self._readings.values - gaps, 0.0)
        terms = np.dstack([self._errors.through_sources(np.eye(count)), predicted])
        if self._clocked:
            counts = present.sum(axis=1)[:, None, None]
            terms, effects = (
                each - each.sum(1, keepdims=True) / counts for each in (terms, effects)
            )
        terms, effects = terms[present], effects[present]
        # Declared loadings stay exact, for sources that were never heard too.
        known = [
            np.zeros((count, len(p.mean))) if p.loadings is None else p.loadings
            for p in self._priors
        ]
        start = np.pad(np.hstack(known), [(0, 1), (0, 0)])
        sizes = np.linalg.norm(terms, axis=0).clip(1e-300)
        ridge = np.diag(np.r_[np.full(count, 1e-6), 1e-9])  # At rest, a scale is still a scale.
        scaled = terms / sizes
        rest = np.linalg.solve(scaled.T @ scaled + ridge, scaled.T @ (effects - terms @ start))
        return np.asarray(start + rest / sizes[:, None])
