"""Fitting a position to one reading, from many starts at once."""

from typing import Any

import numpy as np

from ssm.core.algebra.space import difference
from ssm.core.binding.methods import Evaluation, call_model, is_built_in, new_evaluation
from ssm.core.binding.sources import FEW_CHANNELS, solve_noise
from ssm.core.native import Hook
from ssm.core.spec.sensor import fault_sources, nominal_covariance
from ssm.core.support.checks import Array

from ._anchored import require_anchors


def _inverse_root(matrix: Array, negligible: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > negligible * values[-1]
    root: Array = (vectors[:, kept] / np.sqrt(values[kept])).T
    return root


def _whitened(whiteners: Array, parts: Array) -> Array:
    """Whiten `parts`, (starts, m, c). Each whitener serves an equal run of starts."""
    runs, (starts, channels, columns) = len(whiteners) if whiteners.ndim == 3 else 1, parts.shape
    rows = parts.transpose(0, 2, 1).reshape(runs, -1, channels) @ whiteners.swapaxes(-1, -2)
    whitened: Array = rows.reshape(starts, columns, -1).transpose(0, 2, 1)
    return whitened


class Problem:
    """The unknowns are the position, then any clock bias or common offset.

    Each start has a whitener T, and minimises ‖T (y − h)‖². Leaving out a fault source is
    projecting its column of D out of T.
    """

    def __init__(self, sensor: Any, reading: Array) -> None:
        anchors, self._offset = require_anchors(sensor), bool(sensor.common_offset)
        self.sensor, self.dims, self._points = sensor, len(anchors.position), anchors.points
        self.reads, self.size = list(anchors.reads), len(anchors.reads) + self._offset
        self.extent = float(np.ptp(self._points, axis=0).max()) or 1.0
        usable = np.abs(reading) < 1e100
        if usable.any():
            middle = np.quantile(reading[usable], 0.5, method="lower")
            usable[usable] = np.abs(reading[usable] - middle) < 1e9 * self.extent
            reading = reading - middle * self._offset  # It would round the slopes away.
        self.present, self.reading = np.flatnonzero(usable), reading[usable]
        self.sources = fault_sources(sensor, len(usable))[usable]
        self.angles = np.flatnonzero(np.isin(self.present, sensor.angles)).tolist()
        self._built_in = is_built_in(sensor, "measure")
        self._step, unit = 1e-5 * self.extent, np.eye(self.size)
        self._shifts = self._step * np.vstack([np.zeros(self.size), -unit, unit])
        self._bound: dict[int, tuple[Evaluation, Hook]] = {}

    def whitener(self) -> Array:
        """R^(−½) on the range of R. An exact channel gets a weight that float64 can hold."""
        many = len(self.present) > max(FEW_CHANNELS, self.sources.shape[1])
        if (
            many
            and is_built_in(self.sensor, "measure", "covariance")
            and (parts := self.sensor._noise_parts())
        ):
            # Pairs that outnumber their anchors say no more than (Dᵀ R⁻¹ D)^(−½) Dᵀ R⁻¹ y does.
            solved = solve_noise((parts[0][self.present], parts[1][self.present]), self.sources)
            return _inverse_root(self.sources.T @ solved, 1e-10) @ solved.T
        noise = nominal_covariance(self.sensor)[np.ix_(self.present, self.present)]
        floor = max(1e-10 * noise.max(), (1e-10 * self.extent) ** 2)
        return _inverse_root(noise + np.diag(floor * (np.diagonal(noise) == 0)), 1e-13)

    def _measure(self, states: Array) -> Array:
        """Binding a sensor costs far more than its kernel, so it is done once for each size."""
        if not self._built_in:
            return np.asarray(call_model(self.sensor, "measure", states), float)
        if len(states) not in self._bound:
            evaluation = new_evaluation(len(states), states.shape[1], self.sensor._channels)
            self._bound[len(states)] = evaluation, self.sensor._hook("measure", evaluation)
        evaluation, hook = self._bound[len(states)]
        evaluation.states.fill(states)
        hook.run(evaluation)
        return evaluation.values.array

    def residuals(self, points: Array) -> Array:
        states = np.zeros((len(points), max(self.reads) + 1))
        states[:, self.reads] = points[:, : len(self.reads)]
        gaps = difference(self.reading, self._measure(states)[:, self.present], self.angles)
        if self._offset:
            gaps -= points[:, -1:]
        return gaps

    def linearize(self, points: Array) -> tuple[Array, Array]:
        """Return the residuals, (starts, channels, 1), and slopes, (starts, channels, unknowns)."""
        size, shifted = self.size, points[:, None] + self._shifts
        gaps = self.residuals(shifted.reshape(-1, size)).reshape(len(points), 2 * size + 1, -1)
        change = difference(gaps[:, 1 : size + 1], gaps[:, size + 1 :], self.angles)
        return gaps[:, 0, :, None], change.transpose(0, 2, 1) / (2 * self._step)

    def solve(self, points: Array, whiteners: Array, rounds: int) -> tuple[Array, Array]:
        """Levenberg-Marquardt. Returns the points and their χ²."""
        errors, slopes = (_whitened(whiteners, part) for part in self.linearize(points))
        costs, damping = (errors**2).sum(axis=(1, 2)), np.full(len(points), 1e-2)
        for _ in range(rounds):
            ridge = damping * (slopes**2).sum(axis=(1, 2)) / self.size + 1e-200
            across = slopes.transpose(0, 2, 1)
            normal = across @ slopes + ridge[:, None, None] * np.eye(self.size)
            descent = across @ errors
            step = np.linalg.solve(normal, descent)[:, :, 0]
            trial, its_slopes = (
                _whitened(whiteners, part) for part in self.linearize(points + step)
            )
            better = (trial**2).sum(axis=(1, 2)) < costs
            points[better], errors[better] = (points + step)[better], trial[better]
            slopes[better] = its_slopes[better]
            costs = (errors**2).sum(axis=(1, 2))
            damping = np.where(better, damping / 5, damping * 8).clip(1e-12, 1e12)
            if ((step * descent[:, :, 0]).sum(axis=1) <= 1e-12 * costs + 1e-20).all():
                break
        return points, costs

    def starts(self, near: Array | None) -> Array:
        """Both sides of the array on each principal axis, thinnest first, and off all symmetry."""
        anchors = self._points[np.abs(self.sources).any(axis=0), : self.dims]
        offsets = anchors - anchors.mean(axis=0)
        axes = np.linalg.eigh(offsets.T @ offsets)[1].T
        shifts = np.vstack([0.2 * axes[:1], -0.2 * axes[:1], 1.1 * axes, -1.1 * axes])
        points = anchors.mean(axis=0) + self.extent * (shifts + 0.013 * axes.sum(axis=0))
        if getattr(self.sensor, "earth_rotation", False):
            points = np.zeros((1, 3))  # From the Earth's centre, satellites lead to its surface.
        return self.completed(points if near is None else np.vstack([near, points]))

    def completed(self, positions: Array) -> Array:
        """Give each position the offset that suits it, if there is one to find."""
        points = np.pad(positions, [(0, 0), (0, self.size - self.dims)])
        if self.size > self.dims:
            points[:, -1] = np.median(self.residuals(points), axis=1)
        return points
