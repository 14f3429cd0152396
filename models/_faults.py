"""The mixture update's prior: sources that fail now and then, and what is learned about them."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.binding.methods import covariance_from
from ssm.core.binding.sources import MEAN, PERSISTENCE, PROBABILITY, STD, Faults, source_units
from ssm.core.gaussian import matrix_root
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.noise import NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import fault_sources
from ssm.core.support.checks import Array, within
from ssm.core.support.values import Value

LAST, OWN_FAULTS, OWN_READINGS = range(1, 4)
"""The rows of the memory that have a column for each source."""
FAULTS, READINGS, COVARIANCE, VARIANCE, SIZES, SUM, SQUARES = range(7)
"""The columns of the first row: discounted sums over all sources."""

# How many observations each starting value counts for. A source's own rate starts at the pooled.
RATE_WEIGHT, OWN_RATE_WEIGHT, PERSISTENCE_WEIGHT, MEAN_WEIGHT, SIZE_WEIGHT = 4, 30, 4, 10, 1
# What is learned stays within these, so that faults and nominal noise remain distinct, and no
# source is ever trusted or blamed for certain.
LEAST_RATE, MOST_RATE, MOST_PERSISTENCE, LEAST_STD = 0.002, 0.95, 0.98, 3.0
STRAY_SHARE = 0.1
"""How often a stray channel fails at first, as a share of how often a source does."""
MOST_GROWTH = 10.0
"""A fault teaches as if it were at most this many times the usual size."""


FORGETTING: Any = attrs.validators.optional(within(0, 1, ends="(]"))


class _FaultChain(Struct):
    rate: float
    mean: float
    std: float
    persistence: float
    forgetting: float
    shares: Matrix


@kernel
def _blend(total: float, count: float, start: float, weight: float) -> float:
    return (total + weight * start) / (count + weight)


@Entry
def _expect(chain: _FaultChain, faults: Faults) -> None:
    """pⱼ = rⱼ + ρ (the last pⱼ − rⱼ): a two-state chain of rate rⱼ and persistence ρ."""
    memory, learned = faults.memory, faults.learned
    rate = _blend(memory[FAULTS], memory[READINGS], chain.rate, RATE_WEIGHT)
    rho = _blend(memory[COVARIANCE], memory[VARIANCE], chain.persistence, PERSISTENCE_WEIGHT)
    mean = _blend(memory[SUM], memory[SIZES], chain.mean, MEAN_WEIGHT)
    square = _blend(memory[SQUARES], memory[SIZES], chain.std**2 + chain.mean**2, SIZE_WEIGHT)
    learned[PROBABILITY], learned[MEAN] = min(rate, 1.0), mean
    learned[STD] = math.sqrt(max(square - mean**2, min(LEAST_STD, chain.std) ** 2))
    learned[PERSISTENCE] = rho = min(max(rho, 0.0), max(MOST_PERSISTENCE, chain.persistence))
    for i in range(faults.sources.cols):
        j = faults.sources[i]
        start = rate * chain.shares[j]
        own = _blend(memory[OWN_FAULTS, j], memory[OWN_READINGS, j], start, OWN_RATE_WEIGHT)
        faults.rates[i] = own = min(
            max(own, min(LEAST_RATE, chain.rate)), max(MOST_RATE, chain.rate)
        )
        faults.prior_chances[i] = own + rho * (memory[LAST, j] - own)


@kernel
def _learn_chain(chain: _FaultChain, faults: Faults, i: int) -> None:
    """ρ is the regression of a source's state on its last one, both taken about its rate."""
    memory, j, rate = faults.next_memory, faults.sources[i], faults.rates[i]
    prior, chance, last = faults.prior_chances[i], faults.chances[i], faults.memory[LAST, j]
    stays = last * (rate + faults.learned[PERSISTENCE] * (1.0 - rate))
    both = chance * stays / prior
    before = both + (1.0 - chance) * (last - stays) / (1.0 - prior)
    memory[COVARIANCE] += both - rate * (before + chance) + rate**2
    memory[VARIANCE] += before - 2.0 * rate * before + rate**2
    memory[FAULTS] += chain.shares[j] * chance
    memory[READINGS] += chain.shares[j] ** 2
    memory[OWN_FAULTS, j] = chain.forgetting * memory[OWN_FAULTS, j] + chance
    memory[OWN_READINGS, j] = chain.forgetting * memory[OWN_READINGS, j] + 1.0


