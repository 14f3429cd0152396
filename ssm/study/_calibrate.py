"""Offsets and a scale from the readings themselves, each only where they call for it."""

import itertools
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.gaussian import Gaussian
from ssm.core.slow import SlowErrors
from ssm.core.sparse import SparseReadings
from ssm.core.support.checks import Array
from ssm.core.support.values import Value, contents
from ssm.filters import Filter
from ssm.sensors import TDOA, Range
from ssm.study._augment import augment, total_cov

COMMON, SCALE, OFFSETS = 0.05, 0.02, 1.0
"""The prior deviation of each part, if it is not zero: in radii of the array, as a share, and in an
anchor's own deviations. Far larger errors are mistakes, for `check_survey` to find."""
LOOKS = 2.0
"""Slow errors depend on the place, so a second lap repeats the first. Where there are any, a record
counts for at most this many independent looks at each anchor."""
EVIDENCE = 1.0
"""The log odds by which the readings must favour a part for it to be used."""
PASSES = 4


@attrs.frozen(slots=False, kw_only=True)
class Calibration(Value):
    """What `calibrate` found: anchor j reads scale · distance + common + offsets[j].

    A part that the readings do not support is exactly 1, or 0.

    Attributes
    ----------
    common, scale : float
    offsets : (k,) ndarray
    cov : (k + 2, k + 2) ndarray
        The expected square of the errors left in common, scale and offsets, used or not.
    """

    common: float
    scale: float
    offsets: Array = attrs.field(eq=contents)
    cov: Array = attrs.field(eq=contents, repr=False)

    @property
    def common_std(self) -> float:
        return math.sqrt(self.cov[0, 0])

    @property
    def scale_std(self) -> float:
        return math.sqrt(self.cov[1, 1])

    @property
    def offset_stds(self) -> Array:
        return np.sqrt(np.diagonal(self.cov)[2:])

    def apply(self, tracker: Filter) -> Filter:
        """Return the filter with its sensor calibrated, and the doubt among its `slow_errors`."""
        spread = _spreading(len(self.offsets))
        spread[-1] /= self.scale
        errors = (*tracker.slow_errors, SlowErrors(spread @ self.cov @ spread.T))
        return attrs.evolve(tracker, sensor=self._corrected(tracker.sensor), slow_errors=errors)

    def _corrected(self, sensor: Any) -> Any:
        offsets = sensor.offsets + self.common + self.offsets
        return attrs.evolve(sensor, offsets=offsets, scale=sensor.scale * self.scale)


def _spreading(count: int) -> Array:
    """From (common, scale, offsets) to each anchor's whole offset, and the scale."""
    matrix = np.zeros((count + 1, count + 2))
    matrix[:-1, 0], matrix[-1, 1], matrix[:-1, 2:] = 1.0, 1.0, np.eye(count)
    return matrix


