"""Selective outlier rejection: soft weights for channels that are taken to be independent."""

import math
from typing import Any

import attrs

from ssm.core.algebra.linalg import copy
from ssm.core.jit.indicators import Assessment, bind_noise, new_assessment
from ssm.core.native import Entry, Hook, Struct, call, kernel
from ssm.core.support.checks import POSITIVE, within
from ssm.core.support.values import trusted
from ssm.models import BinaryIndicatorNoise, GammaIndicatorNoise

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import Decisions
from .._gaussian.scatter import Scatter
from .base import BoundUpdate
from .iteration import LATENT_COST, IteratedUpdate, Weigher, Weighing, isolating


class _Selective(Struct):
    assessment: Assessment
    evidence: Hook
    log_odds: float
    epsilon: float = 0.0
    a: float = 0.0
    A: float = 0.0
    B: float = 0.0


@kernel
def _outlier_chances(selective: _Selective, scatter: Scatter, decisions: Decisions) -> None:
    """1 − Ωᵢ, where logit Ωᵢ = logit θ − rᵢ/2 − the outlier evidence."""
    copy(scatter.ratios, selective.assessment.ratios)
    call(selective.evidence, selective.assessment)
    for i in range(scatter.ratios.cols):
        odds = selective.log_odds - 0.5 * scatter.ratios[i] - selective.assessment.evidence[i]
        decisions.outliers[i] = 1.0 / (1.0 + math.exp(odds))


@Entry
def _select(selective: _Selective, weighing: Weighing) -> None:
    """weightᵢ = Ωᵢ + (1 − Ωᵢ) ε."""
    decisions = weighing.decisions
    _outlier_chances(selective, weighing.scatter, decisions)
    for i in range(weighing.observation.channels.cols):
        decisions.weights[i] = (1.0 - decisions.outliers[i]) + decisions.outliers[
            i
        ] * selective.epsilon


@Entry
def _start_adaptive(selective: _Selective, weighing: Weighing) -> None:
    weighing.decisions.learned[0] = (selective.A - 1.0) / selective.B


@Entry
def _select_adaptively(selective: _Selective, weighing: Weighing) -> None:
    """weightᵢ = Ωᵢ + (1 − Ωᵢ) α/βᵢ, and b = (A − 1 + a Σ(1 − Ωᵢ)) / (B + Σ(1 − Ωᵢ) α/βᵢ)."""
    scatter, decisions = weighing.scatter, weighing.decisions
    selective.assessment.rate = rate = decisions.learned[0]
    _outlier_chances(selective, scatter, decisions)
    shape, total = selective.A - 1.0, selective.B
    for i in range(weighing.observation.channels.cols):
        share = decisions.outliers[i] * (selective.a + 0.5) / (rate + 0.5 * scatter.ratios[i])
        decisions.weights[i] = (1.0 - decisions.outliers[i]) + share
        shape, total = shape + selective.a * decisions.outliers[i], total + share
    decisions.learned[0] = shape / total


@attrs.frozen(slots=False, kw_only=True)
class _SelectiveUpdate(IteratedUpdate):
    inlier_probability: float = attrs.field(default=0.5, validator=within(0, 1, ends="(]"))

    @property
    def _latent_cost(self) -> float | None:
        return LATENT_COST

    def _settings(self, noise: Any, width: int, **values: float) -> _Selective:
        assessment, theta = new_assessment(width), self.inlier_probability
        odds = math.log(theta / (1 - theta)) if theta < 1 else math.inf
        return _Selective(
            assessment=assessment,
            evidence=bind_noise(noise, "evidence", assessment),
            log_odds=odds,
            **values,
        )


@attrs.frozen(slots=False, kw_only=True)
class SOR(_SelectiveUpdate):
    """Selective outlier rejection (Chughtai, Tahir and Uppal, 2022). It ignores correlations in R.

    The rule is derived from their model, in which a channel's precision is multiplied by 1 or by
    ε. As ε → 0 it gives the weights of their point-cloud program.

    Parameters
    ----------
    inlier_probability, outlier_weight : float
        θ and ε.
    stop, tolerance, max_iterations
        As in `EMORF2`.
    """

    outlier_weight: float = attrs.field(default=1e-6, validator=within(0, 1))

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        noise = BinaryIndicatorNoise(outlier_weight=self.outlier_weight)
        settings = self._settings(noise, context.width, epsilon=self.outlier_weight)
        weigher = Weigher(
            isolating(context.width, every_channel=True), reweigh=Hook.to(_select, settings)
        )
        return self._iterate(weigher, context)


@attrs.frozen(slots=False, kw_only=True)
class ASOR(_SelectiveUpdate):
    """Adaptive SOR (Chughtai, Tahir and Uppal, 2024), with Gamma weights. It ignores correlations.

    Their rule for robust least squares, here with W for the squared residuals. Each step starts
    from the mode of b's prior. The defaults are those of `EMORF2`; their point-cloud program takes
    a = ½.

    Parameters
    ----------
    inlier_probability, shape, prior_shape, prior_rate : float
        θ, a, A and B, as in `GammaIndicatorNoise`, except that any positive a will do.
    stop, tolerance, max_iterations
        As in `EMORF2`.
    """

    shape: float = attrs.field(default=1.0, validator=POSITIVE)
    prior_shape: float = attrs.field(default=1e4, validator=within(1))
    prior_rate: float = attrs.field(default=1e3, validator=POSITIVE)

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        # Only the evidence is borrowed; a > ½ is needed by the weight's mode, and not by its mean.
        priors = {"prior_shape": self.prior_shape, "prior_rate": self.prior_rate}
        noise = trusted(GammaIndicatorNoise, shape=self.shape, **priors)
        settings = self._settings(
            noise, context.width, a=self.shape, A=self.prior_shape, B=self.prior_rate
        )
        weigher = Weigher(
            assemble=isolating(context.width, every_channel=True),
            start=Hook.to(_start_adaptive, settings),
            reweigh=Hook.to(_select_adaptively, settings),
        )
        learned = {"rate": (self.prior_shape - 1) / self.prior_rate}
        return self._iterate(weigher, context)._replace(learned=learned)
