"""One reading under a Gaussian sum: fit the sites, condition on them, and learn."""

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    cholesky,
    copy,
    fill,
    gram,
    subtract_product,
    weigh_rows,
    whiten,
)
from ssm.core.binding.sources import NoiseParts, source_units
from ssm.core.gaussian_sum import GaussianSumNoise, tabulate
from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, call, kernel, load, splat, sum_of
from ssm.core.support.checks import Array

from ..._gaussian.context import UpdateContext
from ..._gaussian.decisions import Decisions, UpdateStep
from ..._gaussian.kalman import Cavity, Gain, new_cavity, score, take_out
from ..._gaussian.observation import Observation
from ..base import BoundUpdate
from .chain import (
    TermChain,
    first_memory,
    learn_terms,
    learned_shares,
    new_chain,
    predict_terms,
)
from .sites import Sites, TermMixture, evidence, fit_sites, new_sites, start_sites
from .sources import Sources, list_sources, new_sources

SITE_COLUMNS = 3
"""After the sources' fault probabilities, a row of results has each site: 1 + source, m and v."""


class Blend(Struct):
    sources: Sources
    chain: TermChain
    terms: TermMixture
    faulty: Matrix
    vague: Matrix
    """Which terms are faults, and which of those may have either sign."""
    sites: Sites
    condition: Hook
    gain: Gain
    cavity: Cavity
    residual: Matrix
    stretched: Matrix
    whitened: Matrix


@kernel
def _apply_sites(blend: Blend, observation: Observation, decisions: Decisions) -> None:
    """The noise becomes R + D V Dᵀ, and the residual e − D m. `residual` keeps e."""
    effects, residual = blend.sources.effects, observation.joint.residual
    weigh_rows(blend.sites.variances, effects, blend.stretched)
    add_gram(observation.noise, effects, blend.stretched, decisions.noise)
    copy(residual, blend.residual)
    subtract_product(residual, blend.sites.means, effects, residual)
    for i in range(residual.cols):
        decisions.weights[i] = observation.noise[i, i] / decisions.noise[i, i]
    decisions.weights.cols = decisions.outliers.cols = residual.cols


@kernel
def _decide(blend: Blend, observation: Observation, decisions: Decisions, memory: Matrix) -> float:
    """Refit the sites from [D e]ᵀ S⁻¹ [D e] under the first, and learn. Returns the evidence."""
    used, effects, whitened = blend.sources.used, blend.sources.effects, blend.whitened
    predict_terms(blend.chain, used, observation.time, memory, blend.terms.priors)
    start_sites(blend.terms, used, blend.chain.lasting, blend.sites)
    _apply_sites(blend, observation, decisions)
    for i in range(effects.cols):
        for j in range(used.cols):
            whitened[i, j] = effects[j, i]
        whitened[i, used.cols] = observation.joint.residual[i]
    whitened.rows, whitened.cols = effects.cols, used.cols + 1
    copy(blend.residual, observation.joint.residual)
    add(observation.joint.cov, 1.0, decisions.noise, blend.gain.square)
    cholesky(blend.gain.square, blend.gain.root)
    whiten(blend.gain.root, whitened, whitened)
    gram(whitened, whitened, blend.sites.information)
    fit_sites(blend.terms, used, blend.chain.declared, blend.sites)
    gained = evidence(blend.terms, used, blend.sites)
    learn_terms(blend.chain, used, blend.terms.chances, memory)
    return gained


@kernel
def _chance_of(marks: Matrix, source: int, chances: Matrix, i: int) -> float:
    """The sum of row i over the source's marked terms."""
    total = splat(0.0)
    for j in range(0, marks.cols, LANES):
        total += load(marks, source, j) * load(chances, i, j)
    return min(sum_of(total), 1.0)


@kernel
def _report(blend: Blend, decisions: Decisions) -> None:
    """Each source's fault probability and site, and each channel's chance that any source lies.

    Delays explain a reading. A lost filter needs the vague terms.
    """
    used, faults, declared = blend.sources.used, decisions.faults, blend.chain.declared
    fill(faults, 1, faults.cols, 0.0)
    fill(decisions.outliers, 1, blend.sources.effects.cols, 0.0)
    vague, heard = 0.0, 0
    for i in range(used.cols):
        source, at = used[i], declared + SITE_COLUMNS * i
        chance = _chance_of(blend.faulty, source, blend.terms.chances, i)
        vague += _chance_of(blend.vague, source, blend.terms.chances, i)
        heard += source < declared
        for j in range(decisions.outliers.cols):
            decisions.outliers[j] += (
                blend.sources.touches[i, j] * chance * (1.0 - decisions.outliers[j])
            )
        faults[at], faults[at + 1] = 1 + source, blend.sites.means[i]
        faults[at + 2] = blend.sites.variances[i]
        if source < declared:
            faults[source] = chance
    decisions.explained = 5.0 * vague < heard


