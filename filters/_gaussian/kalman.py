"""Conditioning a Gaussian on a noisy function of it: the one Kalman step of update and smoother.

`take_out` undoes it, which leaves the *cavity*: what all the other readings say.
"""

import math

from ssm.core.algebra.linalg import (
    PIVOT_FLOOR,
    add,
    add_gram,
    back_substitute,
    cholesky,
    column_square,
    copy,
    gram,
    log_normalizer,
    multiply,
    solve,
    subtract_gram,
    subtract_product,
    whiten,
)
from ssm.core.algebra.space import minus, plus, recentre
from ssm.core.errors import FilterError
from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, call, kernel, load, splat, store

from .decisions import Decisions, UpdateStep
from .joint import Joint
from .observation import NOT_DEFINITE, Observation, variance_floor

MILD = 1e-3
"""A difference that keeps this share of what it is taken from loses only three digits."""
WHOLE, DRAFT, FINISH = range(3)
"""What `condition` is asked for. A draft has the mean and covariance; a finish adds the gain."""


class Gain(Struct):
    """The last conditioning: the root of S = U + R, Kᵀ, and eᵀ S⁻¹ e. The rest is scratch."""

    root: Matrix
    transposed: Matrix
    nis: float = 0.0
    excess: float = 0.0
    """½ ln |S| beyond the root's. A low-rank step has only the root of S's diagonal part."""
    stage: int = WHOLE
    check_exact: Hook
    """For a singular S, which is rare enough to be compiled only when it comes."""
    whitened: Matrix
    square: Matrix
    tall: Matrix
    kept: Matrix


def new_gain(size: int, width: int) -> Gain:
    return Gain(
        check_exact=Hook.nothing(),
        root=Matrix(width, width),
        transposed=Matrix(width, size + 1),
        whitened=Matrix(width, size + 1),
        square=Matrix(width, width),
        tall=Matrix(width, size),
        kept=Matrix(size, size + 1),
    )


@kernel
def factor_sum(cov: Matrix, noise: Matrix, weights: Matrix, gain: Gain) -> None:
    """Set the gain's root to that of cov + noise, without the channels of weight zero."""
    add(cov, 1.0, noise, gain.square)
    for i in range(weights.cols):
        if weights[i] == 0.0:
            gain.square[i, i] = 0.0
    cholesky(gain.square, gain.root)


@kernel
def _draft_mean(joint: Joint, noise: Matrix, weights: Matrix, gain: Gain, mean: Matrix) -> None:
    """[Y y] = root⁻ᵀ [Cᵀ e] and m⁺ = m ⊞ Yᵀ y, leaving out the channels of weight zero."""
    size, cross, whitened = joint.mean.cols, joint.cross, gain.whitened
    factor_sum(joint.cov, noise, weights, gain)
    # e rides along in a spare column, which yields eᵀ (U + R)⁻¹ e.
    for i in range(cross.rows):
        cross[i, size] = joint.residual[i]
    cross.cols = size + 1
    whiten(gain.root, cross, whitened)
    for j in range(0, size + 1, LANES):
        total = splat(0.0)
        for i in range(cross.rows):
            total += whitened[i, size] * load(whitened, i, j)
        store(gain.kept, 0, j, total)
    gain.nis, gain.excess, gain.kept.rows = gain.kept[size], 0.0, 1
    cross.cols = whitened.cols = gain.kept.cols = size
    plus(joint.space, joint.mean, gain.kept, mean)


@kernel
def _draft_cov(joint: Joint, gain: Gain, cov: Matrix) -> bool:
    """P⁺ = P − YᵀY. Returns whether that, and the root of S, have lost next to nothing."""
    subtract_gram(joint.prior_cov, gain.whitened, gain.whitened, cov)
    mild = True
    for i in range(cov.rows):
        mild &= cov[i, i] >= MILD * joint.prior_cov[i, i]
    for i in range(gain.root.rows):
        mild &= gain.root[i, i] ** 2 >= MILD * gain.square[i, i]
    return mild


@kernel
def condition_mean(joint: Joint, noise: Matrix, weights: Matrix, gain: Gain, mean: Matrix) -> None:
    """K = C (U + R)⁻¹ and m⁺ = m ⊞ K e, leaving out the channels of weight zero."""
    _draft_mean(joint, noise, weights, gain, mean)
    back_substitute(gain.root, gain.whitened, gain.transposed)


@kernel
def condition_cov(joint: Joint, noise: Matrix, gain: Gain, cov: Matrix) -> None:
    """P⁺ = EᵀE + K (Ω + R) Kᵀ with E = root − A Kᵀ: a sum of squares, so it stays definite."""
    subtract_product(joint.root, joint.slope, gain.transposed, gain.kept)
    gram(gain.kept, gain.kept, cov)
    add(joint.rest, 1.0, noise, gain.square)
    multiply(gain.square, gain.transposed, gain.tall)
    add_gram(cov, gain.transposed, gain.tall, cov)


@Entry
def condition(gain: Gain, step: UpdateStep) -> None:
    """The posterior under the decisions' noise and weights, always from the same prediction."""
    joint, decisions, posterior = step.observation.joint, step.decisions, step.posterior
    if gain.stage != FINISH:
        _draft_mean(joint, decisions.noise, decisions.weights, gain, posterior.mean)
        posterior.nis = gain.nis
    if not (gain.stage == DRAFT and _draft_cov(joint, gain, posterior.cov)):
        back_substitute(gain.root, gain.whitened, gain.transposed)
        condition_cov(joint, decisions.noise, gain, posterior.cov)
    gain.stage = WHOLE


