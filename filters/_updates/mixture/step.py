"""The mixture update's step: y = h(x) + r + D o, averaged over which oⱼ are not zero."""

import math
from typing import Any

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    cholesky,
    copy,
    fill,
    gram,
    log_normalizer,
    multiply,
    scale,
    subtract_product,
    transpose,
    weigh_rows,
    whiten,
)
from ssm.core.algebra.space import plus
from ssm.core.binding.sources import MEAN, STD, Faults
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from ..._gaussian.context import UpdateContext
from ..._gaussian.decisions import Decisions, Posterior, UpdateStep, trust_all
from ..._gaussian.joint import Joint
from ..._gaussian.kalman import Cavity, Gain, score, take_out
from ..._gaussian.observation import Observation
from .beam import (
    Beam,
    add_uncertainty,
    average,
    new_beam,
    search,
    trace_back,
)
from .reach import cut_source

TAIL = 4.0
"""A fault more than this many deviations from the slab's mean gets a slab as wide as itself."""
SLAB_ROUNDS = 4
"""At first such a fault leaks into the other sources' estimates, so it takes a few rounds."""


class FaultMixture(Struct):
    all_effects: Matrix
    """D, with each column in its source's unit."""
    declared: int = 0
    """How many of its columns are the sensor's own. The rest are stray channels."""
    negative_weight: float = 1.0
    condition: Hook
    gain: Gain
    fit_latents: Hook
    settle_latents: Hook
    """`_fit` and `_settle` for a factored joint. The first may make it whole instead."""
    misfit: float = 0.0
    normalizer: float = 0.0
    """With every source faulty: the least sum of squares, and ½ ln |2π S₀| |2π Σ⁻¹|."""
    version: int = -1
    effects: Matrix
    effects_across: Matrix
    touches: Matrix
    """Over the channels and sources in use: D, Dᵀ, and which channels each source reaches."""
    faults: Faults
    expect: Hook
    learn: Hook
    beam: Beam
    whitened: Matrix
    information: Matrix
    precision: Matrix
    root: Matrix
    inverse_root: Matrix
    pull: Matrix
    slab: Matrix
    wanted: Matrix
    baseline: Matrix
    prior_misfits: Matrix
    state_effects: Matrix
    shift: Matrix
    hits: Matrix


def new_mixture(
    effects: Array, hooks: tuple[Hook, Hook], hypotheses: int, context: UpdateContext
) -> FaultMixture:
    """Allocate for the most sources that one reading can involve, and one spare to list them."""
    width, size = context.width, context.size
    sources = min(effects.shape[1], width * int(np.count_nonzero(effects, axis=1).max()) + 1)

    def each(rows: int, *names: str) -> dict[str, Any]:
        return {name: Matrix(rows, sources + 1) for name in names}

    faults = Faults(
        sources=Indices(1, sources),
        memory=context.step.memory.kept,
        next_memory=context.step.memory.next,
        learned=context.step.decisions.learned,
        **each(1, "rates", "prior_chances", "chances", "means", "squares"),
    )
    return FaultMixture(
        all_effects=Matrix.of(effects),
        condition=context.condition,
        gain=context.gain,
        fit_latents=Hook.nothing(),
        settle_latents=Hook.nothing(),
        effects_across=Matrix(sources, width),
        touches=Matrix(sources, width),
        faults=faults,
        expect=hooks[0],
        learn=hooks[1],
        beam=new_beam(hypotheses, sources, size),
        state_effects=Matrix(sources, size),
        shift=Matrix(1, size),
        hits=Matrix(hypotheses, width),
        **each(width, "effects", "whitened"),
        **each(sources + 1, "information", "precision", "root", "inverse_root"),
        **each(1, "pull", "slab", "wanted", "baseline", "prior_misfits"),
    )


@kernel
def list_sources(mixture: FaultMixture, observation: Observation) -> None:
    """Cut D down to the channels in use and the sources that reach them."""
    if mixture.version == observation.version:
        return
    full, channels, count = mixture.all_effects, observation.channels.cols, 0
    for j in range(full.cols):
        mixture.faults.sources[count] = j
        count += cut_source(full, j, observation, count, mixture.effects_across, mixture.touches)
    mixture.effects_across.cols = mixture.touches.cols = channels
    mixture.effects_across.rows = mixture.touches.rows = count
    transpose(mixture.effects_across, mixture.effects, 0)
    mixture.faults.sources.cols, mixture.version = count, observation.version


@kernel
def _regress(mixture: FaultMixture, residual: Matrix) -> None:
    """[D e]ᵀ S₀⁻¹ [D e], with S₀ = U + R."""
    effects, count = mixture.effects, mixture.effects.cols
    for i in range(effects.rows):
        effects[i, count] = residual[i]
    effects.cols = count + 1
    whiten(mixture.gain.root, effects, mixture.whitened)
    effects.cols = count
    gram(mixture.whitened, mixture.whitened, mixture.information)


