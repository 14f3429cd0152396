"""Pushing a Gaussian through a model.

A model that wraps its angles hides the turns between the mean and each point, and a wide belief
would then look narrow. `wind` counts them.
"""

import math

from ssm.core.algebra.linalg import cholesky, copy, fill, is_finite, multiply, scale
from ssm.core.algebra.space import Space, minus_near, minus_rows, most_turns, plus
from ssm.core.binding.methods import Evaluation
from ssm.core.errors import ModelError
from ssm.core.native import (
    LANES,
    Entry,
    Hook,
    Indices,
    Matrix,
    Struct,
    call,
    kernel,
    load,
    splat,
    store,
)


class Transform(Struct):
    """An integrator applied to one model.

    Given x = mean ⊞ rootᵀ z, the hook `integrate` sets `centre` = E f and the rows δₚ of `spread`,
    such that Cov f = Σ wₚ δₚ δₚᵀ and Cov(z, f) = Σ wₚ zₚ δₚᵀ. The zₚ and wₚ are fixed: they are the
    rows of `unit`, and `weights`.
    """

    integrate: Hook
    function: Hook
    evaluation: Evaluation
    inputs: Space
    outputs: Space
    is_sensor: bool
    unit: Matrix
    weights: Matrix
    weighted_unit: Matrix
    mean: Matrix
    root: Matrix
    centre: Matrix
    spread: Matrix
    moves: Matrix
    """The offsets from the mean at which the model is evaluated."""
    winding: Hook
    """For a model from angles to angles, it sets the `spread` to the offsets that `moves` cause."""
    audit: Hook
    """For a rule whose points lie far out, it checks a prediction that `expect` has made."""


@kernel
def _integrate(transform: Transform, mean: Matrix) -> None:
    copy(mean, transform.mean)
    call(transform.integrate, transform)
    if not is_finite(transform.centre):
        if transform.is_sensor:
            raise ModelError("{sensor}.measure returned NaN or infinity")
        raise ModelError("{dynamics}.propagate returned NaN or infinity")


@kernel
def expect(transform: Transform, mean: Matrix, cov: Matrix) -> None:
    """Integrate the model under N(mean, cov)."""
    cholesky(cov, transform.root)
    _integrate(transform, mean)


@kernel
def expect_with_root(transform: Transform, mean: Matrix, root: Matrix) -> None:
    """Integrate the model under N(mean, rootᵀ root), for an upper triangular root."""
    copy(root, transform.root)
    _integrate(transform, mean)


@kernel
def _evaluate(transform: Transform) -> None:
    evaluation = transform.evaluation
    call(transform.function, evaluation)
    for j in range(0, evaluation.values.cols, LANES):
        store(transform.centre, 0, j, load(evaluation.values, 0, j))


@kernel
def evaluate_moves(transform: Transform, moves: Matrix) -> None:
    """Evaluate the model at mean ⊞ each move. The first move is 0, and its value the `centre`."""
    plus(transform.inputs, transform.mean, moves, transform.evaluation.states)
    _evaluate(transform)


@kernel
def _offsets(transform: Transform, out: Matrix) -> None:
    """outₚ = f(mean ⊞ moveₚ) ⊟ f(mean). Offsets keep large coordinates exact."""
    evaluate_moves(transform, transform.moves)
    minus_rows(transform.outputs, transform.evaluation.values, transform.centre, out)


class Points(Struct):
    """`axes` has columns only if each point lies on one, and all sums and differences are plain."""

    mean_weights: Matrix
    axes: Indices
    radii: Matrix
    shift: Matrix


@kernel
def _place_on_axes(points: Points, mean: Matrix, root: Matrix, states: Matrix) -> None:
    """xₚ = mean + radiusₚ · the row of the root for the point's axis."""
    count, size = points.axes.cols, root.cols
    for j in range(0, size, LANES):
        middle = load(mean, 0, j)
        for p in range(count):
            store(states, p, j, middle + points.radii[p] * load(root, points.axes[p], j))
    states.rows, states.cols = count, size


@kernel
def _centre(points: Points, values: Matrix, spread: Matrix) -> None:
    """With oₚ = valuesₚ − values₀: shift = Σ wₚ oₚ, and δₚ = oₚ − shift."""
    rows, cols = values.rows, values.cols
    for j in range(0, cols, LANES):
        first, shift = load(values, 0, j), splat(0.0)
        for p in range(1, rows):
            shift += points.mean_weights[p] * (load(values, p, j) - first)
        for p in range(rows):
            store(spread, p, j, load(values, p, j) - first - shift)
        store(points.shift, 0, j, shift)
    spread.rows, spread.cols = rows, cols


