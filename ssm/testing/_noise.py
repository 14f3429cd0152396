"""The contract of a noise model."""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from ssm.core.binding.describe import nominal_covariance
from ssm.core.binding.indicators import checked_rate
from ssm.core.binding.methods import call_user, returned
from ssm.core.noise import IndicatorNoise, NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array, as_vector, one_each
from ssm.sensors import TDOA, zigzag
from ssm.testing._contract import (
    as_failures,
    call_twice,
    for_all,
    identical,
    label,
    require,
    require_rowwise,
)
from ssm.testing._strategies import generators


def check_noise(
    noise: NoiseModel, sensor: SensorModel | None = None, *, examples: int = 25
) -> None:
    """Check a noise model, and raise an AssertionError that says what is wrong.

    An `IndicatorNoise` must judge each channel on its own, and stay finite for ratios from 0 to
    1e12. Neither evidence nor weight may rise with the ratio, and a huge error must count as an
    outlier. Rates must be positive. `sample`, if defined, must draw from its `rng` alone.

    Parameters
    ----------
    noise : NoiseModel
    sensor : SensorModel, optional
        What `sample` draws for. By default a TDOA sensor.
    examples : int
    """
    if not isinstance(noise, NoiseModel):
        raise TypeError(f"noise must be an instance of a NoiseModel, not {noise!r}")
    samples = type(noise).sample is not NoiseModel.sample
    require(
        samples or isinstance(noise, IndicatorNoise),
        f"{type(noise).__name__} can do nothing: subclass IndicatorNoise, or define sample",
    )
    with as_failures():
        theta = as_vector(getattr(noise, "inlier_probability", 0.5), "inlier_probability")
        used = sensor or TDOA(zigzag(1 + (theta.size if theta.size > 1 else 4)), 1.0)
        channels = len(nominal_covariance(used))
        one_each(theta, channels, "inlier_probability", "channel")
    require(((theta > 0) & (theta <= 1)).all(), f"inlier_probability must lie in (0, 1]: {theta}")

    def test(count: int, rng: np.random.Generator) -> None:
        if isinstance(noise, IndicatorNoise):
            _check_indicators(noise, np.r_[0, np.sort(10 ** rng.uniform(-3, 8, count)), 1e12])
        if samples:
            _check_sample(noise, used, (count, channels), int(rng.integers(2**32)))

    for_all(examples, test, count=st.integers(1, 8), rng=generators())


def _rate(noise: IndicatorNoise, method: str, *arguments: Any) -> float:
    call_twice(noise, method, *arguments)
    return checked_rate(noise, method, *arguments)


def _check_indicators(noise: IndicatorNoise, ratios: Array) -> None:
    rate = _rate(noise, "start")
    for outliers in (0, 1, len(ratios)):
        evidence, weights = (_falling(noise, name, ratios, rate) for name in ("evidence", "weight"))
        require(weights.min() >= 0, f"{label(noise, 'weight')} returned a negative weight")
        require(
            evidence[-1] > -ratios[-1] / 2,
            f"{label(noise, 'evidence')} at a ratio of 1e12 is no more than an inlier's −r/2, so "
            "that nothing would be an outlier; give the outliers heavier tails",
        )
        rate = _rate(noise, "learn", weights[len(weights) - outliers :], rate)


def _falling(noise: IndicatorNoise, method: str, ratios: Array, rate: float) -> Array:
    name = label(noise, method)
    values, *alone = (
        returned(call_twice(noise, method, part, rate), part.shape, name)
        for part in (ratios, *ratios[:, None])
    )
    require_rowwise(name, values[None], np.concatenate(alone)[None])
    require(
        (np.diff(values) <= 1e-9 * np.abs(values[1:])).all(),
        f"{name} must not rise with the ratio; check its sign\nratios: {ratios}\ngot: {values}",
    )
    return values


def _check_sample(
    noise: NoiseModel, sensor: SensorModel, shape: tuple[int, int], seed: int
) -> None:
    name = label(noise, "sample")
    first, again = (
        call_user(noise, "sample", sensor, shape[0], np.random.default_rng(seed)) for _ in range(2)
    )
    require(isinstance(first, tuple) and len(first) == 2, f"{name} must return (errors, outliers)")
    returned(first[0], shape, f"{name}, for errors,")
    returned(first[1], shape, f"{name}, for outliers,")
    require(np.asarray(first[1]).dtype == bool, f"{name} must mark its outliers with booleans")
    require(identical(first, again), f"{name} gave two answers for one seed; draw only from rng")
