"""Which term each source is on: a Markov chain in continuous time, whose shares are learned."""

import math

import numpy as np

from ssm.core.gaussian_sum import TERM_LIMIT, TermTable
from ssm.core.native import (
    LANES,
    Indices,
    Matrix,
    Struct,
    kernel,
    load,
    splat,
    store,
    sum_of,
    where_positive,
)
from ssm.core.support.checks import Array

SEEN, EXPECTED, LAST_TIME, BELIEFS = range(4)
"""The rows of the memory. The first two count, for each term, how often it was seen, and how often
the prior expected it. The rest have a column for each source; beliefs have a row for each term."""
LASTING_WEIGHT, PASSING_WEIGHT = 20.0, 200.0
"""How many lifetimes, and readings, the prior's shares count for: some two of its rarest kind."""
MOST_PASSING = 0.9


class TermChain(Struct):
    """The prior `shares` of each source. Those of its `lasting` terms sum to 1 by themselves.

    Sources from `declared` on are stray channels, which have no past.
    """

    shares: Matrix
    starts: Matrix
    """What each term's two counts start from."""
    declared: int
    lasting: int
    lasts: Matrix
    """1 for each lasting term."""
    lifetime: float
    forgetting: float
    renewals: Matrix
    """For each source in use, the chance that it has drawn anew since it was last read."""


def new_chain(table: TermTable, strays: int, most: int) -> TermChain:
    """Allocate for `most` sources at a time."""
    shares, lasting = table.shares.copy(), table.lasting
    shares[:, :lasting] /= shares[:, :lasting].sum(axis=1, keepdims=True)
    usual = shares.mean(axis=0)
    weights = np.where(np.arange(len(usual)) < lasting, LASTING_WEIGHT, PASSING_WEIGHT)
    stray = np.r_[1.0, np.zeros(lasting - 1), usual[lasting:]]
    return TermChain(
        shares=Matrix.of(np.vstack([shares, np.tile(stray, (strays, 1))])),
        starts=Matrix.of(np.pad(weights * usual, (0, TERM_LIMIT - len(usual))) + 1e-300),
        declared=len(shares),
        lasting=lasting,
        lasts=Matrix.of(np.arange(len(usual)) < lasting),
        lifetime=table.lifetime,
        forgetting=table.forgetting,
        renewals=Matrix(1, most),
    )


def first_memory(table: TermTable) -> Array:
    memory = np.zeros((BELIEFS + table.lasting, max(len(table.shares), TERM_LIMIT)))
    memory[LAST_TIME] = -np.inf
    return memory


@kernel
def learned_shares(chain: TermChain, memory: Matrix, source: int, out: Matrix, row: int) -> float:
    """πₗ ∝ its prior · (start + seen) / (start + expected). Returns the passing terms' sum."""
    lasting = others = splat(0.0)
    for j in range(0, chain.shares.cols, LANES):
        start, lasts = load(chain.starts, 0, j), load(chain.lasts, 0, j)
        factor = (start + load(memory, SEEN, j)) / (start + load(memory, EXPECTED, j))
        share = load(chain.shares, source, j) * factor
        lasting, others = lasting + lasts * share, others + (1.0 - lasts) * share
        store(out, row, j, share)
    passing, most = sum_of(others), MOST_PASSING if chain.forgetting else 1.0
    for j in range(0, chain.shares.cols, LANES):
        totals = where_positive(load(chain.lasts, 0, j), sum_of(lasting), max(passing / most, 1.0))
        store(out, row, j, load(out, row, j) / totals)
    return min(passing, most)


@kernel
def predict_terms(
    chain: TermChain, sources: Indices, time: float, memory: Matrix, priors: Matrix
) -> None:
    """w ← f w + (1 − f) π with f = exp(−dt / lifetime). The passing terms take their share of it.

    The new w goes into the memory. Time that runs backward, as in a new pass, starts afresh.
    """
    for i in range(sources.cols):
        source = sources[i]
        passing = learned_shares(chain, memory, source, priors, i)
        if source < chain.declared:
            dt = time - memory[LAST_TIME, source]
            kept = math.exp(-dt / chain.lifetime) if dt >= 0.0 and chain.lifetime else 0.0
            memory[LAST_TIME, source], chain.renewals[i] = time, 1.0 - kept
            for term in range(chain.lasting):
                priors[i, term] += kept * (memory[BELIEFS + term, source] - priors[i, term])
                memory[BELIEFS + term, source] = priors[i, term]
        for term in range(chain.lasting):
            priors[i, term] *= 1.0 - passing


@kernel
def _count(memory: Matrix, term: int, weight: float, seen: float, expected: float) -> None:
    memory[SEEN, term] += weight * seen
    memory[EXPECTED, term] += weight * expected


@kernel
def learn_terms(chain: TermChain, sources: Indices, chances: Matrix, memory: Matrix) -> None:
    """Online EM. A passing term hides the lasting one, so w ← p + (Σ passing p) w.

    A lasting term counts by the chance of a renewal, since only then was it drawn from π.
    """
    learns, elapsed = chain.forgetting > 0.0, 0.0
    for i in range(sources.cols):
        source, hidden = sources[i], 0.0
        for term in range(chain.lasting, chain.shares.cols):
            hidden += chances[i, term]
            _count(memory, term, learns, chances[i, term], chain.shares[source, term])
        if source < chain.declared:
            elapsed += chain.renewals[i] / sources.cols
            for term in range(chain.lasting):
                belief = chances[i, term] + hidden * memory[BELIEFS + term, source]
                memory[BELIEFS + term, source] = belief
                _count(memory, term, learns * chain.renewals[i], belief, chain.shares[source, term])
    for term in range(chain.shares.cols):
        kept = 1.0 - (1.0 - chain.forgetting) * (elapsed if term < chain.lasting else 1.0)
        memory[SEEN, term] *= kept
        memory[EXPECTED, term] *= kept
