"""The smoother's part, in the adjoint form of Bryson and Frazier, which inverts no covariance.

The smoothed estimate is m + P λ. What slow errors add to λ is −Λ e + bᵀ u + ν, where ν comes from
their later changes, has covariance N, and is independent of e and u.
"""

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    copy,
    fill,
    gram,
    multiply,
    solve,
    subtract_product,
    weigh_rows,
)
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.core.support.checks import Array

from .._conditioning.step import UpdateStep
from .._loop.lockout import Inflation
from .forward import Drift, Sensitivity, combine, decay, new_drift


class Influence(Struct):
    """What the backward pass needs of a step, beside E and C."""

    time: float = 0.0
    cov: Matrix
    """The filter's P."""
    kept: Matrix
    """Φᵀ."""
    information: Matrix
    """Y = (H F)ᵀ S⁻¹ H F."""
    pull: Matrix
    """Z = Lᵀ S⁻¹ H F."""


def new_influence(size: int, count: int) -> Influence:
    cov, kept, information = (Matrix(size, size) for _ in range(3))
    return Influence(cov=cov, kept=kept, information=information, pull=Matrix(count, size))


def record_length(size: int, count: int) -> int:
    return 1 + 4 * size**2 + 2 * count * size


@kernel
def _move(matrix: Matrix, records: Matrix, row: int, start: int, saving: bool) -> int:
    """Copy a matrix to or from a row. Returns where the next one starts."""
    for i in range(matrix.rows):
        for j in range(matrix.cols):
            if saving:
                records[row, start + i * matrix.cols + j] = matrix[i, j]
            else:
                matrix[i, j] = records[row, start + i * matrix.cols + j]
    return start + matrix.rows * matrix.cols


@kernel
def _move_record(drift: Drift, step: Influence, records: Matrix, row: int, saving: bool) -> None:
    """E comes first, where the backward pass leaves its result."""
    at = _move(drift.cov, records, row, 0, saving)
    at = _move(drift.cross, records, row, at, saving)
    at = _move(step.cov, records, row, at, saving)
    at = _move(step.kept, records, row, at, saving)
    at = _move(step.information, records, row, at, saving)
    at = _move(step.pull, records, row, at, saving)
    records[row, at] = step.time = step.time if saving else records[row, at]


class Records(Struct):
    """A row of `rows` for each step of a run. Those before `next` are written, or still to undo."""

    rows: Matrix
    next: int = 0
    first: int = 0


class Recorder(Struct):
    carry: Hook
    sensitivity: Sensitivity
    inflation: Inflation
    influence: Influence
    records: Records
    across: Matrix


@Entry
def carry_and_record(recorder: Recorder, step: UpdateStep) -> None:
    sensitivity, influence, across = recorder.sensitivity, recorder.influence, recorder.across
    call(recorder.carry, step)
    size, influence.time = influence.cov.rows, sensitivity.forecast.prediction.time
    copy(step.posterior.cov, influence.cov)
    copy(sensitivity.kept, influence.kept)
    fill(influence.information, size, size, 0.0)
    fill(influence.pull, influence.pull.rows, size, 0.0)
    if recorder.inflation.factor > 1.0:  # The smoother carries nothing back over a recovery.
        fill(influence.kept, size, size, 0.0)
    elif sensitivity.loadings.rows:
        gram(sensitivity.seen, sensitivity.identity, across)
        solve(sensitivity.root, across, across)
        multiply(sensitivity.seen, across, influence.information)
        gram(sensitivity.loadings, across, influence.pull)
    _move_record(sensitivity.drift, influence, recorder.records.rows, recorder.records.next, True)
    recorder.records.next += 1


class Adjoint(Struct):
    """Λ, b and N, and the step that they have been brought back to. The rest is scratch."""

    information: Matrix
    pull: Matrix
    noise: Matrix
    step: Influence
    cross: Matrix
    drift: Drift
    earlier: Influence
    identity: Matrix
    square: Matrix
    other: Matrix
    tall: Matrix


def new_adjoint(size: int, rates: Array) -> Adjoint:
    information, noise, square, other = (Matrix(size, size) for _ in range(4))
    pull, cross, tall = (Matrix(len(rates), size) for _ in range(3))
    return Adjoint(
        information=information,
        pull=pull,
        noise=noise,
        step=new_influence(size, len(rates)),
        cross=cross,
        drift=new_drift(size, rates),
        earlier=new_influence(size, len(rates)),
        identity=Matrix.of(np.eye(size)),
        square=square,
        other=other,
        tall=tall,
    )


@kernel
def _retreat(adjoint: Adjoint, dt: float) -> None:
    """With B = C′ − φ C Φᵀ and M = Z + (b − B Λ) Φ, where C is that of the step before:

    Λ ← Y + Φᵀ Λ Φ        b ← φ M        N ← Φᵀ N Φ + Mᵀ (1 − φ²) M
    """
    step, drift, tall, forward = adjoint.step, adjoint.drift, adjoint.tall, adjoint.other
    gram(step.kept, adjoint.identity, forward)
    decay(drift, dt)
    subtract_product(adjoint.cross, drift.cross, step.kept, tall)
    subtract_product(adjoint.pull, tall, adjoint.information, adjoint.pull)
    multiply(adjoint.pull, forward, tall)
    add(tall, 1.0, step.pull, tall)
    weigh_rows(drift.decays, tall, adjoint.pull)
    multiply(adjoint.information, forward, adjoint.square)
    add_gram(step.information, forward, adjoint.square, adjoint.information)
    multiply(adjoint.noise, forward, adjoint.square)
    gram(forward, adjoint.square, adjoint.noise)
    for j in range(drift.decays.cols):
        drift.decays[j] = 1.0 - drift.decays[j] ** 2
    weigh_rows(drift.decays, tall, drift.tall)
    add_gram(adjoint.noise, tall, drift.tall, adjoint.noise)


@Entry
def smooth_slow_errors(adjoint: Adjoint, records: Records) -> None:
    """Replace each row's E by the covariance of (I − P Λ) e + P bᵀ u + P ν."""
    drift, step, rows = adjoint.drift, adjoint.step, records.rows
    while records.next > records.first:
        row = records.next = records.next - 1
        if row + 1 < rows.rows:
            _move_record(drift, adjoint.earlier, rows, row, False)
            _retreat(adjoint, step.time - adjoint.earlier.time)
        _move_record(drift, step, rows, row, False)
        copy(drift.cross, adjoint.cross)
        subtract_product(adjoint.identity, adjoint.information, step.cov, adjoint.other)
        multiply(adjoint.pull, step.cov, adjoint.tall)
        combine(drift, adjoint.other, adjoint.tall)
        multiply(adjoint.noise, step.cov, adjoint.square)
        add_gram(drift.cov, step.cov, adjoint.square, drift.cov)
        _move(drift.cov, rows, row, 0, True)