@Entry
def sum_over_points(points: Points, transform: Transform) -> None:
    """xₚ = mean ⊞ rootᵀ zₚ; E f = Σ wₚ f(xₚ); δₚ = f(xₚ) ⊟ E f. The first zₚ is 0."""
    values = spread = transform.spread
    if points.axes.cols:
        _place_on_axes(points, transform.mean, transform.root, transform.evaluation.states)
        _evaluate(transform)
        values = transform.evaluation.values
    else:
        multiply(transform.unit, transform.root, transform.moves)
        if transform.winding.code:
            call(transform.winding, transform)
        else:
            _offsets(transform, spread)
    _centre(points, values, spread)
    plus(transform.outputs, transform.centre, points.shift, transform.centre)


class Tangent(Struct):
    jacobian: Hook
    steps: Matrix
    offsets: Matrix
    slope: Matrix


@kernel
def _differentiate(tangent: Tangent, transform: Transform) -> None:
    """f′ = (8 (f(x + h) − f(x − h)) − (f(x + 2h) − f(x − 2h))) / 12h, along each axis.

    Fourth order allows a long step, which is what survives the rounding of large coordinates.
    h is a power of two, so that x + h is exact.
    """
    moves, mean, offsets = transform.moves, transform.mean, tangent.offsets
    size = mean.cols
    fill(moves, 4 * size + 1, size, 0.0)
    for i in range(size):
        variance = 0.0
        for k in range(i + 1):
            variance += transform.root[k, i] ** 2
        step = max(1e-2 * min(math.sqrt(variance), 1.0), 1e-9 * abs(mean[i]), 1e-100)
        step = math.ldexp(1.0, math.frexp(step)[1])
        for k, multiple in enumerate((1.0, -1.0, 2.0, -2.0)):
            moves[4 * i + 1 + k, i] = multiple * step
        tangent.steps[i] = step
    _offsets(transform, offsets)
    for i in range(size):
        row = 4 * i + 1
        span = 12.0 * tangent.steps[i]
        for j in range(offsets.cols):
            near, far = (
                offsets[row, j] - offsets[row + 1, j],
                offsets[row + 2, j] - offsets[row + 3, j],
            )
            tangent.slope[i, j] = (8.0 * near - far) / span


@Entry
def linearize(tangent: Tangent, transform: Transform) -> None:
    """E f = f(mean), and spread = root Jᵀ."""
    if tangent.jacobian.code:
        fill(transform.moves, 1, transform.mean.cols, 0.0)
        _offsets(transform, tangent.offsets)
        call(tangent.jacobian, transform.evaluation)
        copy(transform.evaluation.values, tangent.slope)
    else:
        _differentiate(tangent, transform)
    multiply(transform.root, tangent.slope, transform.spread)
    if not is_finite(transform.spread):
        transform.centre[0] = math.nan  # So that `expect` names the model.


PROBE = 2.0**-24
"""The share of each move at which the model's slope along it is measured."""
SAFE_TURNS = 0.25


class Winding(Struct):
    moves: Matrix
    guesses: Matrix


def new_winding(points: int, size: int, width: int) -> Winding:
    return Winding(moves=Matrix(2 * points, size), guesses=Matrix(2 * points, width))


@kernel
def _probe(winding: Winding, transform: Transform) -> None:
    """Evaluate the moves, and in the same call their beginnings, whose offsets are the guesses."""
    moves, guesses, values = winding.moves, winding.guesses, transform.evaluation.values
    count = transform.moves.rows
    scale(transform.moves, PROBE, moves)
    for row in range(count):
        for i in range(moves.cols):
            moves[count + row, i] = transform.moves[row, i]
    moves.rows = 2 * count
    evaluate_moves(transform, moves)
    values.rows = count
    minus_rows(transform.outputs, values, transform.centre, guesses)
    for row in range(count):
        for j in range(values.cols):
            values[row, j] = values[count + row, j]


@Entry
def wind(winding: Winding, transform: Transform) -> None:
    """Where a move may turn far, follow it out by doubling, guessing twice the last offset."""
    space, values, spread = transform.outputs, transform.evaluation.values, transform.spread
    _probe(winding, transform)
    turns, share = most_turns(space, winding.guesses) / PROBE, 1.0
    while turns * share > SAFE_TURNS and share > PROBE:
        share /= 2.0
    if share == 1.0:
        minus_rows(space, values, transform.centre, spread)
        return
    scale(winding.guesses, share / PROBE, winding.guesses)
    while share <= 1.0:
        scale(transform.moves, share, winding.moves)
        evaluate_moves(transform, winding.moves)
        minus_near(space, values, transform.centre, winding.guesses, spread)
        scale(spread, 2.0, winding.guesses)
        share *= 2.0
