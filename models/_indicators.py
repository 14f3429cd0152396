"""The outlier priors of EMORF and EMORF-II."""

import math
from abc import abstractmethod

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.algebra.linalg import fill
from ssm.core.binding.methods import covariance_from
from ssm.core.gaussian import matrix_root
from ssm.core.jit.indicators import Assessment, new_assessment
from ssm.core.native import Entry, Hook, Struct
from ssm.core.noise import IndicatorNoise
from ssm.core.sensor import SensorModel
from ssm.core.support import fields
from ssm.core.support.checks import POSITIVE, Array, as_array, one_each, within
from ssm.core.support.values import Value


@attrs.frozen(slots=False, kw_only=True, field_transformer=fields.named)
class _BuiltInIndicators(Value, IndicatorNoise):
    inlier_probability: Array = attrs.field(
        converter=fields.vector, default=0.5, validator=within(0, 1, ends="(]")
    )

    @abstractmethod
    def _hook(self, method: str) -> Hook:
        """Return the kernel of `evidence`, `weight` or `learn`."""

    @abstractmethod
    def _draw_weights(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """Draw outliers' weights from their prior."""

    def _run(self, method: str, values: Array, rate: float) -> Assessment:
        assessment = new_assessment(values.size)
        assessment.ratios.fill(values.ravel())
        assessment.outlier_weights.fill(values.ravel())
        assessment.rate = rate
        self._hook(method).run(assessment)
        return assessment

    def evidence(self, ratios: Array, rate: float) -> Array:
        ratios = as_array(ratios, "ratios")
        return self._run("evidence", ratios, rate).evidence.vector.reshape(ratios.shape)

    def weight(self, ratios: Array, rate: float) -> Array:
        ratios = as_array(ratios, "ratios")
        return self._run("weight", ratios, rate).weight.vector.reshape(ratios.shape)

    def sample(
        self, sensor: SensorModel, steps: int, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_]]:
        covariance = covariance_from(sensor, "covariance")
        shape = (steps, len(covariance))
        inlier = one_each(self.inlier_probability, shape[1], "inlier_probability", "channel")
        outliers = rng.random(shape) >= inlier
        nominal = rng.standard_normal(shape) @ matrix_root(covariance).T
        wild = rng.normal(0, np.sqrt(np.diagonal(covariance) / self._draw_weights(shape, rng)))
        return np.where(outliers, wild, nominal), outliers


class _Gamma(Struct):
    a: float
    A: float
    B: float
    log_gamma_ratio: float


@Entry
def _gamma_evidence(gamma: _Gamma, assessment: Assessment) -> None:
    """lnΓ(α) − lnΓ(a) + a ln b − α ln β, with α = a + ½ and β = b + r/2."""
    constant = gamma.log_gamma_ratio + gamma.a * math.log(assessment.rate)
    for i in range(assessment.ratios.cols):
        assessment.evidence[i] = constant - (gamma.a + 0.5) * math.log(
            assessment.rate + 0.5 * assessment.ratios[i]
        )
    assessment.evidence.cols = assessment.ratios.cols


@Entry
def _gamma_weight(gamma: _Gamma, assessment: Assessment) -> None:
    """(α − 1) / β, the mode of the weight's posterior."""
    for i in range(assessment.ratios.cols):
        assessment.weight[i] = (gamma.a - 0.5) / (assessment.rate + 0.5 * assessment.ratios[i])
    assessment.weight.cols = assessment.ratios.cols


@Entry
def _gamma_learn(gamma: _Gamma, assessment: Assessment) -> None:
    """b = (M a + A − 1) / (B + Σ weights), over M outliers."""
    total = gamma.B
    for i in range(assessment.outlier_weights.cols):
        total += assessment.outlier_weights[i]
    assessment.rate = (assessment.outlier_weights.cols * gamma.a + gamma.A - 1.0) / total


@attrs.frozen(slots=False, kw_only=True)
class GammaIndicatorNoise(_BuiltInIndicators):
    """EMORF-II's prior: an outlier's weight is Gamma(a, b), and the rate b is Gamma(A, B).

    The defaults are the paper's.

    Parameters
    ----------
    inlier_probability : float or (m,) array_like
        θ.
    shape : float
        a, above ½.
    prior_shape, prior_rate : float
        A, above 1, and B.
    initial_rate : float, optional
        b at the start of each step. By default its prior's mode, (A − 1) / B.
    """

    shape: float = attrs.field(default=1.0, validator=within(0.5))
    prior_shape: float = attrs.field(default=1e4, validator=within(1))
    prior_rate: float = attrs.field(default=1e3, validator=POSITIVE)
    initial_rate: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(POSITIVE)
    )

    def start(self) -> float:
        return self.initial_rate or (self.prior_shape - 1) / self.prior_rate

    def learn(self, weights: Array, rate: float) -> float:
        return self._run("learn", as_array(weights, "weights"), rate).rate

    def _hook(self, method: str) -> Hook:
        ratio = math.lgamma(self.shape + 0.5) - math.lgamma(self.shape)
        gamma = _Gamma(a=self.shape, A=self.prior_shape, B=self.prior_rate, log_gamma_ratio=ratio)
        entries = {"evidence": _gamma_evidence, "weight": _gamma_weight, "learn": _gamma_learn}
        return Hook.to(entries[method], gamma)

    def _draw_weights(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        rates = rng.gamma(self.prior_shape, 1 / self.prior_rate, (shape[0], 1))
        return rng.gamma(self.shape, 1 / rates, shape)


class _Binary(Struct):
    epsilon: float


@Entry
def _binary_evidence(binary: _Binary, assessment: Assessment) -> None:
    """(ln ε − ε r) / 2."""
    constant = math.log(binary.epsilon)
    for i in range(assessment.ratios.cols):
        assessment.evidence[i] = 0.5 * (constant - binary.epsilon * assessment.ratios[i])
    assessment.evidence.cols = assessment.ratios.cols


@Entry
def _binary_weight(binary: _Binary, assessment: Assessment) -> None:
    fill(assessment.weight, 1, assessment.ratios.cols, binary.epsilon)


@attrs.frozen(slots=False, kw_only=True)
class BinaryIndicatorNoise(_BuiltInIndicators):
    """EMORF's prior: every outlier has the same small weight.

    Parameters
    ----------
    inlier_probability : float or (m,) array_like
        θ.
    outlier_weight : float
        ε.
    """

    outlier_weight: float = attrs.field(default=1e-6, validator=within(0, 1))

    def _hook(self, method: str) -> Hook:
        entry = _binary_evidence if method == "evidence" else _binary_weight
        return Hook.to(entry, _Binary(epsilon=self.outlier_weight))

    def _draw_weights(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        return np.full(shape, self.outlier_weight)
