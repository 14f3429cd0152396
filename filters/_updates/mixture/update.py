"""The mixture update: a weighted average over which sources are at fault."""

import functools
from typing import Any

import attrs
import numpy as np

from ssm.core.binding.sources import LEARNED, NoiseParts, source_units
from ssm.core.gaussian_sum import GaussianSumNoise
from ssm.core.native import Hook, Matrix
from ssm.core.support.checks import Array, counted
from ssm.models import FaultNoise

from ..._gaussian.context import UpdateContext
from ..._gaussian.kalman import new_cavity
from ..._low_rank.setup import on_whole_matrices
from ..base import BoundUpdate, BuiltInUpdate
from ..gaussian_sum.step import bind_gaussian_sum
from .low_rank import bind_latents
from .step import Revision, mix, new_mixture, replay, revisit


def _check_noise(update: Any, field: Any, noise: Any) -> None:
    if not isinstance(noise, FaultNoise | GaussianSumNoise):
        raise TypeError(
            f"noise must be a FaultNoise or a GaussianSumNoise, since MixtureUpdate needs a prior "
            f"on each source's error, but is {noise!r}; an IndicatorNoise goes with EMORF2"
        )


@attrs.frozen(slots=False, kw_only=True)
class MixtureUpdate(BuiltInUpdate, marginal=True, hindsight=True):
    """Averages over which of the sensor's fault sources are lying, and learns how they lie.

    The reading is y = h(x) + r + D o, with D from `SensorModel.fault_sources`. The covariance
    includes the doubt between hypotheses, and `Track.faults` gives each source's probability.
    A channel on a loop, as in a ring of TDOA pairs, can also fail alone.

    Parameters
    ----------
    noise : FaultNoise or GaussianSumNoise
        For real logs of radio or sound, give `DelayNoise()`.
    hypotheses : int
        How many patterns of a `FaultNoise`'s faults to keep. With 2ᵏ for k sources the sum is
        exact. A Gaussian sum has too many to list, and is fitted by expectation propagation.
    """

    noise: FaultNoise | GaussianSumNoise = attrs.field(factory=FaultNoise, validator=_check_noise)
    hypotheses: int = attrs.field(default=16, validator=counted(1, 4096))

    @property
    def _latent_cost(self) -> float | None:
        return 2.3 if isinstance(self.noise, FaultNoise) else None

    def _check_sensor(self, channels: int, sources: int) -> None:
        if isinstance(self.noise, FaultNoise) and self.hypotheses * sources**2 > 10**8:
            raise ValueError(
                f"hypotheses={self.hypotheses} over {sources} sources would take gigabytes; "
                "keep hypotheses · sources² under 1e8"
            )

    def _hook(self, context: UpdateContext) -> BoundUpdate:
        if isinstance(self.noise, GaussianSumNoise):
            return bind_gaussian_sum(self.noise, context)
        declared, strays = context.sources.shape[1], context.strays
        width, sources = context.width, declared + len(strays)

        def in_units(effects: Array, covariance: Array, parts: NoiseParts | None = None) -> Array:
            """Fill in D, with a column for each stray channel, in each source's own unit."""
            effects[:, :declared] = context.sources
            if len(strays):
                effects[strays, np.arange(declared, sources)] = 1.0
            effects *= source_units(covariance, effects, parts)
            return effects

        effects = np.zeros((len(context.sources), sources))
        in_units(effects, context.covariance, context.noise_parts)
        hooks = self.noise._hooks(context.sources, len(context.strays))
        mixture = new_mixture(effects, hooks, self.hypotheses, context)
        mixture.declared = context.sources.shape[1]
        mixture.negative_weight = self.noise.negative_weight
        if context.latents:
            bind_latents(mixture, context)
        correct = Hook.to(mix, mixture)

        def hindsight() -> tuple[Hook, Hook]:
            revision = Revision(
                mixture=mixture,
                mix=correct,
                odds=Matrix(1, sources),
                stretched=Matrix(sources, width),
                cavity=new_cavity(width),
            )
            return (
                on_whole_matrices(Hook.to(revisit, revision), context),
                on_whole_matrices(Hook.to(replay, revision), context),
            )

        learned = {name: getattr(self.noise, name) for name in LEARNED}
        return BoundUpdate(
            correct,
            hindsight,
            learned,
            self.noise._memory(sources),
            fault_columns=2 * sources,
            retune=functools.partial(in_units, mixture.all_effects.array),
        )
