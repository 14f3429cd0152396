"""The mixture update on a factored joint: first the beam's nodes, and then the step.

With every source faulty, a private one adds to its channel's own noise, and a shared one is one
more latent. One regression then gives the state and the faults as functions of the same ξ:
Σ = diag(δ) + GᵀG, so that o = ô + Gᵀξ plus independent errors.

Calling a source clean is a Kalman step on ξ ~ N(0, I). So a node holds only the mean μ and the
covariance C of ξ, and works out a source's mean and variance when the search comes to it.
"""

import math

from ssm.core.algebra.linalg import (
    add,
    column_square,
    copy,
    fill,
    gram,
    log_normalizer,
    multiply,
    transpose,
    whiten,
)
from ssm.core.algebra.space import plus
from ssm.core.binding.sources import MEAN
from ssm.core.native import (
    LANES,
    Entry,
    Hook,
    Indices,
    Matrix,
    Struct,
    call,
    kernel,
    load,
    splat,
    store,
    sum_of,
)

from ..._gaussian.context import UpdateContext
from ..._gaussian.decisions import UpdateStep
from ..._gaussian.observation import Observation
from ..._low_rank.kalman import Latents, assess, fit, gather, new_latents, relate_state
from ..._low_rank.setup import on_whole_matrices
from .beam import Beam, moments_of
from .reach import Reach, list_reach, new_reach
from .step import SLAB_ROUNDS, FaultMixture, reset_slabs, slabs_have_settled


class LatentBeam(Struct):
    """G is `loadings`, and δ `own`.

    A node in the beam has one of the `places` in `states`. Its rows are C, μ, and the last C gⱼ.
    """

    loadings: Matrix
    across: Matrix
    own: Matrix
    states: Matrix
    places: Indices
    held: Indices
    """The last `round` in which each place was needed."""
    round: int = 0
    made: int = 0
    """The number of nodes that have their state."""
    moments: Matrix
    product: Matrix


def new_latent_beam(beam: Beam, latents: int) -> LatentBeam:
    nodes, sources = beam.means.array.shape
    return LatentBeam(
        loadings=Matrix(latents, sources),
        across=Matrix(sources, latents),
        own=Matrix(1, sources),
        states=Matrix(2 * beam.width * (latents + 2), latents),
        places=Indices(1, nodes),
        held=Indices(1, 2 * beam.width),
        moments=Matrix(latents + 1, latents),
        product=Matrix(latents + 1, sources),
    )


@kernel
def start_nodes(latent: LatentBeam) -> None:
    """Once G is set, the first node has μ = 0 and C = I."""
    count = latent.loadings.rows
    fill(latent.across, latent.loadings.cols, count, 0.0)
    transpose(latent.loadings, latent.across, 0)
    fill(latent.states, count + 1, count, 0.0)
    for k in range(count):
        latent.states[k, k] = 1.0
    latent.made = 1


@kernel
def _top(latent: LatentBeam, node: int) -> int:
    return latent.places[node] * (latent.loadings.rows + 2)


@kernel
def _make_node(latent: LatentBeam, beam: Beam, node: int) -> None:
    """With k = C gⱼ: C −= k kᵀ / Σⱼⱼ and μ −= k ôⱼ / Σⱼⱼ, from the node's parent."""
    states, count = latent.states, latent.loadings.rows
    parent, j = beam.links[0, node], beam.links[1, node]
    new, old = _top(latent, node), _top(latent, parent)
    mean, variance = moments_of(beam, parent, j)
    precision, pull = 1.0 / variance, old + count + 1
    for i in range(0, count, LANES):
        gain = precision * load(states, pull, i)
        for k in range(count):
            store(states, new + k, i, load(states, old + k, i) - states[pull, k] * gain)
        store(states, new + count, i, load(states, old + count, i) - mean * gain)


@kernel
def _make_nodes(latent: LatentBeam, beam: Beam) -> None:
    """Give the new nodes the places of those that have left the beam and are no parent."""
    latent.round, place = latent.round + 1, 0
    for h in range(beam.count):
        node = beam.members[h]
        needed = node if node < latent.made else beam.links[0, node]
        latent.held[latent.places[needed]] = latent.round
    for node in range(latent.made, beam.nodes):
        while latent.held[place] == latent.round:
            place += 1
        latent.places[node], place = place, place + 1
        _make_node(latent, beam, node)
    latent.made = beam.nodes