@kernel
def _is_contradicted(gain: Gain, observation: Observation, i: int) -> bool:
    """Whether a channel that the prior and the channels before it fix exactly reads otherwise.

    The allowance is for a variance that was lost to rounding, and for readings that were rounded.
    """
    joint, size = observation.joint, observation.joint.mean.cols
    gap, noise = joint.residual[i], observation.noise[i, i]
    for k in range(i):
        gap -= gain.root[k, i] * gain.whitened[k, size]
    rounding = 1e-9 * (abs(observation.reading[i]) + abs(joint.residual[i]))
    return gap**2 > 100.0 * PIVOT_FLOOR * abs(joint.cov[i, i]) + 1e-2 * noise + rounding**2 + 1e-24


@Entry
def check_exact(gain: Gain, step: UpdateStep) -> None:
    """Where S is singular, e may be impossible."""
    posterior, weights = step.posterior, step.decisions.weights
    for i in range(gain.root.rows):
        if gain.root[i, i] == 0.0 and weights[i] and _is_contradicted(gain, step.observation, i):
            posterior.log_likelihood, posterior.nis = -math.inf, math.inf


@kernel
def score(gain: Gain, step: UpdateStep) -> None:
    """ln N(e; 0, S), after `condition`."""
    step.posterior.log_likelihood = -0.5 * gain.nis - log_normalizer(gain.root) - gain.excess
    for i in range(gain.root.rows):
        if gain.root[i, i] == 0.0 and step.decisions.weights[i] != 0.0:
            call(gain.check_exact, step)


@kernel
def settled_gain(
    observation: Observation, decisions: Decisions, square: Matrix, root: Matrix, out: Matrix
) -> None:
    """out = Kᵀ = S⁻¹ Cᵀ under the decisions' noise, unless they hold K. `root` becomes that of S.

    An update that gave a channel the weight w in some other way counts as giving it Rᵢᵢ / w.
    """
    joint = observation.joint
    if decisions.gain.rows:
        copy(decisions.gain, out)
        return
    add(joint.cov, 1.0, decisions.noise, square)
    for i in range(square.rows):
        weight, nominal = decisions.weights[i], observation.noise[i, i]
        if not weight > 1e-100:
            square[i, i] = 0.0
        elif weight < 1.0 and decisions.noise[i, i] == nominal:
            square[i, i] = joint.cov[i, i] + nominal / weight
    cholesky(square, root)
    solve(root, joint.cross, out)


class Definiteness(Struct):
    """An update, `correct`, under a rule whose negative weights can spoil S."""

    correct: Hook
    square: Matrix


@Entry
def check_and_correct(check: Definiteness, step: UpdateStep) -> None:
    """Conditioning would take a negative pivot of S = U + R for zero, and drop its channel."""
    observation, square = step.observation, check.square
    if observation.joint.is_factored:  # Then Ω is a sum of squares.
        call(check.correct, step)
        return
    add(observation.joint.cov, 1.0, observation.noise, square)
    for i in range(square.rows):
        square[i, i] += (
            1e-6 * abs(square[i, i])
            + variance_floor(observation, i)
            + 1e-9 * column_square(observation.joint.slope, i)
        )
    cholesky(square, square)
    for i in range(square.rows):
        if square[i, i] == 0.0:
            raise FilterError(NOT_DEFINITE)
    call(check.correct, step)


class Recentring(Struct):
    correct: Hook
    shift: Matrix


@Entry
def correct_and_recentre(recentring: Recentring, step: UpdateStep) -> None:
    """An update measures offsets from the prediction. The result's are from its own mean."""
    joint, posterior = step.observation.joint, step.posterior
    call(recentring.correct, step)
    minus(joint.space, posterior.mean, joint.mean, recentring.shift)
    recentre(joint.space, recentring.shift, posterior.cov)


class Cavity(Struct):
    shift: Matrix
    """What the residual gains. The rest is scratch."""
    explained: Matrix
    square: Matrix
    root: Matrix


def new_cavity(width: int) -> Cavity:
    explained, square, root = (Matrix(width, width) for _ in range(3))
    return Cavity(shift=Matrix(1, width), explained=explained, square=square, root=root)


@kernel
def take_out(cavity: Cavity, noise: Matrix, joint: Joint) -> bool:
    """With V = AᵀA under the smoothed state, N the noise that the reading was given, and
    X = (N + Ω − V)⁻¹ V, the others predict it with residual e + Xᵀ e and covariance U + V X.

    Returns False, and changes nothing, where the sensor is too curved for the subtraction to hold.
    """
    explained, square = cavity.explained, cavity.square
    gram(joint.slope, joint.slope, explained)
    add(noise, 1.0, joint.rest, square)
    add(square, -0.999, explained, square)
    cholesky(square, cavity.root)
    for i in range(square.rows):
        if cavity.root[i, i] == 0.0:
            return False
    solve(cavity.root, explained, square)
    add_gram(joint.cov, explained, square, joint.cov)
    multiply(joint.residual, square, cavity.shift)
    return True
