"""Priors on how a reading departs from nominal."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array
from ssm.core.support.publishing import top_level


@top_level
class NoiseModel:
    """A prior on the errors of a sensor, outliers included.

    An update takes the family whose form it can use: the EM updates an `IndicatorNoise`, and
    `MixtureUpdate` a `FaultNoise`. Any that can `sample` also drives a simulation.
    """

    def sample(
        self, sensor: SensorModel, steps: int, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Draw the errors of `steps` readings, (steps, m), and which of them are outliers."""
        raise NotImplementedError(f"{type(self).__name__} cannot simulate: give it a sample method")


@top_level
class IndicatorNoise(NoiseModel, ABC):
    """Each channel is an inlier, or else an independent outlier of variance Rᵢᵢ / weight.

    The methods see each channel's `ratio` rᵢ = E[(yᵢ − hᵢ(x))²] / Rᵢᵢ, and one hyperparameter,
    the `rate`, which a model is free to ignore.

    Attributes
    ----------
    inlier_probability : float or (m,) array_like
        θ, the prior probability of an inlier. By default 0.5.
    """

    if TYPE_CHECKING:  # As in DynamicsModel.

        @property
        def inlier_probability(self) -> float | Array: ...

    else:
        inlier_probability = 0.5

    def start(self) -> float:
        """Return the positive rate that each step starts from."""
        return 1.0

    @abstractmethod
    def evidence(self, ratios: Array, rate: float) -> Array:
        """Return ln ∫ √w exp(−w r / 2) p(w | rate) dw for each ratio r.

        This is the log-likelihood of an outlier, on the scale where a lone inlier's is −r/2.
        """

    @abstractmethod
    def weight(self, ratios: Array, rate: float) -> Array:
        """Return the weight of each channel were it an outlier. Zero drops the channel."""

    def learn(self, weights: Array, rate: float) -> float:
        """Return the rate for the next iteration, given the weights of the current outliers."""
        return rate