@kernel
def _look_at_one(latent: LatentBeam, beam: Beam, node: int, j: int) -> None:
    """The node's mean of oⱼ is ôⱼ + gⱼ · μ, and its variance δⱼ + gⱼ · C gⱼ."""
    states, across, count = latent.states, latent.across, latent.loadings.rows
    top, shift, variance = _top(latent, node), splat(0.0), splat(0.0)
    for i in range(0, count, LANES):
        pull = splat(0.0)
        for k in range(count):
            pull += across[j, k] * load(states, top + k, i)
        store(states, top + count + 1, i, pull)
        shift += load(across, j, i) * load(states, top + count, i)
        variance += load(across, j, i) * pull
    beam.seen[0, node] = beam.means[0, j] + sum_of(shift)
    beam.seen[1, node] = latent.own[j] + sum_of(variance)


@kernel
def read_moments(latent: LatentBeam, node: int) -> None:
    """Set `moments` to the node's C, above its μ."""
    count = latent.moments.cols = latent.loadings.rows
    for i in range(0, count, LANES):
        for k in range(count + 1):
            store(latent.moments, k, i, load(latent.states, _top(latent, node) + k, i))
    latent.moments.rows = count + 1


@kernel
def _look_at_all(latent: LatentBeam, beam: Beam, node: int) -> None:
    """The same for all sources. It means nothing for those that the node calls clean."""
    loadings, product, count = latent.loadings, latent.product, latent.loadings.rows
    read_moments(latent, node)
    multiply(latent.moments, loadings, product)
    for j in range(0, loadings.cols, LANES):
        variance = load(latent.own, 0, j)
        for k in range(count):
            variance += load(loadings, k, j) * load(product, k, j)
        store(beam.variances, node, j, variance)
        store(beam.means, node, j, load(beam.means, 0, j) + load(product, count, j))


@Entry
def look(latent: LatentBeam, beam: Beam) -> None:
    """Set each hypothesis's mean and variance of the beam's `source`, or of all if that is −1."""
    _make_nodes(latent, beam)
    for h in range(beam.count):
        if beam.source < 0:
            _look_at_all(latent, beam, beam.members[h])
        else:
            _look_at_one(latent, beam, beam.members[h], beam.source)


class _LatentMixture(Struct):
    mixture: FaultMixture
    reach: Reach
    latents: Latents
    beam: LatentBeam
    expand: Hook
    mean: Matrix
    cov: Matrix
    tall: Matrix
    shared_faulty: Matrix


def bind_latents(mixture: FaultMixture, context: UpdateContext) -> None:
    """Give the mixture its hooks for a factored joint. Many shared sources would gain nothing."""
    sources, width = len(mixture.faults.sources.vector), context.width
    reach = new_reach(mixture.all_effects.array, sources, width)
    shared, expand = len(reach.shared.array), on_whole_matrices(Hook.nothing(), context)
    if 2 * shared > width:
        mixture.fit_latents = expand
        return
    count = context.latents + shared
    latent = _LatentMixture(
        mixture=mixture,
        reach=reach,
        latents=new_latents(count, width, context.size),
        beam=new_latent_beam(mixture.beam, count),
        expand=expand,
        mean=Matrix(1, count),
        cov=Matrix(count, count),
        tall=Matrix(count, context.size),
        shared_faulty=Matrix(mixture.beam.width, shared),
    )
    mixture.fit_latents, mixture.settle_latents = (
        Hook.to(_fit_latents, latent),
        Hook.to(_settle_latents, latent),
    )
    mixture.beam.look = Hook.to(look, latent.beam)


@kernel
def _add_faults(latent: _LatentMixture, observation: Observation) -> None:
    """Set the regression of e − D μ, where each source adds noise of its slab's variance v."""
    reach, latents, mixture = latent.reach, latent.latents, latent.mixture
    columns, variances, mean = latents.columns, latents.precisions, mixture.faults.learned[MEAN]
    gather(latents, reach.shared.rows, observation.parts.shared, observation.joint)
    copy(observation.parts.own, variances)
    for j in range(mixture.faults.sources.cols):
        place = reach.places[j]
        if place >= 0:
            variances[place] += reach.sizes[j] ** 2 * mixture.slab[j]
            columns[place, columns.cols - 1] -= mean * reach.sizes[j]
        for i in range(columns.rows if place < 0 else 0):
            columns[i, -1 - place] = math.sqrt(mixture.slab[j]) * reach.shared[-1 - place, i]
            columns[i, columns.cols - 1] -= mean * reach.shared[-1 - place, i]
    for i in range(columns.rows):
        latents.precisions[i] = 1.0 / variances[i]


@kernel
def _private_gain(latent: _LatentMixture, j: int) -> float:
    """c = a v p: the fault that a private source of size a is blamed for, per unit of gap."""
    reach = latent.reach
    return reach.sizes[j] * latent.mixture.slab[j] * latent.latents.precisions[reach.places[j]]