@kernel
def _fault_probability(blend: Blend, memory: Matrix) -> float:
    """The learned share of faults, over the sensor's own sources among those in use."""
    used, shares, total, heard = blend.sources.used, blend.terms.priors, 0.0, 0
    for i in range(used.cols):
        if used[i] < blend.chain.declared:
            passing = learned_shares(blend.chain, memory, used[i], shares, i)
            for term in range(blend.chain.lasting):
                shares[i, term] *= 1.0 - passing
            total, heard = total + _chance_of(blend.faulty, used[i], shares, i), heard + 1
    return total / max(heard, 1)


@kernel
def _condition(blend: Blend, step: UpdateStep) -> None:
    _apply_sites(blend, step.observation, step.decisions)
    call(blend.condition, step)
    copy(blend.residual, step.observation.joint.residual)
    score(blend.gain, step)


@Entry
def blend_terms(blend: Blend, step: UpdateStep) -> None:
    """The Kalman update under the sites. The likelihood is theirs, times each one's evidence."""
    decisions = step.decisions
    list_sources(blend.sources, step.observation)
    gained = _decide(blend, step.observation, decisions, step.memory.next)
    _condition(blend, step)
    step.posterior.log_likelihood += gained
    _report(blend, decisions)
    decisions.learned[0] = _fault_probability(blend, step.memory.next)
    decisions.iterations, decisions.converged = 1, True


@kernel
def _recall_sites(blend: Blend, observation: Observation, faults: Matrix) -> None:
    """Load the sites that a row holds, for the sources that its reading uses now."""
    sources, sites = blend.sources, blend.sites
    list_sources(sources, observation)
    fill(sites.means, 1, sources.used.cols, 0.0)
    fill(sites.variances, 1, sources.used.cols, 0.0)
    for at in range(blend.chain.declared, faults.cols, SITE_COLUMNS):
        i = sources.places[int(faults[at]) - 1] if faults[at] else -1
        if i >= 0:
            sites.means[i], sites.variances[i] = faults[at + 1], faults[at + 2]


@Entry
def replay(blend: Blend, step: UpdateStep) -> None:
    _recall_sites(blend, step.observation, step.decisions.faults)
    _condition(blend, step)


@Entry
def revisit(blend: Blend, step: UpdateStep) -> None:
    """Take this reading out of the smoothed state, and fit its sites to what the others say."""
    observation, decisions, residual = (
        step.observation,
        step.decisions,
        step.observation.joint.residual,
    )
    _recall_sites(blend, observation, decisions.faults)
    _apply_sites(blend, observation, decisions)
    if take_out(blend.cavity, decisions.noise, observation.joint):
        add(blend.residual, 1.0, blend.cavity.shift, residual)
        _decide(blend, observation, decisions, step.memory.next)
        _apply_sites(blend, observation, decisions)
        _report(blend, decisions)


def bind_gaussian_sum(noise: GaussianSumNoise, context: UpdateContext) -> BoundUpdate:
    declared, width = context.sources.shape[1], context.width
    table = tabulate(noise, declared)
    # A stray channel fails only in passing, and one channel alone is on no loop.
    fails = width > 1 and table.shares[:, table.lasting :].any()
    strays = context.strays if fails else context.strays[:0]
    own = np.zeros(len(context.covariance))
    own[strays] = 1.0
    sources = new_sources(context.sources, own, width)
    entries = sources.values.vector.copy()

    def in_units(covariance: Array, parts: NoiseParts | None = None) -> None:
        deviations = np.sqrt(np.diagonal(covariance)[strays])
        units = np.concatenate([source_units(covariance, context.sources, parts), deviations])
        sources.values.fill(entries * units[sources.columns.vector])

    in_units(context.covariance, context.noise_parts)
    most, count = len(sources.effects.array), table.shares.shape[1]
    passing = np.arange(count) >= table.lasting

    def with_strays(rows: np.ndarray) -> np.ndarray:
        return np.vstack([rows, np.tile(rows.max(axis=0) * passing, (len(strays), 1))])

    blend = Blend(
        sources=sources,
        chain=new_chain(table, len(strays), most),
        terms=TermMixture(
            means=Matrix.of(with_strays(table.means)),
            variances=Matrix.of(with_strays(table.stds**2)),
            priors=Matrix(most, count),
            chances=Matrix(most, count),
            precisions=Matrix(1, count),
        ),
        faulty=Matrix.of(with_strays(table.faulty)),
        vague=Matrix.of(with_strays(table.faulty & (table.stds > np.abs(table.means)))),
        sites=new_sites(most),
        condition=context.condition,
        gain=context.gain,
        cavity=new_cavity(width),
        residual=Matrix(1, width),
        stretched=Matrix(most, width),
        whitened=Matrix(width, most + 1),
    )
    return BoundUpdate(
        Hook.to(blend_terms, blend),
        lambda: (Hook.to(revisit, blend), Hook.to(replay, blend)),
        {"fault_probability": float((table.shares * table.faulty).sum(axis=1).mean())},
        first_memory(table),
        fault_columns=declared + SITE_COLUMNS * most,
        retune=in_units,
    )
