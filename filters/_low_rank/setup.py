"""Giving an update's context the low-rank step, if its sensor and integrator allow one."""

import math

from ssm.core.native import Hook, Matrix

from .._gaussian.context import UpdateContext
from .._gaussian.observation import new_parts
from .kalman import Conditioning, condition_latents, expand, new_latents
from .noise import NoiseSplitter, split_noise
from .ranks import find_loadings, find_reduction

FEWEST_CHANNELS = 12
"""Whole matrices of fewer are as quick, and need nothing more compiled."""


def with_low_rank(context: UpdateContext, cost: float) -> UpdateContext:
    """A reading takes the step if it has `cost` channels for each latent."""
    width, size, sensing = context.width, context.size, context.projection.sensing
    if width < max(FEWEST_CHANNELS, len(sensing.unit.array)):
        return context
    reduction = find_reduction(sensing)
    loadings = find_loadings(context.covariance, context.noise_parts)
    if reduction is None or loadings is None:
        return context
    latents = len(loadings) + len(reduction) + size
    if width < (fewest := max(math.ceil(cost * latents), FEWEST_CHANNELS)):
        return context
    observation, channels = context.step.observation, len(context.covariance)
    splitter = NoiseSplitter(
        loadings=Matrix.of(loadings),
        rank=len(loadings),
        fewest=fewest,
        observation=observation,
        units=Matrix(1, channels),
        errors=Matrix(1, channels),
    )
    observation.split = Hook.to(split_noise, splitter)
    # One more of each, for a reference channel.
    observation.parts, context.step.decisions.parts = (
        new_parts(len(loadings) + 1, width) for _ in range(2)
    )
    observation.joint.curvature = Matrix(len(reduction), width)
    context.projection.regression.reduction = Matrix.of(reduction)
    conditioning = Conditioning(
        latents=new_latents(latents + 1, width, size),
        gain=context.gain,
        shift=Matrix(1, size),
        whole=Hook.to(expand, context.condition),
    )
    return context._replace(condition=Hook.to(condition_latents, conditioning), latents=latents + 1)


def on_whole_matrices(hook: Hook, context: UpdateContext) -> Hook:
    """Return the hook, for an `UpdateStep`, of a kernel that knows nothing of low ranks."""
    return Hook.to(expand, hook) if context.latents else hook
