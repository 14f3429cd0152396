"""The filter's kernels, as an `Innovation` offers them to an update, be it plain or compiled.

The arrays that the update sees are buffers: rows of one NumPy array, which the kernels fill. Each
service notes whether its input was `valid`.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba import types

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
from ssm.core.native import (
    LANES,
    Entry,
    Hook,
    Indices,
    Matrix,
    Struct,
    call,
    deferred_hook,
    kernel,
    load,
    splat,
    store,
    sum_of,
)
from ssm.core.support.checks import Array

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import LEARNED_LIMIT, Decisions, UpdateStep, keep_nominal, trust_all
from .._gaussian.kalman import Gain, score, settled_gain
from .._gaussian.observation import Observation, Parts
from .._gaussian.scatter import Scatter, measure_scatter, new_scatter
from .._low_rank.setup import on_whole_matrices

PRIOR, POSTERIOR, RESIDUAL, COV, CROSS, NOISE, NOMINAL, READING, SLOPE, GAIN, SCATTER = range(11)
"""The rows. Each holds a matrix with no padding; a Gaussian's is its mean, std and covariance.
The update does not see the nominal noise, which shows whether it has edited the other."""

if TYPE_CHECKING:
    Floats = Array
else:
    Floats = types.float64[:, ::1]


class Buffers(Struct):
    """`rows` and `array` are the same memory, for kernels and for NumPy's functions."""

    rows: Matrix
    array: Floats


def new_buffers(size: int, width: int) -> Buffers:
    array, rows = np.zeros((SCATTER + 1, (max(size, width) + 2) ** 2 + LANES)), Matrix()
    rows.share(array)
    return Buffers(rows=rows, array=array)


@kernel
def put(matrix: Matrix, buffers: Buffers, row: int) -> None:
    """Each row's padding is overwritten by the next."""
    rows, cols = matrix.rows, matrix.cols
    for i in range(rows):
        for j in range(0, cols, LANES):
            store(buffers.rows, row, i * cols + j, load(matrix, i, j))


@kernel
def take(buffers: Buffers, row: int, rows: int, cols: int, out: Matrix) -> None:
    for j in range(0, cols, LANES):
        for i in range(rows):
            store(out, i, j, load(buffers.rows, row, i * cols + j))
    out.rows, out.cols = rows, cols


@kernel
def put_gaussian(mean: Matrix, cov: Matrix, buffers: Buffers, row: int) -> None:
    size, out = mean.cols, buffers.rows
    for i in range(size):
        out[row, i], out[row, size + i] = mean[i], math.sqrt(cov[i, i])
        for j in range(size):
            out[row, (i + 2) * size + j] = (cov[i, j] + cov[j, i]) / 2


@kernel
def put_observation(observation: Observation, buffers: Buffers) -> None:
    joint, count = observation.joint, observation.channels.cols
    put_gaussian(joint.mean, joint.prior_cov, buffers, PRIOR)
    put(joint.residual, buffers, RESIDUAL)
    put(observation.reading, buffers, READING)
    put(joint.cov, buffers, COV)
    put(observation.noise, buffers, NOISE)
    put(observation.noise, buffers, NOMINAL)
    for i in range(count):
        for k in range(joint.mean.cols):
            buffers.rows[CROSS, k * count + i] = joint.cross[i, k]


@kernel
def is_nominal(buffers: Buffers, count: int) -> bool:
    total = splat(0.0)
    for j in range(0, count * count, LANES):
        change = 1e150 * (load(buffers.rows, NOISE, j) - load(buffers.rows, NOMINAL, j))
        total += change * change
    return bool(sum_of(total) == 0.0)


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
    buffers: Buffers,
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
    elif has_factors and is_nominal(buffers, count):
        joint.is_factored = True
        keep_nominal(observation, decisions)
    else:
        joint.is_factored = False
        take(buffers, NOISE, count, count, decisions.noise)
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


class UpdateServices(Struct):
    """The update's code writes to the step and to `mean`, calls a hook, and reads the `buffers`.

    `mean` is a posterior's as the update sees it, with a rotation as the prior's plus the offset.
    Weights, outliers, noise and `faults` that it does not give have no columns.
    """

    step: UpdateStep
    buffers: Buffers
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


class _Workspace(Struct):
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


