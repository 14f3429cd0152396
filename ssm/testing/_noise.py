"""The contract of a noise model."""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from ssm.core.binding.methods import returned
from ssm.core.jit.indicators import checked_rate
from ssm.core.noise import IndicatorNoise, NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import nominal_covariance
from ssm.core.support.checks import Array, as_vector, one_each
from ssm.sensors import TDOA, zigzag
from ssm.testing._contract import (
    as_failures,
    call_twice,
    for_all,
    label,
    require,
    require_rowwise,
)
from ssm.testing._sampling import check_draws, drawn
from ssm.testing._strategies import generators


def check_noise(
    noise: NoiseModel, sensor: SensorModel | None = None, *, examples: int = 25
) -> None:
    """Check a noise model, and raise an AssertionError that says what is wrong.

    An `IndicatorNoise` must judge each channel on its own, and stay finite for ratios from 0 to
    1e12. Neither evidence nor weight may rise with the ratio, and a huge error must count as an
    outlier. Evidence must be a log-likelihood, an outlier's weight below 1, and rates positive.
    `sample`, if defined, must draw from its `rng` alone, and mark and scale its errors rightly.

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
            drawn(noise, used, count, int(rng.integers(2**32)))

    for_all(examples, test, count=st.integers(1, 8), rng=generators())
    with as_failures():
        if isinstance(noise, IndicatorNoise):
            _check_scale(noise)
        if samples:
            check_draws(noise, used, None if sensor else TDOA(zigzag(channels + 1), 100.0))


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
    require_rowwise(name, values[None], np.concatenate(alone)[None], None)
    require(
        (np.diff(values) <= 1e-9 * np.abs(values[1:])).all(),
        f"{name} must not rise with the ratio; check its sign\nratios: {ratios}\ngot: {values}",
    )
    return values


def _check_scale(noise: IndicatorNoise) -> None:
    """Evidence is the logarithm of a density over errors z = √r, whose weight it implies."""
    rate, errors = _rate(noise, "start"), np.geomspace(1e-6, 1e6, 241)
    ratios, name = errors**2, label(noise, "evidence")
    evidence, weights = (
        returned(call_twice(noise, method, ratios, rate), ratios.shape, label(noise, method))
        for method in ("evidence", "weight")
    )
    far = ratios >= 25
    require(
        evidence[far].max() < 0,
        f"{name} is {evidence[far].max():.3g} for an error of 5 deviations, more than an inlier's "
        "for none; it must be a logarithm, on the scale where an inlier's is −r/2",
    )
    heaviest = weights[far & (evidence > -ratios / 2)].max(initial=0)
    require(
        heaviest < 1,
        f"{label(noise, 'weight')} gives an outlier {heaviest:.3g} times an inlier's precision; "
        "return the share that it keeps, below 1, and not a factor on its variance",
    )
    # On a grid of ln z the density gains a factor z. A flat one has no total to check.
    density = np.exp(evidence.clip(max=300)) * errors * np.sqrt(2 / np.pi)
    if max(density[0], density[-1]) < 1e-2 * density.max():
        total = density.sum() * np.log(errors[1] / errors[0])
        require(
            1 / 30 < total < 8,
            f"{name} is the logarithm of a density whose total is {total:.3g}, not 1; "
            "for one weight w it is (ln w − w r) / 2",
        )
    implied = -2 * np.diff(evidence[far]) / np.diff(ratios[far])
    if implied[-1] > 0 and np.allclose(implied, implied[-1], rtol=1e-3, atol=0):
        require(
            weights[-1] < 5 * implied[-1],
            f"{label(noise, 'weight')} is {weights[-1]:.3g}, but evidence is that of a weight of "
            f"{implied[-1]:.3g}; a weight divides the variance, not the deviation",
        )
