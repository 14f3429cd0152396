"""An update against the exact answer, on linear problems whose noise is just as stated.

A robust update may be more cautious than the Kalman filter. It may not be surer, nor move in a way
that its own covariance does not excuse.
"""

from dataclasses import dataclass

import numpy as np

from ssm.core.gaussian import Gaussian, matrix_root
from ssm.core.support.checks import Array
from ssm.core.track import Track
from ssm.core.update import RobustUpdate
from ssm.filters import Filter
from ssm.models import LinearDynamics
from ssm.sensors import LinearSensor
from ssm.testing._contract import label, require

_STEPS = 60
_MARGIN = 3.0
"""How far a variance may fall short. Heavy-tailed updates are a little too sure of clean data."""


@dataclass(frozen=True)
class _Problem:
    """Every step starts from N(0, `cov`), so that one run is many independent trials."""

    cov: Array
    matrix: Array
    noise: Array

    @property
    def spread(self) -> Array:
        return self.matrix @ self.cov @ self.matrix.T + self.noise

    @property
    def gain(self) -> Array:
        return np.asarray(np.linalg.solve(self.spread, self.matrix @ self.cov).T, float)

    @property
    def posterior(self) -> Array:
        return self.cov - self.gain @ self.matrix @ self.cov

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.normal(size=(_STEPS, len(self.noise))) @ matrix_root(self.spread).T

    def run(self, update: RobustUpdate, readings: Array) -> Track:
        dynamics = LinearDynamics(np.zeros_like(self.cov), self.cov)
        tracker = Filter(dynamics, LinearSensor(self.matrix, self.noise), update=update)
        return tracker.run(Gaussian(np.zeros(len(self.cov)), self.cov), readings)

    def sureness(self, covs: Array) -> Array:
        """Return how many times too small each covariance is, in its worst direction."""
        unit = np.linalg.inv(np.linalg.cholesky(self.posterior))
        return np.asarray(1 / np.linalg.eigvalsh(unit @ covs @ unit.T)[:, 0].clip(1e-12), float)


def _problem(channels: int, variance: float, rng: np.random.Generator) -> _Problem:
    """The prior is far vaguer than the reading, so that the gain matters."""
    size = min(channels, 2)
    matrix = np.linalg.qr(rng.normal(size=(channels, size)))[0]
    cov = 30 * variance * np.array([[1.0, 0.5], [0.5, 2.0]])[:size, :size]
    return _Problem(cov, matrix, variance * np.diag(np.linspace(1, 1.5, channels)))


def check_honesty(update: RobustUpdate, channels: int, correlated: bool) -> None:
    name, rng = label(update, "correct"), np.random.default_rng(channels)
    # Small, so that a threshold in the user's own units does not act on clean readings.
    problem = _problem(channels, 0.01, rng)
    readings = problem.draw(rng)
    track = problem.run(update, readings)
    # Half the difference from the mirrored readings, since an update may expect a bias.
    means = (track.means - problem.run(update, -readings).means) / 2
    _check_mean(name, problem, readings, means, track.covs)
    hint = "check that R is used whole, as a variance, and that K S Kᵀ is taken off once"
    _check_sureness(name, problem, track.covs, "clean readings", hint)
    large = _problem(channels, 25.0, rng)
    hint = "check for a deviation in place of a variance"
    covs = large.run(update, large.draw(rng)).covs
    _check_sureness(name, large, covs, "readings of variance 25", hint)
    _check_outlier(name, update, problem)
    _check_likelihood(name, update, problem)
    if correlated and channels > 1:
        noise = 0.01 * (0.02 * np.eye(channels) + 0.98)
        shared = _Problem(np.array([[0.3]]), np.ones((channels, 1)), noise)
        opposed = _Problem(shared.cov, np.eye(channels)[:, :1] - np.eye(channels)[:, 1:2], noise)
        ratios = [np.median(p.sureness(p.run(update, p.draw(rng)).covs)) for p in (shared, opposed)]
        require(
            ratios[0] < 10 * ratios[1],
            f"{name} ignores the correlations in R: it learns as much from channels whose errors "
            "agree as from those whose errors cancel. Use all of innovation.noise",
        )