def new_services(context: UpdateContext, needs_gain: bool) -> UpdateServices:
    width, most = context.width, max(context.width, context.size)
    scatter = new_scatter(context.projection, width)
    columns = len(scatter.weights.vector)
    work = _Workspace(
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
    return UpdateServices(
        step=context.step,
        buffers=new_buffers(context.size, width),
        mean=Matrix(1, context.size),
        faults=Matrix(1, context.sources.shape[1]).fill([]),
        keys=Indices(1, LEARNED_LIMIT).fill([]),
        slope=deferred_hook(_slope, work),
        gain=deferred_hook(_gain, work),
        check_gain=Hook.to(_check_gain, work) if needs_gain else Hook.nothing(),
        expand=on_whole_matrices(Hook.nothing(), context),
        show=Hook.to(_show, work),
        condition=Hook.to(_condition, work),
        scatter=deferred_hook(_scatter, work),
        borrow=deferred_hook(_borrow, work),
        borrowed=Hook.nothing(),
        accept=Hook.to(_accept, work),
        score=Hook.to(_score, work),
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
def _show_posterior(work: _Workspace, services: UpdateServices) -> None:
    joint, posterior, shown = (
        services.step.observation.joint,
        services.step.posterior,
        services.mean,
    )
    copy(posterior.mean, shown)
    if joint.space.rotates:
        minus(joint.space, posterior.mean, joint.mean, work.row)
        for j in range(shown.cols):
            if joint.space.kinds[j] >= ROTATION:
                shown[j] = joint.mean[j] + work.row[j]
    put_gaussian(shown, posterior.cov, services.buffers, POSTERIOR)
    services.conditioned = True


@Entry
def _show(work: _Workspace, services: UpdateServices) -> None:
    work.was_factored = services.step.observation.joint.is_factored
    call(services.expand, services.step)
    put_observation(services.step.observation, services.buffers)
    services.conditioned, services.step.decisions.gain.rows, services.faults.cols = False, 0, 0
    if services.shows_slope:
        call(services.slope, services)


@Entry
def _slope(work: _Workspace, services: UpdateServices) -> None:
    """Hᵀ = root⁻¹ A."""
    joint = services.step.observation.joint
    back_substitute(joint.root, joint.slope, work.tall)
    transpose(work.tall, work.factor, 0)
    put(work.factor, services.buffers, SLOPE)


@Entry
def _gain(work: _Workspace, services: UpdateServices) -> None:
    """Kᵀ under the decisions."""
    step = services.step
    settled_gain(step.observation, step.decisions, work.factor, work.root, work.tall)
    put(work.tall, services.buffers, GAIN)


@Entry
def _check_gain(work: _Workspace, services: UpdateServices) -> None:
    """The decisions' gain is valid if m⁺ ⊟ m = K e; and should the mean stay, if P⁺ = P − K Cᵀ."""
    joint, posterior, moved = services.step.observation.joint, services.step.posterior, False
    call(services.gain, services)
    minus(joint.space, posterior.mean, joint.mean, work.row)
    subtract_product(work.row, joint.residual, work.tall, work.factor)
    subtract_gram(joint.prior_cov, work.tall, joint.cross, work.root)
    mean_fits = cov_fits = True
    for i in range(joint.mean.cols):
        variance = joint.prior_cov[i, i]
        slack = 1e-9 * math.sqrt(variance) + 1e-14 * abs(joint.mean[i])
        moved |= abs(work.row[i]) > 1e3 * slack
        mean_fits &= abs(work.factor[0, i]) <= 1e-6 * abs(work.row[i]) + slack
        cov_fits &= abs(work.root[i, i] - posterior.cov[i, i]) <= 1e-6 * variance
    services.valid = mean_fits and (moved or cov_fits)


@Entry
def _condition(work: _Workspace, services: UpdateServices) -> None:
    """Condition under the noise divided by the weights. The update may have edited the buffers."""
    step, decisions, buffers = services.step, services.step.decisions, services.buffers
    take(buffers, RESIDUAL, 1, step.observation.channels.cols, work.residual)
    services.valid = is_finite(work.residual) and weigh_noise(
        step.observation, work.was_factored, buffers, decisions, work.row, work.factor
    )
    if services.valid:
        _set_residual(work.residual, step.observation, work.row)
        call(work.condition, step)
        _show_posterior(work, services)


@Entry
def _borrow(work: _Workspace, services: UpdateServices) -> None:
    take(services.buffers, RESIDUAL, 1, services.step.observation.channels.cols, work.residual)
    _set_residual(work.residual, services.step.observation, work.row)
    call(services.borrowed, services.step)
    _show_posterior(work, services)


@kernel
def _adopt(work: _Workspace, services: UpdateServices) -> None:
    """Make `mean` the posterior's, whose covariance has been written."""
    joint, posterior = services.step.observation.joint, services.step.posterior
    copy(services.mean, posterior.mean)
    if joint.space.rotates:
        add(services.mean, -1.0, joint.mean, work.row)
        plus(joint.space, joint.mean, work.row, posterior.mean)
    services.valid = is_finite(services.mean) and (
        services.checked or symmetrize(posterior.cov, work.row, work.factor)
    )


@Entry
def _scatter(work: _Workspace, services: UpdateServices) -> None:
    """W = F diag(w) Fᵀ."""
    _adopt(work, services)
    if services.valid:
        call(work.measure, services.step)
        transpose(work.scatter.factor, work.across, 0)
        weigh_rows(work.scatter.weights, work.across, work.weighted)
        gram(work.weighted, work.across, work.factor)
        put(work.factor, services.buffers, SCATTER)


@Entry
def _score(work: _Workspace, services: UpdateServices) -> None:
    """The likelihood of the last conditioning, or else of the nominal noise."""
    if not services.conditioned:
        trust_all(services.step.observation, services.step.decisions)
        call(work.condition, services.step)
    score(work.gain, services.step)


@kernel
def _accept_faults(services: UpdateServices) -> bool:
    """A reading is explained if fewer than half of the sources are to blame."""
    given, decisions, blame, valid = services.faults, services.step.decisions, 0.0, True
    if given.cols == 0 and services.sources == 0:
        return True
    fill(decisions.faults, 1, decisions.faults.cols, 0.0)
    for j in range(given.cols):
        decisions.faults[j], blame = given[j], blame + given[j]
        valid &= 0.0 <= given[j] <= 1.0
    decisions.explained |= 1.0 <= 2.0 * blame < given.cols
    return valid


@Entry
def _accept(work: _Workspace, services: UpdateServices) -> None:
    """By default no channel is an outlier, and a weight is 1 − outlier."""
    step, count = services.step, services.step.observation.channels.cols
    outliers, weights = step.decisions.outliers, step.decisions.weights
    _adopt(work, services)
    valid = step.posterior.log_likelihood < math.inf and step.posterior.nis > -math.inf
    for i in range(count):
        outliers[i] = outliers[i] if outliers.cols else 0.0
        weights[i] = weights[i] if weights.cols else 1.0 - outliers[i]
        valid &= 0.0 <= outliers[i] <= 1.0 and 0.0 <= weights[i] < math.inf
    outliers.cols = weights.cols = count
    services.valid &= valid and _accept_faults(services) and is_finite(step.decisions.gain)
