"""Moving states, to an accuracy that depends neither on their units nor on their origin."""

from ssm.core.algebra.linalg import copy
from ssm.core.algebra.space import Space, start_of_rotation
from ssm.core.binding.methods import Evaluation
from ssm.core.flow.stepping import STEP_LIMIT, TOLERANCE, Attempt, Solver, integrate, tolerance
from ssm.core.native import Entry, Matrix, Struct, kernel

_ROUNDING = 1e-15


class Travel(Struct):
    """The least and greatest value that each component has had in this step."""

    space: Space
    low: Matrix
    high: Matrix
    stalled: bool = False


def new_travel(space: Space) -> Travel:
    size = len(space.kinds.vector)
    return Travel(space=space, low=Matrix(1, size), high=Matrix(1, size))


@kernel
def _ends(values: Matrix, rows: int, j: int) -> tuple[float, float]:
    low = high = values[0, j]
    for i in range(1, rows):
        low, high = min(low, values[i, j]), max(high, values[i, j])
    return low, high


@kernel
def _excess(travel: Travel, attempt: Attempt, rows: int, j: int, fastest: float) -> float:
    """A component's error against its size; or against its travel or its spread, if far less."""
    error = change = slope = 0.0
    for i in range(rows):
        error = max(error, abs(attempt.error[i, j]))
        change = max(change, abs(attempt.result[i, j] - attempt.state[i, j]))
        slope = max(slope, abs(attempt.slopes[0, i * attempt.state.cols + j]))
    if error == 0.0 or (travel.stalled and change < 100 * _ROUNDING * attempt.length * fastest):
        return 0.0  # In the second case its slope is what rounding left of terms that cancel.
    if start_of_rotation(travel.space, j) >= 0:
        return error / (0.1 * tolerance(attempt, TOLERANCE))  # Its unit is known: the radian.
    low, high = _ends(attempt.state, rows, j)
    size, way = max(-low, high), travel.high[j] - travel.low[j]
    if (
        attempt.length < 1e-9 * attempt.span
        and 10 * attempt.length * slope <= min(size, way) < change
    ):
        return 0.0  # It starts from rest, where no step is short enough to be relatively exact.
    low, high = _ends(attempt.result, rows, j)
    size, reach = max(size, -low, high), max(travel.high[j], high) - min(travel.low[j], low)
    scale = min(size, reach)
    if high > low:
        scale = min(scale, max(100 * (high - low), 1e-3 * scale))
    return error / (tolerance(attempt, TOLERANCE) * scale + _ROUNDING * (size + way) + 1e-300)


@kernel
def judge_rows(travel: Travel, attempt: Attempt, rows: int) -> None:
    """Set the excess of the first `rows`, which are states."""
    size, fastest = attempt.state.cols, 0.0
    travel.stalled = (travel.stalled and not attempt.first) or (
        attempt.length * STEP_LIMIT < attempt.span
    )
    for j in range(size):
        low, high = _ends(attempt.state, rows, j)
        travel.low[j] = low if attempt.first else min(travel.low[j], low)
        travel.high[j] = high if attempt.first else max(travel.high[j], high)
        fastest = max(fastest, abs(attempt.slopes[0, j]))
    attempt.excess = 0.0
    for j in range(size):
        attempt.excess = max(attempt.excess, _excess(travel, attempt, rows, j, fastest))


@Entry
def judge_states(travel: Travel, attempt: Attempt) -> None:
    judge_rows(travel, attempt, attempt.state.rows)


@Entry
def move(solver: Solver, job: Evaluation) -> None:
    """x(t + dt), where x′ = f(x, u, t)."""
    copy(job.states, solver.attempt.state)
    integrate(solver, job.time, job.dt)
    copy(solver.attempt.state, job.values)
