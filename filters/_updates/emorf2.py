"""EMORF-II (Majal, Chughtai and Tahir, 2025), and EMORF, which is the same with another prior.

Algorithm 1 of the paper, line by line:

==== ================================================ ==========================================
Line Step                                             Where
==== ================================================ ==========================================
3, 4 Initialise b̂, θ and Îⁱ = 1; α = a + ½            `_initialize`; `GammaIndicatorNoise`
6    m⁻ and P⁻; then μ, U and C                       `predict` and `observe`, in `_gaussian`
8    While not converged                              `_iterate`, in `iteration.py`
9    R(Î); K = C (U + R(Î))⁻¹; m⁺ and P⁺              `_isolate`; `condition`, in `kalman.py`
     W = E[(y − h(x))(y − h(x))ᵀ] under N(m⁺, P⁺)     `measure_scatter`, in `scatter.py`
11   Îⁱ = 1 if Hⁱ ≥ Gⁱ, else (α − 1) / βⁱ, for each i `_update_indicators`
10   b̂ = (M a + A − 1) / (B + Σ outliers' Îⁱ)         `_update_b`
==== ================================================ ==========================================

Line 10 comes after line 11 here. That is the same sequence, since with no outliers yet the first b̂
is the prior's mode, (A − 1) / B, from which a step starts.

In the code Îⁱ is `weights[i]`, b̂ is the `rate`, and Wⁱⁱ / Rⁱⁱ is `ratios[i]`, so that
βⁱ = b̂ + ratios[i] / 2. What holds a, A and B is the noise model's: `models/_indicators.py`.
"""

import math
from statistics import NormalDist
from typing import Any

import attrs
import numpy as np

from ssm.core.algebra.linalg import copy
from ssm.core.jit.indicators import Assessment, bind_noise, checked_rate, new_assessment
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.core.noise import IndicatorNoise
from ssm.core.support.checks import Array, as_vector, one_each, within
from ssm.models import BinaryIndicatorNoise, GammaIndicatorNoise

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import Decisions
from .base import BoundUpdate
from .conditionals import (
    SharedNoise,
    Tableaus,
    admit_all,
    admit_none,
    compare,
    conditional,
    new_shared_noise,
    new_tableaus,
    set_inlier,
    take_in,
)
from .iteration import LATENT_COST, IteratedUpdate, Weigher, Weighing, isolating
from .standard import fails_gate

RATE, INLIER_PROBABILITY, INFORMATION, CHANNELS_SEEN = range(4)
"""The places in `memory`; the first two are also those in `learned`."""


class _EM(Struct):
    assessment: Assessment
    evidence: Hook
    weight: Hook
    learn: Hook
    log_odds: Matrix
    tableaus: Tableaus
    gate: float
    forgetting: float
    mean_log_odds: float
    learned_odds: float = 0.0
    scores: Matrix


@kernel
def _assess(em: _EM, rate: float) -> None:
    """Ask the noise model for (α − 1) / βⁱ, and for the evidence ln(Γ(α) b̂ᵃ / Γ(a) (βⁱ)^α)."""
    em.assessment.rate = rate
    call(em.weight, em.assessment)
    call(em.evidence, em.assessment)


@Entry
def _initialize(em: _EM, weighing: Weighing) -> None:
    """Line 3. Beyond the paper, b̂ and θ may be remembered, and a gate may pick outliers."""
    observation, decisions, memory = weighing.observation, weighing.decisions, weighing.memory
    decisions.learned[RATE] = memory.kept[RATE]
    decisions.learned[INLIER_PROBABILITY] = memory.kept[INLIER_PROBABILITY]
    if em.gate < math.inf:
        joint, count = observation.joint, observation.channels.cols
        for i in range(count):
            em.assessment.ratios[i] = (
                joint.residual[i] ** 2 + joint.cov[i, i]
            ) / observation.noise[i, i]
        em.assessment.ratios.cols = count
        _assess(em, decisions.learned[RATE])
        for i in range(count):
            if fails_gate(observation, i, em.gate):
                decisions.outliers[i], decisions.weights[i] = 1.0, em.assessment.weight[i]


@kernel
def _exceeds_log(value: float, x: float) -> bool:
    """Whether value ≥ ln x. Mostly 1 − 1/x ≤ ln x ≤ x − 1 settles it."""
    return value >= x - 1.0 or (value * x >= x - 1.0 and value >= math.log(x))


@kernel
def _begin_sweep(em: _EM, weighing: Weighing) -> None:
    theta, assessment = weighing.decisions.learned[INLIER_PROBABILITY], em.assessment
    copy(weighing.scatter.ratios, assessment.ratios)
    _assess(em, weighing.decisions.learned[RATE])
    em.learned_odds = math.log(theta / (1.0 - theta)) - em.mean_log_odds if em.forgetting else 0.0


