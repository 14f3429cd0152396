"""The variational Bayes filters of Li, Medina, Vilà-Valls and Closas (IEEE TSP, 2021)."""

import math
import numbers
from typing import Any

import attrs
import numpy as np

from ssm.core.algebra.linalg import fill, scale
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support.checks import counted

from .._gaussian.context import UpdateContext
from .base import BoundUpdate
from .conditionals import Tableaus, admit_all, conditional, new_tableaus, set_inlier, sweep
from .iteration import LATENT_COST, IteratedUpdate, Weigher, Weighing

INLIER_COUNT, OUTLIER_COUNT = 0.9, 0.1
"""e₀ and f₀, of the Beta prior on each channel's chance of being an inlier."""


@kernel
def _digamma(x: float) -> float:
    """ψ(x), by ψ(x) = ψ(x + 1) − 1/x and then the asymptotic series."""
    total = 0.0
    while x < 10.0:
        total, x = total - 1.0 / x, x + 1.0
    y = 1.0 / (x * x)
    series = y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))
    return total + math.log(x) - 0.5 / x - series


@kernel
def _log_odds(inlier: float, outlier: float) -> float:
    """ψ(e) − ψ(f), after seeing so much of an inlier and of an outlier."""
    return _digamma(INLIER_COUNT + inlier) - _digamma(OUTLIER_COUNT + outlier)


@Entry
def _drop_independently(settings: Struct, weighing: Weighing) -> None:
    """zᵢ = 1 if ψ(eᵢ) − ψ(fᵢ) > rᵢ / 2, with e = e₀ + z and f = f₀ + 1 − z after the first pass."""
    decisions = weighing.decisions
    first, kept, dropped = _log_odds(0.0, 0.0), _log_odds(1.0, 0.0), _log_odds(0.0, 1.0)
    for i in range(weighing.observation.channels.cols):
        odds = first if decisions.iterations == 1 else kept if decisions.weights[i] else dropped
        decisions.weights[i] = odds > 0.5 * weighing.scatter.ratios[i]
        decisions.outliers[i] = 1.0 - decisions.weights[i]


@attrs.frozen(slots=False, kw_only=True)
class IndependentVBKF(IteratedUpdate):
    """Keeps or drops each channel on its own residual; the survivors keep their correlations.

    The filter of Li, Medina, Vilà-Valls and Closas (2021) as the EMORF-II authors' program has it,
    whose outputs it reproduces. `stop`, `tolerance` and `max_iterations` are as in `EMORF2`.
    """

    @property
    def _latent_cost(self) -> float | None:
        return LATENT_COST

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        return self._iterate(Weigher(reweigh=Hook.to(_drop_independently)), context)


class _Masks(Struct):
    tableaus: Tableaus
    chances: Matrix
    seed: int


@kernel
def _uniform(seed: int, memory: Matrix) -> float:
    """The next number of SplitMix64. Its whole state is a count, which `memory` holds."""
    memory[0] += 1.0
    z = np.uint64(seed) + np.uint64(memory[0]) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@Entry
def _start_masks(masks: _Masks, weighing: Weighing) -> None:
    observation = weighing.observation
    admit_all(masks.tableaus, observation)
    fill(masks.chances, 1, observation.channels.cols, 1.0)


@Entry
def _redraw_masks(masks: _Masks, weighing: Weighing) -> None:
    """logit pᵢ = ψ(eᵢ) − ψ(fᵢ) − mean over masks of (q + ln 2πs) / 2; then redraw channel i."""
    decisions = weighing.decisions
    tableaus, samples = masks.tableaus, masks.tableaus.inliers.rows
    for i in range(weighing.observation.channels.cols):
        odds = _log_odds(masks.chances[i], 1.0 - masks.chances[i])
        for t in range(samples):
            q, s = conditional(tableaus, t, i, weighing.scatter)
            odds -= 0.5 * (q + math.log(math.tau * s)) / samples
        masks.chances[i], kept = 1.0 / (1.0 + math.exp(-odds)), 0
        for t in range(samples):
            inlier = _uniform(masks.seed, weighing.memory.next) < masks.chances[i]
            set_inlier(tableaus, t, i, inlier)
            kept += inlier
        decisions.weights[i], decisions.outliers[i] = kept / samples, 1.0 - masks.chances[i]


@Entry
def _average_masks(masks: _Masks, weighing: Weighing) -> None:
    """Λ is the masks' mean precision; the noise is Λ⁻¹ on the channels that any mask keeps."""
    decisions = weighing.decisions
    cells, inliers, effective = masks.tableaus.cells, masks.tableaus.inliers, decisions.noise
    size = weighing.observation.channels.cols
    fill(effective, size, size, 0.0)
    for t in range(inliers.rows):
        for i in range(size):
            for j in range(size):
                effective[i, j] -= inliers[t, i] * inliers[t, j] * cells[t * size + i, j]
    for i in range(size):
        if decisions.weights[i] > 0.0:
            sweep(effective, 0, i, 1.0)
    scale(effective, -inliers.rows, effective)


def _as_seed(rng: Any) -> int:
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    if not isinstance(rng, numbers.Integral) or not 0 <= int(rng) < 2**63:
        raise ValueError(f"rng must be a seed from 0 to 2**63 - 1, or a Generator, not {rng!r}")
    return int(rng)


@attrs.frozen(slots=False)
class GeneralVBKF(IteratedUpdate, hindsight=False):
    """Averages the precision over sampled masks of inliers, so that correlations count.

    The filter of Li, Medina, Vilà-Valls and Closas (2021), with the equations of the EMORF-II
    authors' program. There a channel that any mask drops is lost for the rest of the step; here
    every sweep weighs it afresh, as the variational update asks, so it may return.

    A dropped channel has density 1, so the decisions depend on the units of the reading.

    Parameters
    ----------
    samples : int
        The number of masks.
    rng : int or numpy.random.Generator
        Fixes a seed at construction; every run and stream starts from that seed.
    stop, tolerance, max_iterations
        As in `EMORF2`.
    """

    samples: int = attrs.field(default=10, validator=counted(1, 1000))
    rng: int = attrs.field(default=0, converter=_as_seed)

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        tableaus = new_tableaus(self.samples, context.width)
        masks = _Masks(tableaus=tableaus, chances=Matrix(1, context.width), seed=self.rng)
        weigher = Weigher(
            assemble=Hook.to(_average_masks, masks),
            start=Hook.to(_start_masks, masks),
            reweigh=Hook.to(_redraw_masks, masks),
        )
        # The masks are not kept, so the smoother has no decisions to replay.
        return self._iterate(weigher, context)._replace(hindsight=None, memory=np.zeros((1, 1)))
