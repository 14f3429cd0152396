"""The filter's kernels, as an `Innovation` lends them to an update, be it plain or compiled.

Each notes whether its input was `valid`.
"""

import math

from ssm.core.algebra.linalg import (
    add,
    back_substitute,
    copy,
    fill,
    gram,
    is_finite,
    scale,
    subtract_gram,
    subtract_product,
    transpose,
    weigh_rows,
)
from ssm.core.algebra.space import ROTATION, minus, plus
from ssm.core.jit.noise_check import symmetrize
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, call, deferred_hook, kernel

from .._conditioning.kalman import Gain, score, settled_gain
from .._conditioning.observation import Observation
from .._conditioning.scatter import Scatter, measure_scatter, new_scatter
from .._conditioning.step import LEARNED_LIMIT, UpdateStep, trust_all
from .._low_rank.binding import on_whole_matrices
from .._updates.base import UpdateContext
from .noise import weigh_noise
from .sheets import (
    GAIN,
    POSTERIOR,
    RESIDUAL,
    SCATTER,
    SLOPE,
    Sheets,
    new_sheets,
    put,
    put_gaussian,
    put_observation,
    take,
)


class Lending(Struct):
    """The update's code writes to the step and to `mean`, calls a hook, and reads the `sheets`.

    `mean` is a posterior's as the update sees it, with a rotation as the prior's plus the offset.
    Weights, outliers, noise and `faults` that it does not give have no columns.
    """

    step: UpdateStep
    sheets: Sheets
    mean: Matrix
    faults: Matrix
    sources: int = 0
    """How many faults the track shows."""
    keys: Indices
    """The hash of each learned value's name."""
    expand: Hook
    show: Hook
    slope: Hook
    shows_slope: bool = False
    gain: Hook
    check_gain: Hook
    """Set if the filter needs the gain."""
    condition: Hook
    scatter: Hook
    borrow: Hook
    borrowed: Hook
    """The first calls the second, a built-in update's."""
    score: Hook
    accept: Hook
    checked: bool = False
    """Whether the posterior just written is known to have a covariance."""
    conditioned: bool = False
    valid: bool = False


class _Lender(Struct):
    condition: Hook
    gain: Gain
    measure: Hook
    scatter: Scatter
    across: Matrix
    weighted: Matrix
    residual: Matrix
    row: Matrix
    factor: Matrix
    root: Matrix
    tall: Matrix
    was_factored: bool = False


def new_lending(context: UpdateContext, needs_gain: bool) -> Lending:
    width, most = context.width, max(context.width, context.size)
    scatter = new_scatter(context.projection, width)
    columns = len(scatter.weights.vector)
    lender = _Lender(
        condition=context.condition,
        gain=context.gain,
        measure=Hook.to(measure_scatter, scatter),
        scatter=scatter,
        across=Matrix(columns, width),
        weighted=Matrix(columns, width),
        residual=Matrix(1, width),
        row=Matrix(1, most),
        factor=Matrix(most, most),
        root=Matrix(most, most),
        tall=Matrix(most, most),
    )
    return Lending(
        step=context.step,
        sheets=new_sheets(context.size, width),
        mean=Matrix(1, context.size),
        faults=Matrix(1, context.sources.shape[1]).fill([]),
        keys=Indices(1, LEARNED_LIMIT).fill([]),
        slope=deferred_hook(_slope, lender),
        gain=deferred_hook(_gain, lender),
        check_gain=Hook.to(_check_gain, lender) if needs_gain else Hook.nothing(),
        expand=on_whole_matrices(Hook.nothing(), context),
        show=Hook.to(_show, lender),
        condition=Hook.to(_condition, lender),
        scatter=deferred_hook(_scatter, lender),
        borrow=deferred_hook(_borrow, lender),
        borrowed=Hook.nothing(),
        accept=Hook.to(_accept, lender),
        score=Hook.to(_score, lender),
    )


@kernel
def _set_residual(residual: Matrix, observation: Observation, offset: Matrix) -> None:
    """An update that changes the residual changes the reading with it."""
    current, changed = observation.joint.residual, False
    for i in range(current.cols):
        changed |= residual[i] != current[i]
    if changed:
        scale(current, -1.0, offset)
        plus(observation.space, observation.reading, offset, offset)
        plus(observation.space, offset, residual, observation.reading)
        copy(residual, current)


@kernel
def _show_posterior(lender: _Lender, lending: Lending) -> None:
    joint, posterior, shown = lending.step.observation.joint, lending.step.posterior, lending.mean
    copy(posterior.mean, shown)
    if joint.space.rotates:
        minus(joint.space, posterior.mean, joint.mean, lender.row)
        for j in range(shown.cols):
            if joint.space.kinds[j] >= ROTATION:
                shown[j] = joint.mean[j] + lender.row[j]
    put_gaussian(shown, posterior.cov, lending.sheets, POSTERIOR)
    lending.conditioned = True


@Entry
def _show(lender: _Lender, lending: Lending) -> None:
    lender.was_factored = lending.step.observation.joint.is_factored
    call(lending.expand, lending.step)
    put_observation(lending.step.observation, lending.sheets)
    lending.conditioned, lending.step.decisions.gain.rows, lending.faults.cols = False, 0, 0
    if lending.shows_slope:
        call(lending.slope, lending)


