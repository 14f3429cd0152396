"""Inferring the noise levels from the log itself."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import FilterError
from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array
from ssm.core.track import Track
from ssm.core.update import RobustUpdate
from ssm.logs._tracking.setup import MIXTURE, TWO_SIDED, Batch, Levels, Setup

BLOCKS, BLOCK_ROWS = 6, 4000
"""A long log is judged by this many evenly spaced stretches, so that tuning takes bounded time."""
CORRELATED = 0.2
"""Residuals count as correlated when a channel's sign agrees with its last by this much."""
MOST_BLAME = 0.5
"""Noise can be explained as faults in every anchor, under a tiny sigma. Fits beyond this pay."""
MARGIN = 2.0
"""The fitted acceleration is raised by this. Too high costs little; too low loses the target."""
DECISIVE = 0.05
"""The log-likelihood that each reading must gain for faults to be taken as two-sided."""


def first_guess(setup: Setup) -> Levels:
    """Return levels loose enough that any target is followed."""
    log = setup.log
    places = log.positions if log.transmitters is None else log.transmitters[:1000]
    assert places is not None
    sigma = 5.0 if setup.in_orbit else 0.01 * float(np.ptp(places, axis=0).max()) or 0.1
    steps = np.diff(setup.epochs.times)
    step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    most = 100.0 if setup.in_orbit else 2500 * sigma**2
    return Levels(sigma=sigma, accel=min(sigma**2 / step**3, most))


