"""The mixture update with hindsight."""

from ssm.core.algebra.linalg import add, add_gram, cholesky, fill, gram, multiply, solve, weigh_rows
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.filters._conditioning.work import Work, score
from ssm.filters._updates.mixture.step import Mixture, list_sources


class Revision(Struct):
    mixture: Mixture
    mix: Hook
    odds: Matrix
    stretched: Matrix
    explained: Matrix
    pulled: Matrix


@kernel
def _discount_faults(revision: Revision, work: Work) -> None:
    """R + D diag(v) Dᵀ, with vⱼ the larger of pⱼ / (1 − pⱼ) and E oⱼ².

    The first leaves a source the share 1 − p of its precision. The second drops both of two
    sources when one of them is far out and it is unclear which.
    """
    mixture = revision.mixture
    list_sources(mixture, work)
    for j in range(mixture.faults.sources.cols):
        source = mixture.faults.sources[j]
        chance, square = work.faults[source], work.faults[source + mixture.all_effects.cols]
        revision.odds[j] = max(square, chance / max(1.0 - chance, 1e-6))
    weigh_rows(revision.odds, mixture.effects_across, revision.stretched)
    add_gram(work.noise, mixture.effects_across, revision.stretched, work.effective)
    fill(work.weights, 1, work.channels.cols, 1.0)


@Entry
def replay(revision: Revision, work: Work) -> None:
    _discount_faults(revision, work)
    call(work.condition, work)
    score(work)


@Entry
def revisit(revision: Revision, work: Work) -> None:
    """Take this reading back out of the smoothed state, and mix again from what the others say.

    With V = AᵀA under the smoothed state, N the noise the reading was given, and
    X = (N + Ω − V)⁻¹ V, the others predict it with residual e + Xᵀ e and covariance U + V X.
    """
    joint, explained, pulled = work.joint, revision.explained, revision.pulled
    _discount_faults(revision, work)
    gram(joint.slope, joint.slope, explained)
    add(work.effective, 1.0, joint.rest, joint.square)
    add(joint.square, -0.999, explained, joint.square)
    cholesky(joint.square, joint.factor)
    for i in range(joint.factor.rows):
        if joint.factor[i, i] == 0.0:
            return  # The sensor is too curved here for the subtraction to hold; keep the decision.
    solve(joint.factor, explained, pulled)
    add_gram(joint.cov, explained, pulled, joint.cov)
    multiply(joint.residual, pulled, work.misfit)
    add(joint.residual, 1.0, work.misfit, joint.residual)
    call(revision.mix, work)
