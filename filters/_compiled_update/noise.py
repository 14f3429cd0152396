"""The noise that `Innovation.condition` is asked for: Rᵢⱼ / √(wᵢ wⱼ), but for weights of zero."""

import math

from ssm.core.algebra.linalg import fill
from ssm.core.jit.noise_check import symmetrize
from ssm.core.native import LANES, Matrix, kernel, load, splat, store, sum_of

from .._conditioning.observation import Observation, Parts
from .._conditioning.step import Decisions, keep_nominal
from .sheets import NOISE, Sheets, is_nominal, take


@kernel
def _as_parts(noise: Matrix, parts: Parts) -> bool:
    """Return whether the noise is diagonal and positive, and if so make it the parts.

    A factored joint has more channels than lanes, so the last load can stop short of the padding.
    """
    count, positive, total = noise.rows, True, splat(0.0)
    for i in range(count):
        parts.own[i], noise[i, i] = noise[i, i], 0.0
        positive &= 0.0 < parts.own[i] < math.inf
    for j in range(0, count, LANES):
        for i in range(count):
            beside = 1e150 * load(noise, i, min(j, count - LANES))
            total += beside * beside
    for i in range(count):
        noise[i, i] = parts.own[i]
    parts.shared.rows, parts.shared.cols, parts.own.cols = 0, count, count
    return positive and bool(sum_of(total) == 0.0)


@kernel
def _stretch_parts(stretches: Matrix, parts: Parts) -> None:
    for j in range(0, parts.own.cols, LANES):
        stretch = load(stretches, 0, j)
        store(parts.own, 0, j, stretch * stretch * load(parts.own, 0, j))
        for k in range(parts.shared.rows):
            store(parts.shared, k, j, stretch * load(parts.shared, k, j))


@kernel
def _stretch(stretches: Matrix, noise: Matrix) -> None:
    for j in range(0, noise.cols, LANES):
        for i in range(noise.rows):
            store(noise, i, j, stretches[i] * load(stretches, 0, j) * load(noise, i, j))


@kernel
def weigh_noise(
    observation: Observation,
    has_factors: bool,
    sheets: Sheets,
    decisions: Decisions,
    row: Matrix,
    square: Matrix,
) -> bool:
    """Complete the decisions, and return whether they are valid. `row` and `square` are scratch.

    A joint that `has_factors` goes back to them, if the noise is nominal or diagonal.
    """
    joint, count, valid = observation.joint, observation.channels.cols, True
    if decisions.noise.cols:
        joint.is_factored = has_factors and _as_parts(decisions.noise, decisions.parts)
        valid = joint.is_factored or symmetrize(decisions.noise, row, square)
    elif has_factors and is_nominal(sheets, count):
        joint.is_factored = True
        keep_nominal(observation, decisions)
    else:
        joint.is_factored = False
        take(sheets, NOISE, count, count, decisions.noise)
    if decisions.weights.cols == 0:
        fill(decisions.weights, 1, count, 1.0)
        return valid
    for i in range(count):
        weight = decisions.weights[i]
        row[i], valid = 1.0 / math.sqrt(weight) if weight > 0.0 else 1.0, valid and weight >= 0.0
    if joint.is_factored:
        _stretch_parts(row, decisions.parts)
    else:
        _stretch(row, decisions.noise)
    return valid
