"""Updates that shrink the weight of a large residual, and never quite to zero."""

from typing import ClassVar

import attrs

from ssm.core.algebra.linalg import cholesky, fill, gram, scale, weigh_rows, whiten
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support.checks import POSITIVE

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import Decisions
from .._gaussian.observation import Observation
from .._gaussian.scatter import Scatter, weighted_square
from .base import BoundUpdate, BuiltInUpdate
from .iteration import IteratedUpdate, Weigher, Weighing, iterate

SMALLEST_WEIGHT = 1e-100


class _Whitening(Struct):
    tuning: float
    root: Matrix
    whitened: Matrix
    inverse_weights: Matrix
    stretched: Matrix


def _new_whitening(tuning: float, context: UpdateContext) -> _Whitening:
    width = context.width
    return _Whitening(
        tuning=tuning,
        root=Matrix(width, width),
        whitened=Matrix(width, len(context.projection.spread.array) + 1),
        inverse_weights=Matrix(1, width),
        stretched=Matrix(width, width),
    )


@kernel
def _whiten_scatter(whitening: _Whitening, observation: Observation, scatter: Scatter) -> None:
    cholesky(observation.noise, whitening.root)
    whiten(whitening.root, scatter.factor, whitening.whitened)


@kernel
def _weigh_all(observation: Observation, decisions: Decisions, weight: float) -> None:
    fill(decisions.weights, 1, observation.channels.cols, max(weight, SMALLEST_WEIGHT))
    fill(decisions.outliers, 1, observation.channels.cols, max(1.0 - weight, 0.0))


@Entry
def _scale_noise(settings: Struct, weighing: Weighing) -> None:
    """R / w, for the one weight that all channels share."""
    observation, decisions = weighing.observation, weighing.decisions
    weight = SMALLEST_WEIGHT
    for i in range(observation.channels.cols):
        weight = max(weight, decisions.weights[i])
    scale(observation.noise, 1.0 / weight, decisions.noise)


@Entry
def _student_weight(whitening: _Whitening, weighing: Weighing) -> None:
    """w = (ν + m) / (ν + tr(W R⁻¹))."""
    observation, scatter = weighing.observation, weighing.scatter
    _whiten_scatter(whitening, observation, scatter)
    trace = 0.0
    for i in range(observation.channels.cols):
        trace += weighted_square(whitening.whitened, i, scatter.weights)
    _weigh_all(
        observation,
        weighing.decisions,
        (whitening.tuning + observation.channels.cols) / (whitening.tuning + trace),
    )


@attrs.frozen(slots=False, kw_only=True)
class StudentT(IteratedUpdate):
    """Student-t noise by variational Bayes (Piché, Särkkä and Hartikainen, 2012).

    The whole reading shares one weight w = (ν + m) / (ν + tr(W R⁻¹)), the posterior mean of its
    precision's Gamma factor. It may exceed 1; `outliers` reports 1 − w where that is positive.

    Parameters
    ----------
    degrees_of_freedom : float
        ν.
    stop, tolerance, max_iterations
        As in `EMORF2`.
    """

    degrees_of_freedom: float = attrs.field(default=4.0, validator=POSITIVE)

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        reweigh = Hook.to(_student_weight, _new_whitening(self.degrees_of_freedom, context))
        return self._iterate(Weigher(Hook.to(_scale_noise), reweigh=reweigh), context)


@Entry
def _huber_weights(whitening: _Whitening, weighing: Weighing) -> None:
    """wᵢ = min(1, c / |zᵢ|), with z = L⁻¹ (y − E h) and R = L Lᵀ."""
    observation, decisions = weighing.observation, weighing.decisions
    _whiten_scatter(whitening, observation, weighing.scatter)
    for i in range(observation.channels.cols):
        decisions.weights[i] = min(1.0, whitening.tuning / abs(whitening.whitened[i, 0]))
        decisions.outliers[i] = 1.0 - decisions.weights[i]


@Entry
def _huber_noise(whitening: _Whitening, weighing: Weighing) -> None:
    """L diag(1 / w) Lᵀ."""
    observation, decisions = weighing.observation, weighing.decisions
    cholesky(observation.noise, whitening.root)
    for i in range(observation.channels.cols):
        whitening.inverse_weights[i] = (
            1.0 / decisions.weights[i] if decisions.weights[i] > 0.0 else 1.0
        )
    weigh_rows(whitening.inverse_weights, whitening.root, whitening.stretched)
    gram(whitening.root, whitening.stretched, decisions.noise)


@attrs.frozen(slots=False, kw_only=True)
class Huber(IteratedUpdate):
    """Huber's (1964) M-estimate by the textbook's reweighted least squares, on whitened residuals.

    An outlier's pull is bounded, not removed. `outliers` reports 1 − weight; where R is
    correlated, entry i belongs to channel i given the channels before it.

    Parameters
    ----------
    threshold : float
        c, in standard deviations.
    stop, tolerance, max_iterations
        As in `EMORF2`.
    """

    threshold: float = attrs.field(default=1.345, validator=POSITIVE)

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        settings = _new_whitening(self.threshold, context)
        weigher = Weigher(
            Hook.to(_huber_noise, settings), reweigh=Hook.to(_huber_weights, settings)
        )
        return self._iterate(weigher, context)


class _Threshold(Struct):
    c: float


@Entry
def _inverse_multiquadric(threshold: _Threshold, weighing: Weighing) -> None:
    """w = 1 / (1 + ‖y − μ‖² / c²)."""
    observation = weighing.observation
    square = 0.0
    for i in range(observation.channels.cols):
        square += (observation.joint.residual[i] / threshold.c) ** 2
    _weigh_all(observation, weighing.decisions, 1.0 / (1.0 + square))


@attrs.frozen(slots=False)
class WoLF(BuiltInUpdate):
    """The weighted likelihood filter with inverse multiquadric weights (Duran-Martin et al., 2024).

    One pass with noise R / w, where w = c² / (c² + ‖y − μ‖²) is the square of their weighting
    function. `outliers` reports 1 − w.

    Parameters
    ----------
    threshold : float
        c, in the units of the reading: the length of an innovation that halves the precision.
    """

    _inverts_noise: ClassVar[bool] = False

    threshold: float = attrs.field(validator=POSITIVE)

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        start = Hook.to(_inverse_multiquadric, _Threshold(c=self.threshold))
        return iterate(Weigher(Hook.to(_scale_noise), start), context)
