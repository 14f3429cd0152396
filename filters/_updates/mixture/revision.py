"""The mixture update with hindsight."""

from ssm.core.algebra.linalg import add, add_gram, cholesky, fill, gram, multiply, solve, weigh_rows
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.filters._conditioning.kalman import score
from ssm.filters._conditioning.observation import Observation
from ssm.filters._conditioning.step import Decisions, UpdateStep
from ssm.filters._updates.mixture.step import Mixture, list_sources


class Revision(Struct):
    mixture: Mixture
    mix: Hook
    odds: Matrix
    stretched: Matrix
    explained: Matrix
    pulled: Matrix
    misfit: Matrix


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
    score(revision.mixture.gain, step.posterior)


@Entry
def revisit(revision: Revision, step: UpdateStep) -> None:
    """Take this reading back out of the smoothed state, and mix again from what the others say.

    With V = AᵀA under the smoothed state, N the noise the reading was given, and
    X = (N + Ω − V)⁻¹ V, the others predict it with residual e + Xᵀ e and covariance U + V X.
    """
    joint, explained, pulled = step.observation.joint, revision.explained, revision.pulled
    square, root = revision.mixture.gain.square, revision.mixture.gain.root
    _discount_faults(revision, step.observation, step.decisions)
    gram(joint.slope, joint.slope, explained)
    add(step.decisions.noise, 1.0, joint.rest, square)
    add(square, -0.999, explained, square)
    cholesky(square, root)
    for i in range(root.rows):
        if root[i, i] == 0.0:
            return  # The sensor is too curved here for the subtraction to hold; keep the decision.
    solve(root, explained, pulled)
    add_gram(joint.cov, explained, pulled, joint.cov)
    multiply(joint.residual, pulled, revision.misfit)
    add(joint.residual, 1.0, revision.misfit, joint.residual)
    call(revision.mix, step)