@kernel
def _all_faulty(mixture: FaultMixture) -> None:
    """Σ = (Dᵀ S₀⁻¹ D + diag(1 / v))⁻¹ and ô = Σ (Dᵀ S₀⁻¹ e + μ / v)."""
    count, precision, inverse = mixture.effects.cols, mixture.precision, mixture.inverse_root
    copy(mixture.information, precision)
    precision.rows = precision.cols = mixture.pull.cols = count
    fill(inverse, count, count, 0.0)
    for j in range(count):
        precision[j, j] += 1.0 / mixture.slab[j]
        mixture.pull[j] = precision[count, j] + mixture.faults.learned[MEAN] / mixture.slab[j]
        inverse[j, j] = 1.0
    cholesky(precision, mixture.root)
    whiten(mixture.root, inverse, inverse)
    gram(inverse, inverse, mixture.beam.cov)
    multiply(mixture.pull, mixture.beam.cov, mixture.beam.means)


@kernel
def reset_slabs(mixture: FaultMixture) -> None:
    fill(mixture.wanted, 1, mixture.faults.sources.cols, mixture.faults.learned[STD] ** 2)


@kernel
def slabs_have_settled(mixture: FaultMixture) -> bool:
    """Want a wider slab for any source far out in its tail, which would drag the state."""
    learned, settled = mixture.faults.learned, True
    variance = learned[STD] ** 2
    for j in range(mixture.faults.sources.cols):
        square = (mixture.beam.means[0, j] - learned[MEAN]) ** 2
        mixture.wanted[j] = square if square > TAIL**2 * variance else variance
        settled &= 0.5 < mixture.wanted[j] / mixture.slab[j] < 2.0
    return settled


@kernel
def _misfit(mixture: FaultMixture) -> float:
    """(e − D ô)ᵀ S₀⁻¹ (e − D ô) + Σ (ô − μ)² / v: squares, so that a huge fault cancels nothing."""
    whitened, means, count, total = mixture.whitened, mixture.beam.means, mixture.effects.cols, 0.0
    for i in range(whitened.rows):
        gap = whitened[i, count]
        for j in range(count):
            gap -= whitened[i, j] * means[0, j]
        total += gap * gap
    for j in range(count):
        total += (means[0, j] - mixture.faults.learned[MEAN]) ** 2 / mixture.slab[j]
    return total


@kernel
def _sign_weight(mixture: FaultMixture, mean: float, variance: float) -> float:
    """E g(o) for o ~ N(mean, variance), where g is 1 above zero and `negative_weight` below."""
    below = 0.5 * math.erfc(mean / math.sqrt(2.0 * max(variance, 1e-300)))
    return 1.0 - (1.0 - mixture.negative_weight) * below


@kernel
def _weigh_signs(mixture: FaultMixture) -> float:
    """Make each slab g(o) N(o; μ, v) / E g, one source at a time. Returns the likelihood's gain.

    Only the weights of the hypotheses change, not their means.
    """
    beam, total = mixture.beam, 0.0
    for j in range(mixture.faults.sources.cols):
        if mixture.faults.sources[j] < mixture.declared:
            usual = _sign_weight(mixture, mixture.faults.learned[MEAN], mixture.slab[j])
            for h in range(beam.count):
                if beam.faulty[h, j] > 0.0:
                    node = beam.members[h]
                    own = _sign_weight(mixture, beam.means[node, j], beam.variances[node, j])
                    beam.weights[h] *= own / usual
    for h in range(beam.count):
        total += beam.weights[h]
    scale(beam.weights, 1.0 / total, beam.weights)
    trace_back(beam)
    return math.log(total)


@kernel
def _weigh_hypotheses(mixture: FaultMixture, posterior: Posterior) -> None:
    """Search the hypotheses, and sum their weights into the likelihood of the reading."""
    faults, beam, count = mixture.faults, mixture.beam, mixture.faults.sources.cols
    misfit, log_prior = mixture.misfit, 0.5 * count * math.log(math.tau)
    for j in range(count):
        chance, slab = faults.prior_chances[j], mixture.slab[j]
        mixture.prior_misfits[j] = faults.learned[MEAN] ** 2 / slab
        log_faulty = math.log(chance / math.sqrt(slab))
        mixture.baseline[j] = math.log(1.0 - chance) - log_faulty + 0.5 * mixture.prior_misfits[j]
        log_prior += log_faulty
    total = search(beam, mixture.baseline, mixture.prior_misfits)
    posterior.log_likelihood = log_prior - 0.5 * misfit - mixture.normalizer + total
    trace_back(beam)
    if mixture.negative_weight < 1.0:
        posterior.log_likelihood += _weigh_signs(mixture)
    posterior.nis = max(misfit + average(beam, faults.means, faults.squares), 0.0)


