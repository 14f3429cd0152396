"""What a noise model's `sample` must draw."""

import numpy as np

from ssm.core.binding.methods import call_user, returned
from ssm.core.noise import IndicatorNoise, NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import nominal_covariance
from ssm.core.support.checks import Array
from ssm.testing._contract import identical, label, require

_STEPS, _ENOUGH = 2000, 200
_QUARTILE = 0.6745
"""The median size of a standard normal."""


def drawn(noise: NoiseModel, sensor: SensorModel, steps: int, seed: int) -> tuple[Array, Array]:
    """Return errors and outliers, having checked their form."""
    name, shape = label(noise, "sample"), (steps, len(nominal_covariance(sensor)))
    first, again = (
        call_user(noise, "sample", sensor, steps, np.random.default_rng(seed)) for _ in range(2)
    )
    require(isinstance(first, tuple) and len(first) == 2, f"{name} must return (errors, outliers)")
    errors = returned(first[0], shape, f"{name}, for errors,")
    returned(first[1], shape, f"{name}, for outliers,")
    require(np.asarray(first[1]).dtype == bool, f"{name} must mark its outliers with booleans")
    require(identical(first, again), f"{name} gave two answers for one seed; draw only from rng")
    return errors, np.asarray(first[1])


def check_draws(noise: NoiseModel, sensor: SensorModel, louder: SensorModel | None) -> None:
    """`louder` has 100 times the R of `sensor`. It is None where the user chose the sensor."""
    name, covariance = label(noise, "sample"), nominal_covariance(sensor)
    try:
        noise.sample(sensor, _STEPS, np.random.default_rng(0))
    except (ValueError, IndexError):  # It replays a record of limited length.
        return
    errors, outliers = drawn(noise, sensor, _STEPS, 0)
    scaled = errors / np.sqrt(np.diagonal(covariance)).clip(1e-150)
    inliers, wild = _size(scaled[outliers == 0]), _size(scaled[outliers != 0])
    require(
        not inliers > 3 * max(wild, 1.0) or np.isnan(wild),
        f"{name} marks its small errors as the outliers; True means an outlier",
    )
    if louder is not None:
        more, marks = drawn(noise, louder, _STEPS, 0)
        require(
            not _size(more[marks == 0]) > 30 * _size(errors[outliers == 0]),
            f"{name} draws errors in proportion to the variance; use its square root",
        )
    if not isinstance(noise, IndicatorNoise):
        return
    share, expected = 1 - outliers.mean(), np.mean(noise.inlier_probability)
    require(
        abs(share - expected) < 0.15,
        f"{name} draws {share:.0%} inliers, but inlier_probability is {expected:g}",
    )
    if louder is None and np.diagonal(covariance).all():
        require(
            not abs(np.log(inliers)) > np.log(1.5),
            f"{name} draws inliers with {inliers:.3g} times the sensor's deviation, the root of R",
        )
        _check_correlations(name, scaled[~outliers.any(axis=1)], covariance)


def _size(errors: Array) -> float:
    """Return a deviation that heavy tails do not sway; NaN if there is too little to go by."""
    return float(np.median(np.abs(errors))) / _QUARTILE if errors.size >= _ENOUGH else np.nan


def _check_correlations(name: str, inliers: Array, covariance: Array) -> None:
    if len(inliers) >= _ENOUGH and len(covariance) > 1:
        deviations = np.sqrt(np.diagonal(covariance))
        gap = np.corrcoef(inliers.T) - covariance / np.outer(deviations, deviations)
        require(
            np.abs(gap).max() < 0.35,
            f"{name} draws inliers without the correlations of R; multiply by a Cholesky factor",
        )
