"""The Kalman step as a regression on the latent variables that make channels independent.

e = X u + ε, with u ~ N(0, I) and ε ~ N(0, diag 1/p). The columns of X are any that the caller has
put first, the shared noise, the curvature, and last the slope, whose latents are the state's z.
`expand` is the way back to whole matrices.
"""

import math

from ssm.core.algebra.linalg import (
    back_substitute,
    cholesky,
    combine_rows,
    fill,
    gram,
    transpose,
    weigh_rows,
    whiten,
)
from ssm.core.algebra.space import plus
from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, call, kernel, load, store

from .._gaussian.decisions import UpdateStep
from .._gaussian.joint import Joint, complete
from .._gaussian.kalman import DRAFT, FINISH, WHOLE, Gain
from .._gaussian.observation import Parts

LEAST_PIVOT = 1e-5
"""A pivot with less of its diagonal entry has lost too many digits to be used."""


class Latents(Struct):
    """Given e, u = root⁻¹ (y + ξ) with ξ ~ N(0, I), and the state is m ⊞ Gᵀ (y + ξ).

    [X e] is `columns`, p `precisions`, y `pull` and G `state`. `gaps` is e − X E u.
    """

    columns: Matrix
    precisions: Matrix
    weighted: Matrix
    information: Matrix
    root: Matrix
    pull: Matrix
    state: Matrix
    mean: Matrix
    gaps: Matrix


def new_latents(count: int, width: int, size: int) -> Latents:
    """Allocate for `count` latents, `width` channels and a state of `size`."""
    return Latents(
        columns=Matrix(width, count + 1),
        precisions=Matrix(1, width),
        weighted=Matrix(width, count + 1),
        information=Matrix(count + 1, count + 1),
        root=Matrix(count + 1, count + 1),
        pull=Matrix(1, count),
        state=Matrix(count, size),
        mean=Matrix(count, 1),
        gaps=Matrix(1, width),
    )


@kernel
def gather(latents: Latents, start: int, shared: Matrix, joint: Joint) -> None:
    """Set [X e] from column `start` on."""
    columns = latents.columns
    transpose(shared, columns, start)
    transpose(joint.curvature, columns, columns.cols)
    transpose(joint.slope, columns, columns.cols)
    transpose(joint.residual, columns, columns.cols)


@kernel
def fit(latents: Latents) -> bool:
    """rootᵀ root = I + Xᵀ diag(p) X, and y = root⁻ᵀ Xᵀ diag(p) e. Returns whether it is precise."""
    information, root, count = latents.information, latents.root, latents.columns.cols - 1
    weigh_rows(latents.precisions, latents.columns, latents.weighted)
    gram(latents.columns, latents.weighted, information)
    for k in range(count):
        information[k, k] += 1.0
    cholesky(information, root)
    root.rows = root.cols = latents.pull.cols = count
    precise = True
    for k in range(count):
        latents.pull[k] = root[k, count]
        precise &= root[k, k] ** 2 > LEAST_PIVOT * information[k, k]
    return precise


@kernel
def relate_state(latents: Latents, joint: Joint, shift: Matrix) -> None:
    """G = root⁻ᵀ [0; the prior's root], and shift = Gᵀ y."""
    state, size, count = latents.state, joint.mean.cols, latents.root.rows
    fill(state, count, size, 0.0)
    for j in range(0, size, LANES):
        for i in range(size):
            store(state, count - size + i, j, load(joint.root, i, j))
    whiten(latents.root, state, state)
    combine_rows(latents.pull, state, shift)


@kernel
def assess(latents: Latents, gain: Gain) -> None:
    """With û = E u: eᵀ S⁻¹ e = ‖û‖² + Σ p (e − X û)², and |S| = |root|² / Π p."""
    columns, mean, count = latents.columns, latents.mean, latents.root.rows
    transpose(latents.pull, mean, 0)
    back_substitute(latents.root, mean, mean)
    nis, excess = 0.0, 0.0
    for k in range(count):
        nis, excess = nis + mean[k, 0] ** 2, excess + math.log(latents.root[k, k])
    for i in range(columns.rows):
        gap, precision = columns[i, count], latents.precisions[i]
        for k in range(count):
            gap -= columns[i, k] * mean[k, 0]
        latents.gaps[i], nis = gap, nis + precision * gap * gap
        gain.root[i, i] = 1.0 / math.sqrt(precision) if precision > 0.0 else 0.0
    gain.nis, gain.excess, gain.root.rows = nis, excess, columns.rows


@kernel
def _assemble(parts: Parts, out: Matrix) -> None:
    gram(parts.shared, parts.shared, out)
    for i in range(out.rows):
        out[i, i] += parts.own[i]


@Entry
def expand(then: Hook, step: UpdateStep) -> None:
    """Go on with whole matrices for the rest of this reading, and call a hook that needs them."""
    observation, joint = step.observation, step.observation.joint
    if joint.is_factored:
        joint.is_factored = False
        gram(joint.curvature, joint.curvature, joint.rest)
        complete(joint)
        _assemble(observation.parts, observation.noise)
        _assemble(step.decisions.parts, step.decisions.noise)
    call(then, step)


class Conditioning(Struct):
    latents: Latents
    gain: Gain
    shift: Matrix
    whole: Hook
    """The usual `condition`, after `expand`."""


@Entry
def condition_latents(conditioning: Conditioning, step: UpdateStep) -> None:
    """m⁺ = m ⊞ Gᵀ y and P⁺ = GᵀG, under the decisions' parts and weights. It sets no gain."""
    joint, decisions, posterior = step.observation.joint, step.decisions, step.posterior
    latents, gain = conditioning.latents, conditioning.gain
    if not joint.is_factored:
        call(conditioning.whole, step)
        return
    if gain.stage != FINISH:
        for i in range(joint.residual.cols):
            latents.precisions[i] = 1.0 / decisions.parts.own[i] if decisions.weights[i] else 0.0
        gather(latents, 0, decisions.parts.shared, joint)
        if not fit(latents):
            call(conditioning.whole, step)
            return
        relate_state(latents, joint, conditioning.shift)
        plus(joint.space, joint.mean, conditioning.shift, posterior.mean)
        gram(latents.state, latents.state, posterior.cov)
    if gain.stage != DRAFT:
        assess(latents, gain)
        posterior.nis = gain.nis
    gain.stage = WHOLE