@kernel
def _learn_size(faults: Faults, i: int) -> None:
    memory, learned = faults.next_memory, faults.learned
    limit = MOST_GROWTH**2 * (learned[STD] ** 2 + learned[MEAN] ** 2) * faults.chances[i]
    share = limit / faults.squares[i] if faults.squares[i] > limit else 1.0
    memory[SIZES] += faults.chances[i]
    memory[SUM] += math.sqrt(share) * faults.means[i]
    memory[SQUARES] += share * faults.squares[i]


@Entry
def _learn(chain: _FaultChain, faults: Faults) -> None:
    """Online EM: discount the sums, and add this reading's expected statistics."""
    for column in range(SQUARES + 1):
        faults.next_memory[column] *= chain.forgetting
    for i in range(faults.sources.cols):
        faults.next_memory[LAST, faults.sources[i]] = faults.chances[i]
        if chain.forgetting:
            _learn_chain(chain, faults, i)
            _learn_size(faults, i)


@attrs.frozen(slots=False, kw_only=True)
class FaultNoise(Value, NoiseModel):
    """Each of a sensor's fault sources is sound, or adds a Gaussian error, for a while.

    The first four numbers are starting values, which `Track.learned` follows under the same names.
    Sizes are in each source's own standard deviations, so that no default depends on units.

    Parameters
    ----------
    fault_probability : float
        The share of the time that a source is at fault.
    fault_mean, fault_std : float
        Of the error that a faulty source adds.
    persistence : float
        The correlation between a source's state in one reading and in its next.
    negative_weight : float
        A factor on the density of errors below zero, for sources that are seldom early. It is
        not learned.
    forgetting : float or None
        Each reading discounts what was learned by this factor. None learns nothing.
    """

    fault_probability: float = attrs.field(default=0.2, validator=within(1e-12, 1 - 1e-6))
    fault_mean: float = attrs.field(default=0.0, validator=within(-1e6, 1e6))
    fault_std: float = attrs.field(default=10.0, validator=within(1e-3, 1e6))
    persistence: float = attrs.field(default=0.0, validator=within(0, 0.9999, ends="[]"))
    negative_weight: float = attrs.field(default=1.0, validator=within(1e-3, 1, ends="[]"))
    forgetting: float | None = attrs.field(default=0.99, validator=FORGETTING)

    def sample(
        self, sensor: SensorModel, steps: int, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_]]:
        covariance = covariance_from(sensor, "covariance")
        sources = fault_sources(sensor, len(covariance))
        shape = (steps, sources.shape[1])
        faulty = rng.random(shape) < self.fault_probability
        kept = rng.random(shape) < self.persistence
        for step in range(1, steps):
            faulty[step, kept[step]] = faulty[step - 1, kept[step]]
        sizes = self._draw_sizes(shape, rng) * source_units(covariance, sources)
        nominal = rng.standard_normal((steps, len(covariance))) @ matrix_root(covariance).T
        return nominal + (faulty * sizes) @ sources.T, faulty @ (sources != 0).T

    def _draw_sizes(self, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        sizes = rng.normal(self.fault_mean, self.fault_std, shape)
        pending = np.full(shape, self.negative_weight < 1)
        while pending.any():
            pending &= (sizes < 0) & (rng.random(shape) >= self.negative_weight)
            sizes[pending] = rng.normal(self.fault_mean, self.fault_std, pending.sum())
        return sizes

    def _hooks(self, sources: Array, strays: int) -> tuple[Hook, Hook]:
        """Return `expect` and `learn`."""
        # A source that reaches more channels than most, like a reference anchor, could explain
        # away any reading. It starts with less of the blame; a real fault in it is plain to see.
        reach = np.count_nonzero(sources, axis=0).clip(1)
        shares = np.append(np.minimum(np.median(reach) / reach, 1), [STRAY_SHARE] * strays)
        chain = _FaultChain(
            rate=self.fault_probability,
            mean=self.fault_mean,
            std=self.fault_std,
            persistence=self.persistence,
            forgetting=self.forgetting or 0.0,
            shares=Matrix.of(shares if self.forgetting else np.ones_like(shares)),
        )
        return Hook.to(_expect, chain), Hook.to(_learn, chain)

    def _memory(self, sources: int) -> Array:
        memory = np.zeros((OWN_READINGS + 1, max(sources, SQUARES + 1)))
        memory[LAST] = self.fault_probability
        return memory