def excerpt(setup: Setup, batch: Batch) -> Batch:
    """Return the readings to tune on."""
    steps, length = len(batch.times), max(BLOCK_ROWS // batch.readings.values.shape[1], 30)
    rows = np.arange(min(steps, BLOCKS * length))
    if steps > len(rows):
        starts = np.linspace(0, steps - length, BLOCKS).astype(int)
        rows = (starts[:, None] + np.arange(length)).ravel()
    readings = batch.readings[rows]
    if setup.epochs.pairs is not None:
        values = readings.values.copy()
        _open_loops(values, setup.epochs.pairs[readings.channels], len(setup.log.names))
        readings = attrs.evolve(readings, values=values)
    return Batch(batch.times[rows], readings)


def _open_loops(readings: Array, pairs: NDArray[np.int64], anchors: int) -> None:
    """Blank each difference that closes a loop in its epoch.

    Differences of the same arrivals sum to exactly zero around a loop, which to a likelihood
    looks like no noise at all.
    """
    groups, epochs = np.tile(np.arange(anchors), (len(readings), 1)), np.arange(len(readings))
    for slot, values in enumerate(readings.T):
        one, other = (groups[epochs, ends, None] for ends in pairs[:, slot].T)
        values[(one == other).ravel()] = np.nan
        groups = np.where((groups == one) & ~np.isnan(values)[:, None], other, groups)


def _blame(track: Track) -> float:
    """Return the mean fault probability of the anchors heard. The others have exactly 0."""
    return float(track.faults.sum() / max(np.count_nonzero(track.faults), 1))


def _persistence(residuals: Array, channels: NDArray[np.int64]) -> float:
    """Return how well a channel's sign agrees with its last, or 0 if too few rows tell."""
    order = np.argsort(channels, kind="stable")
    signs, same = np.sign(residuals[order]), np.diff(channels[order]) == 0
    return float(np.mean((signs[1:] * signs[:-1])[same])) if same.sum() >= 100 else 0.0


@attrs.frozen(eq=False)
class Tuner:
    setup: Setup
    batch: Batch
    prior: Gaussian
    tick: Callable[[], object] = lambda: None
    update: RobustUpdate = MIXTURE

    def _track(self, levels: Levels) -> Track:
        self.tick()
        return self.setup.run(self.batch, self.prior, levels, self.update)

    def _cost(self, levels: Levels) -> float:
        try:
            track = self._track(levels)
        except FilterError:
            return 1e300
        # No density exceeds the noise's own. Under a tiny sigma, rounding can make it seem to.
        least = levels.sigma * np.min(self.setup.deviations(self.batch))
        if track.log_likelihoods.max() > self.setup.epochs.width * (max(-math.log(least), 0) + 2):
            return 1e300
        excess = max(_blame(track) - MOST_BLAME, 0.0)
        return excess * self.batch.readings.values.size * 10 - track.log_likelihood

    def two_sided(self, *trials: Levels) -> Levels | None:
        """Return the best of `trials`, if faults of either sign explain the readings far better.

        Expecting only delays, the update blames a short reading on the anchor's neighbours.
        """
        one, two = (
            np.array([attrs.evolve(self, update=update)._cost(trial) for trial in trials])
            for update in (MIXTURE, TWO_SIDED)
        )
        margin = DECISIVE * max(int(np.count_nonzero(~np.isnan(self.batch.readings.values))), 200)
        return trials[two.argmin()] if two.min() < one.min() - margin else None

    def _fit(self, start: Levels, free: list[str]) -> Levels:
        """Maximise the mixture's likelihood: a coarse scan of each level, then Nelder-Mead."""
        from scipy.optimize import minimize

        # Logarithms of variances, relative to the start.
        powers = np.array([0.5 if name == "sigma" else 1.0 for name in free])

        def levels(point: Array) -> Levels:
            factors = zip(free, np.exp(powers * point).tolist(), strict=True)
            return attrs.evolve(start, **{name: getattr(start, name) * f for name, f in factors})

        def cost(point: Array) -> float:
            return self._cost(levels(point))

        best = np.zeros(len(free))
        for axis in np.eye(len(free)):
            trials = [best + shift * axis for shift in np.arange(-12.0, 6.1, 3.0)]
            best = min(trials, key=cost)
        options: Any = {
            "xatol": 0.25,
            "fatol": math.inf,
            "maxfev": 40 * len(free),
            "initial_simplex": np.vstack([best, best + 1.5 * np.eye(len(free))]),
        }
        bounds = [(-16.0, 12.0)] * len(free)
        return levels(minimize(cost, best, method="Nelder-Mead", bounds=bounds, options=options).x)

    def _residuals(self, levels: Levels, sigma: float) -> tuple[float, float]:
        """Return their robust spread, as a sigma, and how they persist in time."""
        track = self._track(attrs.evolve(levels, sigma=sigma))
        residuals = self.setup.residuals(self.batch, track) / self.setup.deviations(self.batch)
        usable = np.isfinite(residuals) & (residuals != 0)
        if not usable.any():
            return 0.0, 0.0
        # Of k anchors' slow errors, the track itself absorbs as many as it has unknowns.
        log = self.setup.log
        heard = len(log.names) if log.positions is not None else usable.sum(axis=1).mean()
        left = max(heard - self.setup.dims - (log.kind != "range"), 1)
        spread = np.quantile(np.abs(residuals[usable]), 0.4) / 0.5244 * math.sqrt(heard / left)
        kept = usable & (track.outliers < 0.5)  # Faults persist too, and are no part of the noise.
        return float(spread), _persistence(residuals[kept], self.batch.readings.channels[kept])

    def _slow_sigma(self, levels: Levels) -> float:
        """Return the residuals' whole spread if they persist in time, and otherwise 0."""
        first = self._residuals(levels, levels.sigma)[0]
        if first <= levels.sigma:
            return 0.0
        # Under too small a sigma the track fits a few anchors exactly, so measure again.
        second, persistence = self._residuals(levels, first)
        return max(first, second) if persistence > CORRELATED else 0.0

    def tune(self, start: Levels, free: list[str]) -> Levels:
        """Fit the `free` levels.

        A likelihood that takes errors for independent sees only their fast part as noise, and the
        slow part as motion or as faults. So if the residuals persist, sigma is raised to their
        whole spread, and the acceleration is fitted again.
        """
        levels = self._fit(start, free)
        if "sigma" in free and (sigma := self._slow_sigma(levels)):
            levels = attrs.evolve(levels, sigma=sigma)
            if "accel" in free:
                levels = self._fit(levels, ["accel"])
        if "sigma" in free and self.update is MIXTURE:
            # Sigma may have grown to cover an anchor that reads short.
            trials = (attrs.evolve(levels, sigma=levels.sigma / 2**k) for k in range(4))
            if self.two_sided(*trials) not in (None, levels):
                return attrs.evolve(self, update=TWO_SIDED).tune(start, free)
        if "accel" in free:
            levels = attrs.evolve(levels, accel=MARGIN * levels.accel)
        # Rounded as printed, so that giving the printed values as flags repeats the track.
        return attrs.evolve(
            levels, **{name: float(f"{getattr(levels, name):.2g}") for name in free}
        )
