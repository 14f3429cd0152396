"""The beam's hypotheses as separate posteriors, for a filter that carries several."""

from ssm.core.algebra.linalg import add_gram, multiply, subtract_product
from ssm.core.algebra.space import plus, recentre
from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, kernel, load, store

from ..._gaussian.decisions import UpdateStep
from ..._gaussian.kalman import condition_cov
from ..._gaussian.mixture import GaussianMixture, absorb, extend, put
from .step import FaultMixture

MOST_OFFERS = 16
LIGHT = 1e-3
"""Hypotheses lighter than this, and those beyond the most, are offered as one."""


class _Offering(Struct):
    mixture: FaultMixture
    step: UpdateStep
    widest: Matrix
    """P⁺ with every source faulty."""
    narrowings: Matrix
    """uᵀ B for each node."""
    errors: Matrix
    shift: Matrix
    mean: Matrix
    cov: Matrix
    one: GaussianMixture


def bind_offers(correct: Hook, step: UpdateStep, one: GaussianMixture) -> Hook | None:
    """Return a hook to call after `correct`, if that is the beam's. `one` is scratch."""
    if not isinstance(mixture := correct.settings, FaultMixture):
        return None
    size, (nodes, sources) = len(step.posterior.mean.vector), mixture.beam.updates.array.shape
    offering = _Offering(
        mixture=mixture,
        step=step,
        widest=Matrix(size, size),
        narrowings=Matrix(nodes, size),
        errors=Matrix(1, sources),
        shift=Matrix(1, size),
        mean=Matrix(1, size),
        cov=Matrix(size, size),
        one=one,
    )
    return Hook.to(_offer, offering)


@kernel
def _prepare(offering: _Offering) -> None:
    """With B = (G D)ᵀ, all sources faulty leave P⁻ − G Cᵀ + Bᵀ Σ B."""
    mixture, observation = offering.mixture, offering.step.observation
    beam, effects = mixture.beam, mixture.state_effects
    condition_cov(observation.joint, observation.noise, mixture.gain, offering.widest)
    multiply(beam.cov, effects, offering.narrowings)
    add_gram(offering.widest, effects, offering.narrowings, offering.widest)
    beam.updates.rows = beam.nodes
    multiply(beam.updates, effects, offering.narrowings)


@kernel
def _condition_on(offering: _Offering, h: int) -> None:
    """m = m⁺ ⊞ Bᵀ (E o − ôₕ), and P loses Bᵀ u uᵀ B for each source that h calls clean."""
    mixture, joint, cov = offering.mixture, offering.step.observation.joint, offering.cov
    beam, narrowings, errors = mixture.beam, offering.narrowings, offering.errors
    for j in range(0, beam.cov.cols, LANES):
        own = load(beam.faulty, h, j) * load(beam.means, beam.members[h], j)
        store(errors, 0, j, own - load(mixture.faults.means, 0, j))
    subtract_product(mixture.shift, errors, mixture.state_effects, offering.shift)
    plus(joint.space, joint.mean, offering.shift, offering.mean)
    for j in range(0, cov.cols, LANES):
        for i in range(cov.rows):
            row, node = load(offering.widest, i, j), beam.members[h]
            while node:
                row -= narrowings[node, i] * load(narrowings, node, j)
                node = beam.links[0, node]
            store(cov, i, j, row)
    for i in range(cov.rows):
        cov[i, i] = max(cov[i, i], 0.0)
    recentre(joint.space, offering.shift, cov)


@Entry
def _offer(offering: _Offering, out: GaussianMixture) -> None:
    """Add posteriors whose weights sum to 1, and whose moments are those of the update's own."""
    beam, first, rest = offering.mixture.beam, out.count, -1
    _prepare(offering)
    for h in range(beam.count):
        weight = beam.weights[h]
        if weight > LIGHT and out.count - first < MOST_OFFERS - 1:
            _condition_on(offering, h)
            put(out, extend(out, weight, 0, 0), offering.mean, offering.cov)
        elif weight > 1e-9:
            _condition_on(offering, h)
            rest = extend(out, 0.0, 0, 0) if rest < 0 else rest
            put(offering.one, 0, offering.mean, offering.cov)
            absorb(out, rest, weight, offering.one, 0)