def _check_mean(name: str, problem: _Problem, readings: Array, means: Array, covs: Array) -> None:
    exact = readings @ problem.gain.T
    weighted = exact @ np.linalg.inv(problem.cov)
    shares = (means * weighted).sum(axis=1) / (exact * weighted).sum(axis=1)
    used = problem.sureness(covs) > 0.2  # Those of which it claims to have learned much.
    share = np.median(shares[used] if used.sum() > 5 else shares)
    moves = f"{name} moves the mean {share:.3g} times as far as the Kalman filter on clean readings"
    require(share > -1e-6, f"{moves}, so away from them; check the signs of the gain and residual")
    require(
        np.abs(means).max() > 1e-9 * np.abs(exact).max() or not used.any(),
        f"{name} narrows the covariance but never moves the mean towards a reading; "
        "add the gain times the residual",
    )
    errors = means - exact
    covs = covs + 1e-9 * problem.posterior
    if problem.sureness(covs).max() < 1e6:  # Otherwise the covariance is the plainer fault.
        distances = (errors * np.linalg.solve(covs, errors[..., None])[..., 0]).mean(axis=1)
        require(
            np.median(distances) < _MARGIN / 2 or np.median(problem.sureness(covs)) > _MARGIN,
            f"{moves}, and ends {np.median(distances) ** 0.5:.3g} of its own deviations from the "
            "exact mean; the gain is cross @ inv(cov + noise)",
        )


def _check_sureness(name: str, problem: _Problem, covs: Array, what: str, hint: str) -> None:
    sureness = np.median(problem.sureness(covs))
    claim = "of zero" if sureness > 1e9 else f"{sureness:.3g} times smaller than the exact one"
    require(
        sureness < _MARGIN, f"{name} is too sure: on {what} it gives a variance {claim}; {hint}"
    )


def _check_outlier(name: str, update: RobustUpdate, problem: _Problem) -> None:
    deviations = np.sqrt(np.diagonal(problem.spread))
    first = np.eye(len(deviations))[:1] * deviations
    clean, wild = (problem.run(update, size * first) for size in (1e-3, 1e3))
    hint = "a weight is a share of precision, so it divides R, and must fall as the residual grows"
    # An update that learns R may start from a guess of its own.
    if problem.sureness(wild.covs)[0] > 2 * problem.sureness(clean.covs)[0]:
        _check_sureness(name, problem, wild.covs, "a reading 1,000 deviations off", hint)
    require(
        wild.outliers[0, 0] > clean.outliers[0, 0] - 0.5,
        f"{name} calls a perfect reading an outlier, and not one 1,000 deviations off; "
        "outliers is the belief that a channel is wrong",
    )
    exact = 1e3 * problem.gain @ first[0]
    require(
        wild.weights[0, 0] > 1e-9 or not np.allclose(wild.means[0], exact, rtol=1e-3),
        f"{name} reports a weight of zero for a reading 1,000 deviations off, but follows it in "
        "full; return the posterior of condition(weights=...)",
    )


def _check_likelihood(name: str, update: RobustUpdate, problem: _Problem) -> None:
    nudge = 0.1 * np.sqrt(np.diagonal(problem.noise))[None]
    centre, *sides = (problem.run(update, sign * nudge)[0] for sign in (0, 1, -1))
    rise = np.mean([side.log_likelihood for side in sides]) - centre.log_likelihood
    fall = nudge[0] @ np.linalg.solve(problem.spread, nudge[0]) / 2
    require(
        not 0.2 < rise / fall < 5,  # Dropping a channel may raise it too, but by a leap.
        f"{name} gives a log_likelihood that rises with the residual; check its sign",
    )
    require(min(side.nis for side in sides) >= 0, f"{name} gives a negative nis; it is rᵀ S⁻¹ r")