@kernel
def _report(mixture: FaultMixture, decisions: Decisions) -> None:
    """A source's fault probability, and a channel's chance that any of its sources is at fault."""
    faults, beam, blame, declared = mixture.faults, mixture.beam, 0.0, 0
    multiply(beam.weights, beam.faulty, faults.chances)
    fill(decisions.faults, 1, decisions.faults.cols, 0.0)
    for j in range(faults.sources.cols):
        faults.chances[j] = min(faults.chances[j], 1.0)
        blame += faults.chances[j]
        declared += faults.sources[j] < mixture.declared
        decisions.faults[faults.sources[j]] = faults.chances[j]
        decisions.faults[faults.sources[j] + mixture.all_effects.cols] = faults.squares[j]
    for i in range(decisions.outliers.cols):
        chance = 0.0
        for h in range(beam.count):
            chance += beam.weights[h] * min(mixture.hits[h, i], 1.0)
        decisions.outliers[i], decisions.weights[i] = min(chance, 1.0), max(1.0 - chance, 0.0)
    decisions.explained = 2.0 * blame < declared


@kernel
def _fit(mixture: FaultMixture, step: UpdateStep) -> None:
    """Take every source to be faulty."""
    call(mixture.condition, step)
    list_sources(mixture, step.observation)
    call(mixture.expect, mixture.faults)
    _regress(mixture, step.observation.joint.residual)
    reset_slabs(mixture)
    for _ in range(SLAB_ROUNDS):
        copy(mixture.wanted, mixture.slab)
        _all_faulty(mixture)
        if slabs_have_settled(mixture):
            break
    mixture.misfit = _misfit(mixture)
    mixture.normalizer = log_normalizer(mixture.gain.root) + log_normalizer(mixture.root)


@kernel
def _settle(mixture: FaultMixture, joint: Joint, posterior: Posterior) -> None:
    """m⁺ = m⁻ ⊞ G (e − D E o) and P⁺ = P⁻ − G Cᵀ + G D (Cov o) Dᵀ Gᵀ, with G = C S₀⁻¹."""
    means = mixture.faults.means
    gram(mixture.effects, mixture.gain.transposed, mixture.state_effects)
    multiply(joint.residual, mixture.gain.transposed, mixture.shift)
    subtract_product(mixture.shift, means, mixture.state_effects, mixture.shift)
    plus(joint.space, joint.mean, mixture.shift, posterior.mean)
    add_uncertainty(mixture.beam, means, mixture.state_effects, posterior.cov)
    multiply(mixture.beam.faulty, mixture.touches, mixture.hits)


@Entry
def mix(mixture: FaultMixture, step: UpdateStep) -> None:
    """Fit with every source faulty, search for the clean ones, average, and learn."""
    joint, decisions = step.observation.joint, step.decisions
    trust_all(step.observation, decisions)
    decisions.outliers.cols = step.observation.channels.cols
    decisions.iterations, decisions.converged = 1, True
    if joint.is_factored:
        call(mixture.fit_latents, step)
    mixture.beam.is_factored = joint.is_factored
    if not joint.is_factored:
        _fit(mixture, step)
    _weigh_hypotheses(mixture, step.posterior)
    if joint.is_factored:
        call(mixture.settle_latents, step)
    else:
        _settle(mixture, joint, step.posterior)
    _report(mixture, decisions)
    call(mixture.learn, mixture.faults)


class Revision(Struct):
    mixture: FaultMixture
    mix: Hook
    odds: Matrix
    stretched: Matrix
    cavity: Cavity


@kernel
def _discount_faults(revision: Revision, observation: Observation, decisions: Decisions) -> None:
    """R + D diag(v) Dᵀ, with vⱼ the larger of pⱼ / (1 − pⱼ) and E oⱼ².

    The first leaves a source the share 1 − p of its precision. The second drops both of two
    sources when one of them is far out and it is unclear which.
    """
    mixture = revision.mixture
    list_sources(mixture, observation)
    for j in range(mixture.faults.sources.cols):
        source = mixture.faults.sources[j]
        chance, square = (
            decisions.faults[source],
            decisions.faults[source + mixture.all_effects.cols],
        )
        revision.odds[j] = max(square, chance / max(1.0 - chance, 1e-6))
    weigh_rows(revision.odds, mixture.effects_across, revision.stretched)
    add_gram(observation.noise, mixture.effects_across, revision.stretched, decisions.noise)
    fill(decisions.weights, 1, observation.channels.cols, 1.0)


@Entry
def replay(revision: Revision, step: UpdateStep) -> None:
    _discount_faults(revision, step.observation, step.decisions)
    call(revision.mixture.condition, step)
    score(revision.mixture.gain, step)


@Entry
def revisit(revision: Revision, step: UpdateStep) -> None:
    """Take this reading back out of the smoothed state, and mix again from what the others say."""
    joint = step.observation.joint
    _discount_faults(revision, step.observation, step.decisions)
    if take_out(revision.cavity, step.decisions.noise, joint):
        add(joint.residual, 1.0, revision.cavity.shift, joint.residual)
        call(revision.mix, step)
