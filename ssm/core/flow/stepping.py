"""The adaptive Runge-Kutta pair of Dormand and Prince (1980), on all rows of a matrix at once.

The rows share their steps, so the differences between sigma points are as smooth as the motion.
Rotations follow Munthe-Kaas: each substep solves for the offset δ from where it starts.
"""

import math

import numpy as np

from ssm.core.algebra.linalg import copy, is_finite
from ssm.core.algebra.space import Space, find_transport, plus
from ssm.core.binding.methods import Evaluation
from ssm.core.errors import ModelError
from ssm.core.native import Hook, Matrix, Struct, call, kernel

_TABLEAU = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
]
"""A row for each stage, the last of which is at the result; and then the weights of the error."""
_NODES = (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
STAGES = len(_NODES)
STEP_LIMIT = 500_000
TOLERANCE = 1e-8
_BUDGET = 1e-4
"""For the sum of the error estimates. The result is of higher order than they are, and better."""
_REVIEW = 2000
"""After each so many attempts, their pace must promise an end within the limit."""
_IRRATIONAL = (math.sqrt(5) - 1) / 2
_PROBES, _CAREFUL = 64, 256
"""The times at which a forcing that seems idle is looked for; and the fewest substeps once it is
known to come and go."""


class Settings(Struct):
    forced: bool
    """Whether the slope depends on time."""
    slack: float
    """The model's tolerance, over the usual one."""
    max_step: float


class Attempt(Struct):
    """A step of `length` from `state` to `result`, out of `span` in all.

    A judge sets `excess`: the error over what is allowed. Row s of `slopes` is that of stage s.
    """

    state: Matrix
    result: Matrix
    error: Matrix
    slopes: Matrix
    length: float = 0.0
    span: float = 0.0
    excess: float = 0.0
    first: bool = True
    slack: float


class Solver(Struct):
    """`slope` gets a `job` whose dt is 0 at the given state, and 1 at one that is only a trial."""

    slope: Hook
    job: Evaluation
    judge: Hook
    attempt: Attempt
    tableau: Matrix
    settings: Settings
    start: Matrix
    space: Space
    all_states: bool
    """Whether all rows lie in the `space`, or only the first."""
    offsets: Matrix
    point: Matrix
    shift: Matrix


def new_solver(
    slope: Hook, job: Evaluation, judge: Hook, settings: Settings, space: Space, all_states: bool
) -> Solver:
    rows, size = job.states.array.shape
    attempt = Attempt(
        state=Matrix(rows, size),
        result=job.states,
        error=Matrix(rows, size),
        slopes=Matrix(STAGES, rows * size),
        slack=settings.slack,
    )
    tableau = Matrix.of(np.array([row + [0] * (STAGES - len(row)) for row in _TABLEAU]))
    return Solver(
        slope=slope,
        job=job,
        judge=judge,
        attempt=attempt,
        tableau=tableau,
        settings=settings,
        start=Matrix(rows, size),
        space=space,
        all_states=all_states,
        offsets=Matrix(rows, size),
        point=Matrix(1, size),
        shift=Matrix(1, size),
    )


@kernel
def tolerance(attempt: Attempt, most: float) -> float:
    """The relative error of one substep: at `most` this, and less where very many must add up."""
    return attempt.slack * min(most, _BUDGET * max(attempt.length / attempt.span, 1.0 / STEP_LIMIT))


@kernel
def _keep_slope(values: Matrix, slopes: Matrix, stage: int) -> None:
    for i in range(values.rows):
        for j in range(values.cols):
            slopes[stage, i * values.cols + j] = values[i, j]


@kernel
def _combine(solver: Solver, stage: int, share: float, out: Matrix) -> None:
    """out = share · y + h Σₛ aₛ kₛ."""
    attempt, state = solver.attempt, solver.attempt.state
    for i in range(state.rows):
        for j in range(state.cols):
            total = 0.0
            for s in range(stage):
                total += solver.tableau[stage, s] * attempt.slopes[s, i * state.cols + j]
            out[i, j] = share * state[i, j] + attempt.length * total
    out.rows, out.cols = state.rows, state.cols


@kernel
def _compose(solver: Solver, stage: int) -> None:
    """y ⊞ δ, in the place of y + δ."""
    states, point, shift = solver.job.states, solver.point, solver.shift
    _combine(solver, stage, 0.0, solver.offsets)
    for i in range(states.rows if solver.all_states else 1):
        for j in range(states.cols):
            point[j], shift[j] = solver.attempt.state[i, j], solver.offsets[i, j]
        plus(solver.space, point, shift, shift)
        for j in range(states.cols):
            states[i, j] = shift[j]


@kernel
def _pull_back(solver: Solver, stage: int) -> None:
    """δ′ = J(δ)⁻¹ ω, for the right Jacobian J and the rate ω."""
    values, size = solver.job.values, solver.shift.cols
    for i in range(values.rows if solver.all_states else 1):
        for j in range(size):
            solver.shift[j] = solver.offsets[i, j]
        find_transport(solver.space, 1.0, solver.shift)
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += values[i, k] * solver.space.group.back[k, j]
            solver.attempt.slopes[stage, i * size + j] = total


@kernel
def _try_step(solver: Solver, time: float) -> None:
    """A step that leaves the model's domain is only too long."""
    attempt, job = solver.attempt, solver.job
    attempt.excess = math.inf
    for stage in range(1, STAGES):
        _combine(solver, stage, 1.0, job.states)
        if solver.space.rotates:
            _compose(solver, stage)
        if not is_finite(job.states):
            return
        job.time, job.dt = time + _NODES[stage] * attempt.length, 1.0
        call(solver.slope, job)
        _keep_slope(job.values, attempt.slopes, stage)
        if solver.space.rotates:
            _pull_back(solver, stage)
    _combine(solver, STAGES, 0.0, attempt.error)
    if is_finite(attempt.error):
        call(solver.judge, attempt)
        attempt.first = False


@kernel
def _begin(solver: Solver, time: float) -> None:
    attempt, job = solver.attempt, solver.job
    attempt.first, job.time, job.dt = True, time, 0.0
    copy(solver.start, attempt.state)
    copy(solver.start, job.states)
    call(solver.slope, job)
    if not is_finite(job.values):
        raise ModelError("{dynamics}.derivative returned NaN or infinity")
    _keep_slope(job.values, attempt.slopes, 0)


@kernel
def _comes_and_goes(solver: Solver, time: float, span: float) -> bool:
    """Whether the slope at the first state is the same at one other time, and yet not at all.

    No error estimate tells of a pulse that falls between the stages of a substep.
    """
    job, slopes = solver.job, solver.attempt.slopes
    for probe in range(1, _PROBES + 1):
        job.time, job.dt, differs = time + span * (probe * _IRRATIONAL % 1.0), 1.0, False
        call(solver.slope, job)
        for i in range(job.values.rows):
            for j in range(job.values.cols):
                first = slopes[0, i * job.values.cols + j]
                differs |= not abs(job.values[i, j] - first) <= 1e-12 * abs(first) + 1e-30
        if differs:
            return probe > 1
    return False


@kernel
def integrate(solver: Solver, time: float, span: float) -> None:
    """Solve y′ = slope(y, t) over `span`, from the attempt's `state` and into it.

    Unless a largest substep is set, a forcing with edges keeps the substeps short.
    """
    attempt, job, longest = solver.attempt, solver.job, solver.settings.max_step
    if span > 0.9 * STEP_LIMIT * longest:
        raise ModelError("the max_step of {dynamics} makes this step over 450,000 substeps")
    attempt.span, wary, most = span, solver.settings.forced and longest == math.inf, 10.0
    copy(attempt.state, solver.start)
    _begin(solver, time)
    if wary and _comes_and_goes(solver, time, span):
        wary, longest, most = False, span / _CAREFUL, 2.0
    # Over whole periods of a forcing, all stages of a step could meet it in the same phase.
    length = min(span * (_IRRATIONAL if solver.settings.forced else 1.0), longest)
    done, reviewed, attempts, growth, widest = 0.0, 0.0, 0, most, 0.0
    while done < span:
        last = length >= span - done
        attempt.length = span - done if last else length
        _try_step(solver, time + done)
        if attempt.excess <= 1.0:
            done, widest = span if last else done + attempt.length, max(widest, attempt.length)
            copy(attempt.result, attempt.state)
            _keep_slope(job.values, attempt.slopes, 0)
        length = attempt.length * min(max(0.9 * (attempt.excess + 1e-30) ** -0.2, 0.1), growth)
        if wary and attempt.excess > 1.0 and length < span / _CAREFUL:  # It has met an edge.
            wary, longest, most = False, span / _CAREFUL, 2.0
            if widest > longest:  # An earlier substep may have passed over another.
                done, reviewed, length = 0.0, 0.0, longest
                _begin(solver, time)
        length = min(length, longest)
        growth, attempts = most if attempt.excess <= 1.0 else 1.0, attempts + 1
        if done < span and (done + length == done or length < 1e-30 * span):
            raise ModelError(
                "the solution of {dynamics}.derivative diverges within this step, or reaches "
                "states where it fails; check its signs and units, and the width of the prior"
            )
        if attempts % _REVIEW == 0:
            if (done - reviewed) * (STEP_LIMIT - attempts) < (span - done) * _REVIEW:
                raise ModelError(
                    "{dynamics}.derivative is too stiff for a step this long: it would take over "
                    "500,000 substeps. Replace its fastest motion by where that settles, smooth "
                    "any switch that it rests on, or write propagate with an implicit solver"
                )
            reviewed = done
