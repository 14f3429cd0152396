"""Repeating a step's update on the smoother's own prediction, in whitened coordinates."""

import math

import numpy as np

from ssm.core.algebra.linalg import copy, fill, multiply, subtract_product
from ssm.core.algebra.space import minus, new_space
from ssm.core.native import Entry, Matrix, Struct, kernel

from .._conditioning.joint import Joint, complete, new_joint, regress
from .._conditioning.kalman import (
    Gain,
    condition_cov,
    condition_mean,
    factor_sum,
    new_gain,
)
from .._conditioning.observation import Observation, Projection, project
from .._conditioning.step import Decisions, Posterior, UpdateStep
from .._integrators.transform import expect_with_root
from .factoring import Factoring, factor, new_factoring

AGREEMENT = 1e-6
"""Posteriors within this share of a deviation are the same but for rounding."""


class Repeat(Struct):
    """From the prediction x = mean ⊞ rootᵀ z⁻ to z⁻ ~ N(shift, EᵀE), if `possible`.

    E is the root of the `factoring`.
    """

    mean: Matrix
    root: Matrix
    projection: Projection
    possible: bool = False
    shift: Matrix
    factoring: Factoring
    scales: Matrix
    joint: Joint
    gain: Gain
    cov: Matrix


def new_repeat(projection: Projection, root: Matrix, width: int) -> Repeat:
    size = len(root.array)
    joint = new_joint(new_space(size), width)
    joint.root.fill(np.eye(size))
    return Repeat(
        mean=Matrix(1, size),
        root=root,
        projection=projection,
        shift=Matrix(1, size),
        factoring=new_factoring(size, width),
        scales=Matrix(1, size),
        joint=joint,
        gain=new_gain(size, width),
        cov=Matrix(size, size),
    )


@kernel
def _condition(repeat: Repeat, decisions: Decisions) -> None:
    """The Kalman step, with the two terms of `condition_cov` kept as roots."""
    joint, gain, factoring = repeat.joint, repeat.gain, repeat.factoring
    condition_mean(joint, decisions.noise, decisions.weights, gain, repeat.shift)
    subtract_product(joint.root, joint.slope, gain.transposed, factoring.slope)
    factor_sum(joint.rest, decisions.noise, decisions.weights, gain)
    multiply(gain.root, gain.transposed, factoring.noise)
    factor(factoring)


@kernel
def _was_kalman(repeat: Repeat, joint: Joint, decisions: Decisions, posterior: Posterior) -> bool:
    """Whether the posterior is the filter's joint conditioned under the decisions, and no more."""
    condition_mean(joint, decisions.noise, decisions.weights, repeat.gain, repeat.shift)
    condition_cov(joint, decisions.noise, repeat.gain, repeat.cov)
    minus(joint.space, posterior.mean, repeat.shift, repeat.shift)
    same, size, scales = True, joint.mean.cols, repeat.scales
    for i in range(size):
        before = 0.0
        for k in range(i + 1):
            before += joint.root[k, i] ** 2
        # An update of the user's may subtract, and so round by a share of the prior.
        scales[i] = math.sqrt(posterior.cov[i, i] + 1e-7 * before)
        same &= abs(repeat.shift[i]) <= AGREEMENT * scales[i] + 1e-14 * abs(posterior.mean[i])
        for j in range(i + 1):
            same &= abs(repeat.cov[i, j] - posterior.cov[i, j]) <= AGREEMENT * scales[i] * scales[j]
    return same


@kernel
def _observe(repeat: Repeat, observation: Observation) -> None:
    """Set up the joint of z⁻ and h. A sensor that was fitted again keeps that fit."""
    joint, projection, fitted = repeat.joint, repeat.projection, observation.joint
    if observation.jacobian.rows:
        multiply(repeat.root, observation.jacobian, joint.slope)
        copy(fitted.rest, joint.rest)
        minus(fitted.space, repeat.mean, fitted.mean, repeat.shift)
        subtract_product(fitted.residual, repeat.shift, observation.jacobian, joint.residual)
    else:
        expect_with_root(projection.sensing, repeat.mean, repeat.root)
        project(projection, observation, joint.residual)
        regress(projection.regression, projection.sensing, projection.spread, joint)
    complete(joint)


@Entry
def repeat_update(repeat: Repeat, step: UpdateStep) -> None:
    observation, size = step.observation, repeat.mean.cols
    repeat.possible = True
    if observation.channels.cols == 0:
        fill(repeat.shift, 1, size, 0.0)
        copy(repeat.joint.root, repeat.factoring.root)
    elif _was_kalman(repeat, observation.joint, step.decisions, step.posterior):
        _observe(repeat, observation)
        _condition(repeat, step.decisions)
    else:
        repeat.possible = False