@kernel
def _update_indicator(em: _EM, weighing: Weighing, i: int, q: float, s: float) -> bool:
    """Îⁱ = 1 if Hⁱ ≥ Gⁱ, and otherwise (α − 1) / βⁱ. Returns whether it is 1.

    Given the other inliers, channel i's noise has variance s, and q is its scatter over s. The
    determinants and traces over the other channels are common to Hⁱ and Gⁱ, which leaves

        ln Hⁱ = ln θ − q/2 − ln(s / Rⁱⁱ)/2        ln Gⁱ = ln(1 − θ) + the evidence
    """
    observation, decisions, assessment = weighing.observation, weighing.decisions, em.assessment
    odds = em.log_odds[observation.channels[i]] + em.learned_odds
    inlier = _exceeds_log(2.0 * (odds - assessment.evidence[i]) - q, s / observation.noise[i, i])
    decisions.outliers[i] = not inlier
    decisions.weights[i] = 1.0 if inlier else assessment.weight[i]
    return inlier


@kernel
def _update_b(em: _EM, decisions: Decisions) -> None:
    """Line 10: the noise model gets the Îⁱ of the M outliers, and returns b̂."""
    assessment, count = em.assessment, 0
    if not em.forgetting:
        for i in range(assessment.ratios.cols):
            assessment.outlier_weights[count] = decisions.weights[i]
            count += decisions.outliers[i] > 0.0
        assessment.outlier_weights.cols = count
        call(em.learn, assessment)
        decisions.learned[RATE] = assessment.rate


@Entry
def _update_indicators(em: _EM, weighing: Weighing) -> None:
    """Line 11: decide the channels in order, each seeing the latest decisions. Then line 10."""
    decisions, tableaus, count = weighing.decisions, em.tableaus, weighing.observation.channels.cols
    if decisions.iterations <= 1:
        admit_all(tableaus, weighing.observation)
        for i in range(count):
            set_inlier(tableaus, 0, i, decisions.outliers[i] == 0.0)
    _begin_sweep(em, weighing)
    for i in range(count):
        q, s = conditional(tableaus, 0, i, weighing.scatter)
        set_inlier(tableaus, 0, i, _update_indicator(em, weighing, i, q, s))
    _update_b(em, decisions)


class _SplitSweep(Struct):
    em: _EM
    noise: SharedNoise
    whole: Hook


@Entry
def _update_indicators_low_rank(sweep: _SplitSweep, weighing: Weighing) -> None:
    """The same for an R in parts. Leaving an inlier out stretches its gap by d / (d − h)."""
    em, noise, parts, scatter = sweep.em, sweep.noise, weighing.observation.parts, weighing.scatter
    if not weighing.observation.is_split:
        call(sweep.whole, weighing)
        return
    admit_none(noise, parts, scatter)
    for i in range(parts.own.cols):
        if weighing.decisions.outliers[i] == 0.0:
            take_in(noise, 1.0 / (parts.own[i] + compare(noise, parts, i, scatter)[1]))
    _begin_sweep(em, weighing)
    for i in range(parts.own.cols):
        (square, h), d = compare(noise, parts, i, scatter), parts.own[i]
        inside = weighing.decisions.outliers[i] == 0.0
        precision = 1.0 / (d - h if inside else d + h)
        s = d * precision * d if inside else d + h
        if _update_indicator(em, weighing, i, square * precision, s) != inside:
            take_in(noise, -precision if inside else precision)
    _update_b(em, weighing.decisions)


@Entry
def _carry_over(em: _EM, weighing: Weighing) -> None:
    """Not in the paper. θ is the running share of inliers, and b takes a scoring step.

    With gᵢ = ∂ evidenceᵢ / ∂ ln b: J ← f J + Σ gᵢ², and ln b ← ln b + Σ gᵢ / (1 + J).
    """
    decisions = weighing.decisions
    assessment, sums, count = (
        em.assessment,
        weighing.memory.next,
        weighing.observation.channels.cols,
    )
    copy(assessment.evidence, em.scores)
    assessment.rate = sums[RATE] * math.exp(1e-4)
    call(em.evidence, assessment)
    score, information, inliers = 0.0, em.forgetting * sums[INFORMATION], 0.0
    for i in range(count):
        slope = decisions.outliers[i] * (assessment.evidence[i] - em.scores[i]) / 1e-4
        score, information = score + slope, information + slope**2
        inliers += 1.0 - decisions.outliers[i]
    sums[RATE] = min(max(sums[RATE] * math.exp(score / (1.0 + information)), 1e-12), 1e12)
    sums[INFORMATION] = information
    sums[CHANNELS_SEEN] = em.forgetting * sums[CHANNELS_SEEN] + count
    theta = sums[INLIER_PROBABILITY]
    theta += (inliers - count * theta) / sums[CHANNELS_SEEN]
    sums[INLIER_PROBABILITY] = min(max(theta, 0.05), 0.99)