@kernel
def _estimate_faults(latent: _LatentMixture) -> None:
    """ô − μ is c · gap for a private source, and √v û for a shared one."""
    mixture, latents = latent.mixture, latent.latents
    for j in range(mixture.faults.sources.cols):
        place = latent.reach.places[j]
        mixture.beam.means[0, j] = mixture.faults.learned[MEAN] + (
            _private_gain(latent, j) * latents.gaps[place]
            if place >= 0
            else math.sqrt(mixture.slab[j]) * latents.mean[-1 - place, 0]
        )


@kernel
def _load_faults(latent: _LatentMixture, observation: Observation) -> None:
    """gⱼ = −c root⁻ᵀ Xᵢ and δⱼ = v d p for a private source; √v root⁻ᵀ at its latent if shared."""
    latents, slab, loadings = latent.latents, latent.mixture.slab, latent.beam.loadings
    own, cov, count = latent.beam.own, latent.mixture.beam.cov, latent.mixture.faults.sources.cols
    fill(loadings, latents.root.rows, count, 0.0)
    for j in range(count):
        place = latent.reach.places[j]
        if place < 0:
            loadings[-1 - place, j], own[j] = math.sqrt(slab[j]), 0.0
            continue
        gain = _private_gain(latent, j)
        own[j] = slab[j] * observation.parts.own[place] * latents.precisions[place]
        for k in range(loadings.rows):
            loadings[k, j] = -gain * latents.columns[place, k]
    whiten(latents.root, loadings, loadings)
    for j in range(count):
        cov[j, j] = own[j] + column_square(loadings, j)
    cov.rows = cov.cols = count


@Entry
def _fit_latents(latent: _LatentMixture, step: UpdateStep) -> None:
    """Take every source to be faulty. Where that is not precise, leave it to whole matrices."""
    mixture, observation, gain = latent.mixture, step.observation, latent.mixture.gain
    list_reach(latent.reach, mixture.all_effects, observation, mixture.faults.sources)
    call(mixture.expect, mixture.faults)
    reset_slabs(mixture)
    for _ in range(SLAB_ROUNDS):
        copy(mixture.wanted, mixture.slab)
        _add_faults(latent, observation)
        if not fit(latent.latents):
            call(latent.expand, step)
            return
        assess(latent.latents, gain)
        _estimate_faults(latent)
        if slabs_have_settled(mixture):
            break
    _load_faults(latent, observation)
    start_nodes(latent.beam)
    mixture.misfit, mixture.normalizer = gain.nis, log_normalizer(gain.root) + gain.excess
    for j in range(mixture.faults.sources.cols):
        mixture.normalizer += 0.5 * math.log(math.tau / mixture.slab[j])


@kernel
def _average_latents(latent: _LatentMixture) -> None:
    """The mean and covariance of ξ over the hypotheses."""
    beam, moments, count = latent.mixture.beam, latent.beam.moments, latent.latents.root.rows
    mean, cov = latent.mean, latent.cov
    fill(mean, 1, count, 0.0)
    fill(cov, count, count, 0.0)
    for h in range(beam.count):
        read_moments(latent.beam, beam.members[h])
        for k in range(count):
            mean[k] += beam.weights[h] * moments[count, k]
    for h in range(beam.count):
        read_moments(latent.beam, beam.members[h])
        for i in range(0, count, LANES):
            offset = load(moments, count, i) - load(mean, 0, i)
            for k in range(count):
                own = load(moments, k, i) + (moments[count, k] - mean[k]) * offset
                store(cov, k, i, load(cov, k, i) + beam.weights[h] * own)


@kernel
def _count_hits(latent: _LatentMixture) -> None:
    """For each hypothesis and channel, the faulty sources that reach it."""
    mixture, reach, shared_faulty = latent.mixture, latent.reach, latent.shared_faulty
    faulty = mixture.beam.faulty
    shared_faulty.rows = faulty.rows
    for j in range(faulty.cols):
        for h in range(faulty.rows if reach.places[j] < 0 else 0):
            shared_faulty[h, -1 - reach.places[j]] = faulty[h, j]
    multiply(shared_faulty, reach.touches, mixture.hits)
    for j in range(faulty.cols):
        for h in range(faulty.rows if reach.places[j] >= 0 else 0):
            mixture.hits[h, reach.places[j]] += faulty[h, j]


@Entry
def _settle_latents(latent: _LatentMixture, step: UpdateStep) -> None:
    """m⁺ = m ⊞ Gᵀ (y + E ξ) and P⁺ = Gᵀ (Cov ξ) G, with the latents' G."""
    latents, joint, shift = latent.latents, step.observation.joint, latent.mixture.shift
    _average_latents(latent)
    add(latents.pull, 1.0, latent.mean, latents.pull)
    relate_state(latents, joint, shift)
    plus(joint.space, joint.mean, shift, step.posterior.mean)
    multiply(latent.cov, latents.state, latent.tall)
    gram(latents.state, latent.tall, step.posterior.cov)
    _count_hits(latent)
