"""Updates that shrink the weight of a large residual, and never quite to zero."""

from typing import ClassVar

import attrs

from ssm.core.algebra.linalg import cholesky, fill, gram, scale, weigh_rows, whiten
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support.checks import POSITIVE
from ssm.filters._conditioning.work import Work, weighted_square
from ssm.filters._updates.base import Binding, BuiltInUpdate, IteratedUpdate, Rule, Setting, iterate

SMALLEST_WEIGHT = 1e-100


class _Whitening(Struct):
    tuning: float
    root: Matrix
    whitened: Matrix
    inverse_weights: Matrix
    stretched: Matrix


def _new_whitening(tuning: float, setting: Setting) -> _Whitening:
    width = setting.width
    return _Whitening(
        tuning=tuning,
        root=Matrix(width, width),
        whitened=Matrix(width, len(setting.work.scatter_weights.vector)),
        inverse_weights=Matrix(1, width),
        stretched=Matrix(width, width),
    )


@kernel
def _whiten_scatter(rule: _Whitening, work: Work) -> None:
    cholesky(work.noise, rule.root)
    whiten(rule.root, work.scatter, rule.whitened)


@kernel
def _weigh_all(work: Work, weight: float) -> None:
    fill(work.weights, 1, work.channels.cols, max(weight, SMALLEST_WEIGHT))
    fill(work.outliers, 1, work.channels.cols, max(1.0 - weight, 0.0))


@Entry
def _scale_noise(settings: Struct, work: Work) -> None:
    """R / w, for the one weight that all channels share."""
    weight = SMALLEST_WEIGHT
    for i in range(work.channels.cols):
        weight = max(weight, work.weights[i])
    scale(work.noise, 1.0 / weight, work.effective)


@Entry
def _student_weight(rule: _Whitening, work: Work) -> None:
    """w = (ν + m) / (ν + tr(W R⁻¹))."""
    _whiten_scatter(rule, work)
    trace = 0.0
    for i in range(work.channels.cols):
        trace += weighted_square(rule.whitened, i, work.scatter_weights)
    _weigh_all(work, (rule.tuning + work.channels.cols) / (rule.tuning + trace))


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

    def _hook(self, setting: Setting) -> Binding:
        reweigh = Hook.to(_student_weight, _new_whitening(self.degrees_of_freedom, setting))
        return self._iterate(Rule(Hook.to(_scale_noise), reweigh=reweigh), setting.work)


@Entry
def _huber_weights(rule: _Whitening, work: Work) -> None:
    """wᵢ = min(1, c / |zᵢ|), with z = L⁻¹ (y − E h) and R = L Lᵀ."""
    _whiten_scatter(rule, work)
    for i in range(work.channels.cols):
        work.weights[i] = min(1.0, rule.tuning / abs(rule.whitened[i, 0]))
        work.outliers[i] = 1.0 - work.weights[i]


@Entry
def _huber_noise(rule: _Whitening, work: Work) -> None:
    """L diag(1 / w) Lᵀ."""
    cholesky(work.noise, rule.root)
    for i in range(work.channels.cols):
        rule.inverse_weights[i] = 1.0 / work.weights[i] if work.weights[i] > 0.0 else 1.0
    weigh_rows(rule.inverse_weights, rule.root, rule.stretched)
    gram(rule.root, rule.stretched, work.effective)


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

    def _hook(self, setting: Setting) -> Binding:
        settings = _new_whitening(self.threshold, setting)
        rule = Rule(Hook.to(_huber_noise, settings), reweigh=Hook.to(_huber_weights, settings))
        return self._iterate(rule, setting.work)


class _Threshold(Struct):
    c: float


@Entry
def _inverse_multiquadric(threshold: _Threshold, work: Work) -> None:
    """w = 1 / (1 + ‖y − μ‖² / c²)."""
    square = 0.0
    for i in range(work.channels.cols):
        square += (work.joint.residual[i] / threshold.c) ** 2
    _weigh_all(work, 1.0 / (1.0 + square))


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

    def _hook(self, setting: Setting) -> Binding:
        start = Hook.to(_inverse_multiquadric, _Threshold(c=self.threshold))
        return iterate(Rule(Hook.to(_scale_noise), start), setting.work)