def calibrate(
    tracker: Filter,
    prior: Gaussian,
    readings: ArrayLike | SparseReadings,
    *,
    times: ArrayLike | None = None,
    start: float | None = None,
) -> Calibration:
    """Find a sensor's common offset, its scale and its anchors' offsets, with no ground truth.

    The filter runs with them as constants of its state, and with its slow errors, if it has any,
    as components too. Each combination of the three is then weighed by its marginal likelihood.

    Parameters
    ----------
    tracker : Filter
        With a built-in sensor that has anchors. The result adds to its `offsets` and `scale`.
    prior, readings, times, start
        As in `Filter.run`.
    """
    sensor: Any = tracker.sensor
    if not hasattr(sensor, "offsets"):
        raise TypeError(f"tracker needs a built-in sensor with anchors, not {sensor!r}")
    passing = [errors for errors in tracker.slow_errors if errors.lifetime < math.inf]
    tracker, count = attrs.evolve(tracker, slow_errors=passing), len(sensor.anchors)
    choices, spread = _choices(tracker), _spreading(count)
    # A trace of freedom in every direction keeps the prior invertible.
    before = spread * choices[-1] ** 2 @ spread.T + np.diag(np.r_[np.zeros(count), 1e-18])
    tracker, found = attrs.evolve(tracker, slow_errors=[*passing, SlowErrors(before)]), None
    guess = np.zeros(count + 1)
    for _ in range(PASSES):
        trial = attrs.evolve(tracker, sensor=found._corrected(sensor) if found else sensor)
        wider, widened = augment(trial, prior)
        track = wider.run(widened, readings, times=times, start=start)
        if not len(track):
            raise ValueError("readings is empty; a calibration needs some")
        last = slice(-count - 1, None)
        information, pull = _likelihood(before, track.means[-1, last], track.covs[-1, last, last])
        weighted = _weight(track.times, passing) * spread.T
        best, cov = _choose(
            choices, weighted @ information @ spread, weighted @ (pull + information @ guess)
        )
        found = Calibration(
            common=float(best[0]), scale=float(1 + best[1]), offsets=best[2:], cov=cov
        )
        change, guess = spread @ best - guess, spread @ best
        if (np.abs(change) < 0.5 * np.sqrt(np.diagonal(before))).all():
            break
    assert found is not None
    return found


def _likelihood(before: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Divide the posterior N(mean, cov) by the prior N(0, before). Returns information and pull."""
    whitening = np.linalg.inv(np.linalg.cholesky(before))
    left, axes = np.linalg.eigh(whitening @ cov @ whitening.T)
    rows, left = axes.T @ whitening, left.clip(1e-12, 1.0)
    return rows.T * (1 / left - 1) @ rows, rows.T / left @ rows @ mean


def _choices(tracker: Filter) -> Array:
    """Return the prior deviations of (common, scale, offsets), a row for each combination."""
    sensor: Any = tracker.sensor
    slow = sum(
        np.diagonal(total_cov(tracker, life))[:-1]
        for life in {e.lifetime for e in tracker.slow_errors}
    )
    deviation = math.sqrt(np.mean(sensor.variance + slow))
    radius = math.sqrt(sensor.anchors.var(axis=0).sum())
    # Differences and clocks take up a common offset, and satellites have no scale to speak of.
    common = COMMON * radius if isinstance(sensor, Range) and not sensor.common_offset else 0.0
    scale = SCALE if isinstance(sensor, Range | TDOA) else 0.0
    parts = itertools.product(*({0.0, size} for size in (common, scale, OFFSETS * deviation)))
    return np.array([[*part[:2], *part[2:] * len(sensor.anchors)] for part in sorted(parts)])


def _weight(times: Array, passing: list[SlowErrors]) -> float:
    """Errors of lifetime τ give an independent look every 2τ."""
    look = 2 * max((errors.lifetime for errors in passing), default=0.0)
    return LOOKS / max(np.diff(times).clip(max=look).sum() / look, LOOKS) if look else 1.0


def _choose(choices: Array, information: Array, pull: Array) -> tuple[Array, Array]:
    """Under the likelihood exp(θᵀ pull − θᵀ information θ / 2), return the best choice's mean.

    With it comes the expected square of its error, averaged over all the choices.
    """
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    outer = choices[:, :, None] * choices[:, None, :]
    scaled = np.eye(len(pull)) + outer * (vectors * values.clip(0) @ vectors.T)
    covs = outer * np.linalg.inv(scaled)
    means = covs @ pull
    evidence = (means @ pull - np.linalg.slogdet(scaled)[1]) / 2
    best = means[np.argmax(evidence - EVIDENCE * np.count_nonzero(choices[:, :3], axis=1))]
    chances = np.exp(evidence - evidence.max())
    squares = covs + (means - best)[:, :, None] * (means - best)[:, None, :]
    cov = np.tensordot(chances / chances.sum(), squares, 1)
    return best, (cov + cov.T) / 2
