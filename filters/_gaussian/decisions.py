"""What an update writes, and the job that hands it those together with what it reads."""

import numpy as np

from ssm.core.algebra.linalg import copy, fill
from ssm.core.algebra.space import Space
from ssm.core.native import Matrix, Struct, kernel

from .observation import NO_PARTS, Observation, Parts, new_observation

LEARNED_LIMIT = 8
MEMORY_ROWS = 20
"""The memory has at most so many rows, and as many columns or one for each source."""


class Decisions(Struct):
    """How far each of the observation's channels is trusted, and how that was settled."""

    weights: Matrix
    outliers: Matrix
    noise: Matrix
    parts: Parts
    """What stands in for R when conditioning: the parts if the joint is factored."""
    gain: Matrix
    """Kᵀ, for an update that has not got it from that noise; otherwise it has no rows."""
    faults: Matrix
    """Each source's fault probability, then what the smoother needs to know of its error."""
    learned: Matrix
    iterations: int = 0
    converged: bool = True
    explained: bool = False
    """Set when a few faulty sources account for the reading, which rules out a lock-out."""


class Posterior(Struct):
    """The state given the reading, and how likely the reading was."""

    mean: Matrix
    cov: Matrix
    log_likelihood: float = 0.0
    nis: float = 0.0
    is_marginal: bool = False
    """Set where a user's update has handed on to one with a marginal likelihood."""


class Memory(Struct):
    """What an update carries from step to step. Streams store it, so its layout is fixed.

    An update reads `kept` and edits `next`, a copy, which is kept only if the whole step succeeds.
    """

    kept: Matrix
    next: Matrix


class UpdateStep(Struct):
    """The job of an update's hook. It reads the observation, and writes the other three."""

    observation: Observation
    decisions: Decisions
    posterior: Posterior
    memory: Memory


def new_update_step(states: Space, width: int, sources: int) -> UpdateStep:
    """Allocate for readings of at most `width` channels."""
    size, shape = len(states.kinds.vector), (MEMORY_ROWS, max(sources, MEMORY_ROWS))
    return UpdateStep(
        observation=new_observation(states, width),
        decisions=Decisions(
            weights=Matrix(1, width),
            outliers=Matrix(1, width),
            noise=Matrix(width, width),
            parts=NO_PARTS,
            gain=Matrix(width, size).fill(np.zeros((0, size))),
            faults=Matrix(1, 4 * sources),
            learned=Matrix(1, LEARNED_LIMIT),
        ),
        posterior=Posterior(mean=Matrix(1, size), cov=Matrix(size, size)),
        memory=Memory(kept=Matrix(*shape), next=Matrix(*shape)),
    )


@kernel
def keep_nominal(observation: Observation, decisions: Decisions) -> None:
    """Condition under R itself."""
    if observation.joint.is_factored:
        copy(observation.parts.own, decisions.parts.own)
        copy(observation.parts.shared, decisions.parts.shared)
    else:
        copy(observation.noise, decisions.noise)


@kernel
def trust_all(observation: Observation, decisions: Decisions) -> None:
    """Give every channel its full weight, and the nominal noise."""
    fill(decisions.weights, 1, observation.channels.cols, 1.0)
    keep_nominal(observation, decisions)
