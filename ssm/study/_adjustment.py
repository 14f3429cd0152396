"""Bundle adjustment: a state for each keyframe, and the constants that they all share.

A keyframe's residual is r = H δx + G δθ + D o + white noise, where o holds an error for each fault
source. With S the covariance of the last two, eliminating δx leaves r the precision

    P = S⁻¹ − S⁻¹ H (Hᵀ S⁻¹ H)⁻¹ Hᵀ S⁻¹

so only what no position could explain says anything of θ, or of o. No model of the motion enters:
one would reward a scale that shrinks the path.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm.core.binding.describe import fault_sources, nominal_covariance
from ssm.core.binding.sources import stray_channels
from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array
from ssm.models import DelayNoise
from ssm.sensors import residuals
from ssm.study._keyframes import Index, Keyframes
from ssm.study._prior import Constant, Posterior, posterior_of

X = lambda n, d: float(os.environ.get(n, d))
MOST_PASSES, REWEIGHTINGS, HALVINGS = 12, 3, 3
STRIDE = 1.0
NUDGE = 1e-3
"""The step of a numerical slope, as a share of the reach, or of a constant's prior deviation."""
SETTLED = 0.1
"""A pass that moves the constants by less than this share of their deviations is the last."""
PRIOR_COUNT = 10.0
"""The keyframes that the prior shares of delays count for."""


class Solution(NamedTuple):
    posterior: Posterior
    states: Array
    slow: float
    """The variance of a source's error that is the same all through a keyframe."""
    misfit: float
    effects: Array
    """(k + 1, constants): the offsets and the scale that best mimic a change in each constant."""