def _check_noise(update: Any, field: Any, noise: Any) -> None:
    if not isinstance(noise, IndicatorNoise):
        raise TypeError(
            f"noise must be an IndicatorNoise, since {type(update).__name__} needs each channel's "
            f"evidence and weight, but is {noise!r}; a FaultNoise goes with MixtureUpdate"
        )


@attrs.frozen(slots=False, kw_only=True)
class _ExpectationMaximization(IteratedUpdate):
    noise: IndicatorNoise = attrs.field(validator=_check_noise)
    forgetting: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(within(0, 1, ends="(]"))
    )
    gate: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(within(0, 1))
    )

    def __attrs_post_init__(self) -> None:
        if self.forgetting and self.max_iterations < 2:
            raise ValueError(
                "forgetting learns from the sweep, so max_iterations must be 2 or more"
            )

    def _inlier_probabilities(self, channels: int) -> Array:
        theta = as_vector(self.noise.inlier_probability, "inlier_probability")
        if not ((theta > 0) & (theta <= 1)).all():
            raise ValueError(f"inlier_probability must lie in (0, 1], not be {theta}")
        return one_each(theta, channels, "inlier_probability", "channel")

    @property
    def _latent_cost(self) -> float | None:
        return LATENT_COST

    def _check_sensor(self, channels: int, sources: int) -> None:
        self._inlier_probabilities(channels)

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        theta = self._inlier_probabilities(len(context.covariance))
        with np.errstate(divide="ignore"):
            log_odds = np.log(theta) - np.log1p(-theta)
        mean_theta = float(min(theta.mean(), 0.99 if self.forgetting else 1.0))
        assessment = new_assessment(context.width)
        em = _EM(
            assessment=assessment,
            evidence=bind_noise(self.noise, "evidence", assessment),
            weight=bind_noise(self.noise, "weight", assessment),
            learn=bind_noise(self.noise, "learn", assessment),
            log_odds=Matrix.of(log_odds),
            tableaus=new_tableaus(1, context.width),
            gate=NormalDist().inv_cdf(0.5 + self.gate / 2) ** 2 if self.gate else math.inf,
            forgetting=self.forgetting or 0.0,
            mean_log_odds=math.log(mean_theta / (1 - mean_theta)) if self.forgetting else 0.0,
            scores=Matrix(1, context.width),
        )
        sweep = Hook.to(_update_indicators, em)
        if context.latents:
            rank = len(context.step.observation.parts.shared.array)
            noise = new_shared_noise(rank, len(context.projection.spread.array) + 1)
            sweep = Hook.to(
                _update_indicators_low_rank, _SplitSweep(em=em, noise=noise, whole=sweep)
            )
        weigher = Weigher(
            assemble=isolating(context.width),
            start=Hook.to(_initialize, em),
            reweigh=sweep,
            finish=Hook.to(_carry_over, em) if self.forgetting else None,
        )
        rate = checked_rate(self.noise, "start")
        return self._iterate(weigher, context)._replace(
            learned={"rate": rate, "inlier_probability": mean_theta},
            # The starting θ counts as ten channels seen.
            memory=np.array([[rate, mean_theta, 0.0, 10.0]]),
        )


@attrs.frozen(slots=False, kw_only=True)
class EMORF2(_ExpectationMaximization):
    """EMORF-II (Majal, Chughtai and Tahir, 2025), for correlated noise. The defaults are theirs.

    It alternates a Kalman update with a sweep that makes each channel an inlier, or an outlier
    with a weight that falls with its size. It learns "rate" and "inlier_probability".

    Parameters
    ----------
    noise : IndicatorNoise
        Supplies the outliers' evidence and weights, and the rate's update.
    forgetting : float, optional
        Carry the rate and θ from step to step, and discount the past by this factor (say 0.99).
        The noise model's `learn` is then not used. By default every step starts afresh.
    gate : float, optional
        Start from the channels that fail an innovation test of this probability (say 0.9973),
        and not from all inliers.
    stop : {"sigma", "relative"}
        Stop when no component of the mean moves by more than `tolerance` (0.01) of its standard
        deviation, or by the paper's ‖Δm‖ ≤ `tolerance` (1e-4) · ‖m‖, which depends on the origin.
    tolerance : float, optional
    max_iterations : int
        A step that reaches this is reported as not converged.
    """

    noise: IndicatorNoise = attrs.field(factory=GammaIndicatorNoise, validator=_check_noise)


@attrs.frozen(slots=False, kw_only=True)
class EMORF(_ExpectationMaximization):
    """EMORF (Chughtai, Tahir and Uppal, 2024): `EMORF2` with `BinaryIndicatorNoise` by default."""

    noise: IndicatorNoise = attrs.field(factory=BinaryIndicatorNoise, validator=_check_noise)
