"""The filter's kernels, as an `Innovation` lends them. Each notes whether its input was `valid`."""

import math

from ssm.core.algebra.linalg import add, copy, gram, is_finite, scale, transpose, weigh_rows
from ssm.core.algebra.space import ROTATION, minus, plus
from ssm.core.jit.noise_check import symmetrize
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._conditioning.joint import Joint
from .._conditioning.kalman import Gain, score
from .._conditioning.observation import Observation
from .._conditioning.scatter import Scatter, measure_scatter, new_scatter
from .._conditioning.step import UpdateStep, trust_all
from .._low_rank.binding import on_whole_matrices
from .._updates.base import UpdateContext
from .noise import weigh_noise
from .sheets import (
    POSTERIOR,
    RESIDUAL,
    SCATTER,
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
    Weights, outliers and noise that it does not give have no columns.
    """

    step: UpdateStep
    sheets: Sheets
    mean: Matrix
    expand: Hook
    show: Hook
    condition: Hook
    scatter: Hook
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
    was_factored: bool = False


def new_lending(context: UpdateContext) -> Lending:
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
    )
    return Lending(
        step=context.step,
        sheets=new_sheets(context.size, width),
        mean=Matrix(1, context.size),
        expand=on_whole_matrices(Hook.nothing(), context),
        show=Hook.to(_show, lender),
        condition=Hook.to(_condition, lender),
        scatter=Hook.to(_scatter, lender),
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
def _show_mean(joint: Joint, mean: Matrix, shown: Matrix, offset: Matrix) -> None:
    copy(mean, shown)
    if joint.space.rotates:
        minus(joint.space, mean, joint.mean, offset)
        for j in range(mean.cols):
            if joint.space.kinds[j] >= ROTATION:
                shown[j] = joint.mean[j] + offset[j]


@Entry
def _show(lender: _Lender, lending: Lending) -> None:
    lender.was_factored = lending.step.observation.joint.is_factored
    call(lending.expand, lending.step)
    put_observation(lending.step.observation, lending.sheets)
    lending.conditioned = False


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
        _show_mean(step.observation.joint, step.posterior.mean, lending.mean, lender.row)
        put_gaussian(lending.mean, step.posterior.cov, sheets, POSTERIOR)
        lending.conditioned = True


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
    score(lender.gain, lending.step.posterior)


@Entry
def _accept(lender: _Lender, lending: Lending) -> None:
    """By default no channel is an outlier, and a weight is 1 − outlier."""
    step, count = lending.step, lending.step.observation.channels.cols
    outliers, weights = step.decisions.outliers, step.decisions.weights
    _adopt(lender, lending)
    valid = abs(step.posterior.log_likelihood + step.posterior.nis) < math.inf
    for i in range(count):
        outliers[i] = outliers[i] if outliers.cols else 0.0
        weights[i] = weights[i] if weights.cols else 1.0 - outliers[i]
        valid &= 0.0 <= outliers[i] <= 1.0 and 0.0 <= weights[i] < math.inf
    outliers.cols = weights.cols = count
    lending.valid &= valid