@Entry
def _slope(lender: _Lender, lending: Lending) -> None:
    """Hᵀ = root⁻¹ A."""
    joint = lending.step.observation.joint
    back_substitute(joint.root, joint.slope, lender.tall)
    transpose(lender.tall, lender.factor, 0)
    put(lender.factor, lending.sheets, SLOPE)


@Entry
def _gain(lender: _Lender, lending: Lending) -> None:
    """Kᵀ under the decisions."""
    step = lending.step
    settled_gain(step.observation, step.decisions, lender.factor, lender.root, lender.tall)
    put(lender.tall, lending.sheets, GAIN)


@Entry
def _check_gain(lender: _Lender, lending: Lending) -> None:
    """The decisions' gain is valid if m⁺ ⊟ m = K e; and should the mean stay, if P⁺ = P − K Cᵀ."""
    joint, posterior, moved = lending.step.observation.joint, lending.step.posterior, False
    call(lending.gain, lending)
    minus(joint.space, posterior.mean, joint.mean, lender.row)
    subtract_product(lender.row, joint.residual, lender.tall, lender.factor)
    subtract_gram(joint.prior_cov, lender.tall, joint.cross, lender.root)
    mean_fits = cov_fits = True
    for i in range(joint.mean.cols):
        variance = joint.prior_cov[i, i]
        slack = 1e-9 * math.sqrt(variance) + 1e-14 * abs(joint.mean[i])
        moved |= abs(lender.row[i]) > 1e3 * slack
        mean_fits &= abs(lender.factor[0, i]) <= 1e-6 * abs(lender.row[i]) + slack
        cov_fits &= abs(lender.root[i, i] - posterior.cov[i, i]) <= 1e-6 * variance
    lending.valid = mean_fits and (moved or cov_fits)


@Entry
def _condition(lender: _Lender, lending: Lending) -> None:
    """Condition under the noise divided by the weights. The update may have edited the sheets."""
    step, decisions, sheets = lending.step, lending.step.decisions, lending.sheets
    take(sheets, RESIDUAL, 1, step.observation.channels.cols, lender.residual)
    lending.valid = is_finite(lender.residual) and weigh_noise(
        step.observation, lender.was_factored, sheets, decisions, lender.row, lender.factor
    )
    if lending.valid:
        _set_residual(lender.residual, step.observation, lender.row)
        call(lender.condition, step)
        _show_posterior(lender, lending)


@Entry
def _borrow(lender: _Lender, lending: Lending) -> None:
    take(lending.sheets, RESIDUAL, 1, lending.step.observation.channels.cols, lender.residual)
    _set_residual(lender.residual, lending.step.observation, lender.row)
    call(lending.borrowed, lending.step)
    _show_posterior(lender, lending)


@kernel
def _adopt(lender: _Lender, lending: Lending) -> None:
    """Make `mean` the posterior's, whose covariance has been written."""
    joint, posterior = lending.step.observation.joint, lending.step.posterior
    copy(lending.mean, posterior.mean)
    if joint.space.rotates:
        add(lending.mean, -1.0, joint.mean, lender.row)
        plus(joint.space, joint.mean, lender.row, posterior.mean)
    lending.valid = is_finite(lending.mean) and (
        lending.checked or symmetrize(posterior.cov, lender.row, lender.factor)
    )


@Entry
def _scatter(lender: _Lender, lending: Lending) -> None:
    """W = F diag(w) Fᵀ."""
    _adopt(lender, lending)
    if lending.valid:
        call(lender.measure, lending.step)
        transpose(lender.scatter.factor, lender.across, 0)
        weigh_rows(lender.scatter.weights, lender.across, lender.weighted)
        gram(lender.weighted, lender.across, lender.factor)
        put(lender.factor, lending.sheets, SCATTER)


@Entry
def _score(lender: _Lender, lending: Lending) -> None:
    """The likelihood of the last conditioning, or else of the nominal noise."""
    if not lending.conditioned:
        trust_all(lending.step.observation, lending.step.decisions)
        call(lender.condition, lending.step)
    score(lender.gain, lending.step)


@kernel
def _accept_faults(lending: Lending) -> bool:
    """A reading is explained if fewer than half of the sources are to blame."""
    given, decisions, blame, valid = lending.faults, lending.step.decisions, 0.0, True
    if given.cols == 0 and lending.sources == 0:
        return True
    fill(decisions.faults, 1, decisions.faults.cols, 0.0)
    for j in range(given.cols):
        decisions.faults[j], blame = given[j], blame + given[j]
        valid &= 0.0 <= given[j] <= 1.0
    decisions.explained |= 1.0 <= 2.0 * blame < given.cols
    return valid


@Entry
def _accept(lender: _Lender, lending: Lending) -> None:
    """By default no channel is an outlier, and a weight is 1 − outlier."""
    step, count = lending.step, lending.step.observation.channels.cols
    outliers, weights = step.decisions.outliers, step.decisions.weights
    _adopt(lender, lending)
    valid = step.posterior.log_likelihood < math.inf and step.posterior.nis > -math.inf
    for i in range(count):
        outliers[i] = outliers[i] if outliers.cols else 0.0
        weights[i] = weights[i] if weights.cols else 1.0 - outliers[i]
        valid &= 0.0 <= outliers[i] <= 1.0 and 0.0 <= weights[i] < math.inf
    outliers.cols = weights.cols = count
    lending.valid &= valid and _accept_faults(lending) and is_finite(step.decisions.gain)