def _t(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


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
        self._sensor_at, self._priors, self._frames = sensor_at, priors, frames
        self._reads, self._reach = reads, reach
        self._present = ~np.isnan(frames.readings.values)
        self._theta = np.zeros(sum(len(prior.mean) for prior in priors))
        self._sensor: Any = sensor_at(self._theta)
        self._states, self._clocked = frames.states, getattr(self._sensor, "common_offset", False)
        self._lay_out_noise(nominal_covariance(self._sensor))
        shares, means, stds = (np.ravel(part) for part in DelayNoise(delay_probability=0.1).terms()[:3])
        # A slight delay cannot be told from a slow error.
        kept = (means == 0) | (means > X("SM",3))
        self._usual = self._shares = shares[kept] / shares[kept].sum()
        self._means, self._variances = means[kept], stds[kept] ** 2

    def _lay_out_noise(self, covariance: Array) -> None:
        """Set each keyframe's white covariance, and its D over the sources that it hears."""
        frames, present, channels = self._frames, self._present, self._frames.readings.channels
        nominal = np.diagonal(covariance)[channels]
        roots = present * np.sqrt(frames.variances / frames.counts / nominal)
        self._white = covariance[channels[:, :, None], channels[:, None]]
        self._white = self._white * roots[:, :, None] * roots[:, None]
        self._white += np.eye(channels.shape[1]) * np.where(present, 1e-9 * nominal, 1.0)[:, None]
        self._all_sources = fault_sources(self._sensor, len(covariance))
        sources = self._all_sources[channels] * present[..., None]
        heard = sources.any(axis=1)
        self._which = np.argsort(~heard, axis=1, kind="stable")[:, : heard.sum(axis=1).max()]
        self._sources = np.take_along_axis(sources, self._which[:, None], 2)
        # A channel on a loop can be wrong by itself, and so has a source that is only ever wild.
        strays = np.isin(channels, stray_channels(self._all_sources)) & present
        if strays.any():
            self._sources = np.dstack([self._sources, np.eye(channels.shape[1]) * strays[:, None]])
        self._declared = np.arange(self._sources.shape[2]) < self._which.shape[1]
        squares = _t(self._sources**2)
        self._heard, total = squares.any(axis=2), squares.sum(axis=2) + 1e-300
        each = frames.variances / (sources**2).sum(axis=2).clip(1e-300) * present
        own = np.where(self._heard, _times(squares, each) / total, 1.0)
        self._unit = float(np.median(own[self._heard]))
        # A reading that is known to be noisier has larger slow errors too.
        self._relative = own / self._unit
        self._lasting = self._relative * np.where(self._declared, 1.0, X("PS",0.25))
        self._floor = float(np.median((_times(squares, each / frames.counts) / total)[self._heard]))

    def _residuals(self, sensor: SensorModel, states: Array) -> Array:
        gaps = residuals(sensor, self._frames.readings, states)
        return np.where(self._present, gaps, 0.0)

    def _state_slopes(self, gaps: Array) -> tuple[Array, Array]:
        """Return H, and the second derivatives of r along each component."""
        step = NUDGE * self._reach
        nudges = step * np.eye(self._states.shape[1])[self._reads]
        ahead, behind = (
            np.dstack([self._residuals(self._sensor, self._states + nudge) for nudge in each])
            for each in (nudges, -nudges)
        )
        slopes = np.dstack([(behind - ahead) / (2 * step)] + [self._present] * self._clocked)
        return slopes, (ahead + behind - 2 * gaps[..., None]) / step**2

    def _constant_slopes(self, gaps: Array) -> Array:
        columns: list[Array] = []
        for prior in self._priors:
            if prior.loadings is not None:
                columns += list((self._sources[..., self._declared] @ prior.loadings[self._which]).transpose(2, 0, 1))
                continue
            for _ in prior.mean:
                step, theta = 0.1 * NUDGE * prior.std.max(), self._theta.copy()
                theta[len(columns)] += step
                columns.append((gaps - self._residuals(self._sensor_at(theta), self._states)) / step)
        return np.stack(columns, axis=2)

    def _covariances(self) -> Array:
        return self._white + self._sources * self._sites[:, None] @ _t(self._sources)

    def _eliminate(self, gaps: Array, slopes: Array, bends: Array) -> tuple[Array, Array, Array]:
        """Return S⁻¹, the gain from r to δx, and P.

        Where a slope vanishes, as in the plane of a flat array, Newton's term holds the state.
        """
        weights = np.linalg.inv(self._covariances())
        weighted, count = _t(slopes) @ weights, len(self._reads)
        normal, rest = weighted @ slopes, gaps
        if self._clocked:
            rest = gaps - slopes[..., -1] * (_times(weighted, gaps)[:, -1:] / normal[:, -1, -1:])
        newton, own = _times(_t(bends), _times(weights, rest)).clip(0), np.arange(count)
        share = newton / (newton + normal[:, own, own] + 1e-300)
        normal[:, own, own] += newton * share**2 + 1e-5 / self._reach**2
        gain = np.linalg.solve(normal, weighted)
        return weights, gain, weights - _t(weighted) @ gain

    def _move_states(self) -> Array:
        """Take a Gauss-Newton step in each state, shortened until it helps. Returns r."""
        gaps = self._residuals(self._sensor, self._states)
        weights, gain, _ = self._eliminate(gaps, *self._state_slopes(gaps))
        if self._clocked:
            ones = _times(weights, 1.0 * self._present)
            total = (ones * self._present).sum(axis=1)[:, None, None]
            weights = weights - ones[:, :, None] * ones[:, None] / total
        step, start = self._step(gain, gaps), self._states
        for _ in range(HALVINGS):
            trial = self._residuals(self._sensor, start + step)
            before, after = ((each * _times(weights, each)).sum(axis=1) for each in (gaps, trial))
            better = (after <= before + 1e-6)[:, None]
            gaps = np.where(better, trial, gaps)
            self._states, step = np.where(better, start + step, self._states), step / 3
            if better.all():
                break
        return gaps

    def _step(self, gain: Array, gaps: Array) -> Array:
        step = np.zeros_like(self._states)
        step[:, self._reads] = _times(gain, gaps)[:, : len(self._reads)]
        longest = STRIDE * self._reach
        return step * longest / np.linalg.norm(step, axis=1, keepdims=True).clip(longest)

    def _reweigh(self, precision: Array, gaps: Array) -> None:
        """Judge each source by what the others say of its error: z, with variance s.

        The error is slow, and perhaps late too. Its variance becomes that which gives z the mean
        precision of the terms. The slow part takes a step of Fisher scoring, and the shares of EM.
        """
        seen = precision @ self._sources
        spread = 1 / (seen * self._sources).sum(axis=1).clip(1e-30)
        z, slow = (seen * gaps[..., None]).sum(axis=1) * spread, self._slow * self._lasting
        cavity = (spread - self._sites).clip(1e-9 * spread) + slow
        unit = (self._unit + self._slow) * self._relative
        means, variances = np.sqrt(unit)[..., None] * self._means, unit[..., None] * self._variances
        total = cavity[..., None] + variances
        logs = np.log(self._shares) - ((z[..., None] - means) ** 2 / total + np.log(total)) / 2
        logs[:, ~self._declared] -= 1e3 * (self._means > 0)
        chances = np.exp(logs - logs.max(axis=2, keepdims=True))
        chances /= chances.sum(axis=2, keepdims=True)
        wanted = 1 / (chances / (total + means**2)).sum(axis=2) - cavity
        floor = self._floor * self._relative
        counts = (chances * (self._heard * self._declared * unit / (unit + cavity))[..., None]).sum(axis=(0, 1))
        self._shares = (counts + PRIOR_COUNT * self._usual) / (counts.sum() + PRIOR_COUNT)
        sound = chances[..., 0] * self._heard * self._lasting / cavity
        sway = np.sqrt(sound * self._lasting / cavity) * spread
        curvature = (sway * _times((_t(self._sources) @ seen) ** 2, sway)).sum() + 1e-300
        change = (sound * (z**2 / cavity - 1)).sum() / curvature
        before, self._slow = self._slow, float(np.clip(self._slow + change, self._slow / 3, 2 * self._slow + self._floor))
        self._slow_std = float(np.sqrt(2 / curvature))
        # Halfway, since the sources all move at once.
        late = (self._sites - before * self._lasting).clip(0)
        late = np.sqrt((late + slow + floor) * (wanted.clip(0) + slow + floor)) - slow - floor
        self._sites = late.clip(0) + self._slow * self._lasting
        self._surprise = (np.logaddexp.reduce(logs, axis=2) + (z**2 / spread + np.log(spread)) / 2)

    def _shares_of_a_look(self) -> Array:
        """Slow errors belong to the place, so the keyframes of one place share one look at them."""
        places = self._states[:, self._reads]
        places = (places - places.mean(axis=0)) / self._reach
        squares = (places**2).sum(axis=1)
        visits = np.exp(np.minimum(places @ places.T - (squares + squares[:, None]) / 2, 0)).sum(1)
        slow = max(self._slow + X("SS",-2)*self._slow_std, 0.0)
        return np.asarray((self._floor + slow) / (self._floor + slow * visits))

    def solve(self) -> Solution:
        gaps = self._residuals(self._sensor, self._states)
        self._slow = min(float(np.quantile(gaps[self._present] ** 2, 0.7)) + self._floor, X("S0",9) * self._unit)
        self._slow_std = 0.0
        # At first a source is doubted by how far the track missed it.
        pulls = _times(_t(self._sources), gaps) / (self._sources**2).sum(axis=1).clip(1e-300)
        self._sites = self._slow * self._lasting + pulls**2 / 4
        for _ in range(MOST_PASSES):
            gaps = self._move_states()
            slopes = self._state_slopes(gaps)
            effects, shift = self._constant_slopes(gaps), np.zeros_like(self._theta)
            flat, slow = effects.reshape(-1, len(shift)), self._slow
            _, gain, precision = self._eliminate(gaps, *slopes)
            for _ in range(REWEIGHTINGS):
                self._reweigh(precision, gaps - effects @ shift)
                _, gain, precision = self._eliminate(gaps, *slopes)
            looks = self._shares_of_a_look()
            weighted = (looks[:, None, None] * precision @ effects).reshape(flat.shape)
            information = flat.T @ weighted
            pull = weighted.T @ gaps.ravel() + information @ self._theta
            posterior = posterior_of(self._priors, information, pull)
            shift = posterior.mean - self._theta
            rest = gaps - effects @ shift
            misfit = (rest * _times(precision, rest)).sum(axis=1)
            self._states = self._states + self._step(gain, gaps - effects @ shift)
            self._theta, self._sensor = posterior.mean, self._sensor_at(posterior.mean)
            if X("DBG",0): print(np.round(posterior.mean,3), np.round(posterior.chances,2), f"slow {self._slow**.5:.4f} +-{self._slow_std**.5:.4f} floor {self._floor**.5:.4f} looks {looks.sum():.1f}/{len(looks)} z {self._states[:,-2].mean():.2f} {self._states[:,-2].std():.2f}", self._shares[:4].round(2), self._states[:,-2].min().round(2))
            moved = shift @ information @ shift > SETTLED**2 * len(shift)
            if not moved and abs(self._slow - slow) < SETTLED * (slow + self._floor):
                break
        fit = (self._surprise * self._heard).sum()
        fit -= (misfit + np.linalg.slogdet(self._covariances())[1]).sum() / 2
        theta = posterior.mean
        occam = posterior.log_evidence - theta @ pull + theta @ information @ theta / 2
        slow = max(self._slow - 2 * self._slow_std, 0.0)
        return Solution(posterior, self._states, slow, -float(fit+occam)/(len(looks)+10), self._mimicked(gaps, effects))

    def _mimicked(self, gaps: Array, effects: Array) -> Array:
        """Regress G on the sources and on the predicted reading, which are a filter's terms."""
        readings, present = self._frames.readings, self._present
        predicted = np.where(present, readings.values - gaps, 0.0)
        terms = np.dstack([self._all_sources[readings.channels] * present[..., None], predicted])
        if self._clocked:
            counts = present.sum(axis=1)[:, None, None]
            terms, effects = (each - each.sum(1, keepdims=True) / counts for each in (terms, effects))
        terms, effects = terms[present], effects[present]
        known = np.vstack(
            [np.zeros((len(p.mean), terms.shape[1])) if p.loadings is None else
             np.pad(p.loadings.T, [(0, 0), (0, 1)]) for p in self._priors]
        ).T
        sizes = np.linalg.norm(terms, axis=0).clip(1e-300)
        normal = (terms / sizes).T @ (terms / sizes) + 1e-6 * np.diag(np.r_[np.ones(len(sizes) - 1), 1e-3])
        rest = np.linalg.solve(normal, (terms / sizes).T @ (effects - terms @ known))
        return np.asarray(known + rest / sizes[:, None])
