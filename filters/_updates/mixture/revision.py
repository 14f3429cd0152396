"""The mixture update with hindsight."""

from ssm.core.algebra.linalg import add, add_gram, fill, weigh_rows
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from ..._conditioning.cavity import Cavity, take_out
from ..._conditioning.kalman import score
from ..._conditioning.observation import Observation
from ..._conditioning.step import Decisions, UpdateStep
from .step import Mixture, list_sources


class Revision(Struct):
    mixture: Mixture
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
