"""The noise that gathers along the mean: Q′ = J Q + Q Jᵀ + density, from Q = 0.

The solver's first row is the mean, and the others are Q. J comes from central differences.
"""

import math

from ssm.core.algebra.linalg import fill
from ssm.core.algebra.space import Space, plus, start_of_rotation
from ssm.core.binding.methods import Evaluation, new_evaluation
from ssm.core.flow.motion import Travel, judge_rows, new_travel
from ssm.core.flow.stepping import STAGES, Attempt, Solver, integrate, tolerance
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

_TOLERANCE = 1e-7
_POWERS = 16


class Diffusion(Struct):
    """`deviations` are what each component's noise is about to be, roughly."""

    derivative: Hook
    job: Evaluation
    density: Evaluation
    renew: Hook
    """Sets the `values` of the density: once, or at every point if it `varies`."""
    varies: bool = False
    has_density: bool = False
    jacobian: Matrix
    nudges: Matrix
    deviations: Matrix
    scratch: Matrix
    travel: Travel
    span: float = 0.0


def new_diffusion(derivative: Hook, job: Evaluation, space: Space) -> Diffusion:
    size = len(space.kinds.vector)
    return Diffusion(
        derivative=derivative,
        job=job,
        density=new_evaluation(size, size, size, job),
        renew=Hook.nothing(),
        jacobian=Matrix(size, size),
        nudges=Matrix(1, size),
        deviations=Matrix(1, size),
        scratch=Matrix(2, size),
        travel=new_travel(space),
    )


@kernel
def _horizon(diffusion: Diffusion) -> float:
    """The span, or if less the shortest time scale: 1 / ρ, where ρᵏ ≈ ‖ |J|ᵏ 1 ‖."""
    jacobian, vectors, size = diffusion.jacobian, diffusion.scratch, diffusion.jacobian.rows
    fill(vectors, 2, size, 1.0)
    largest = 0.0
    for power in range(_POWERS):
        largest = 0.0
        for i in range(size):
            total = 0.0
            for k in range(size):
                total += abs(jacobian[i, k]) * vectors[power % 2, k]
            vectors[1 - power % 2, i] = total * diffusion.span
            largest = max(largest, total * diffusion.span)
    return diffusion.span / max(math.pow(largest, 1.0 / _POWERS), 1.0)


@kernel
def _foresee(diffusion: Diffusion) -> None:
    """σᵢ = max(√(densityᵢᵢ τ), τ |Jᵢₖ| σₖ / 3). Q, from 0, cannot be its own yardstick."""
    deviations, size, horizon = diffusion.deviations, diffusion.jacobian.rows, _horizon(diffusion)
    for i in range(size):
        deviations[i] = math.sqrt(diffusion.density.values[i, i] * horizon)
    for _ in range(size - 1):
        for i in range(size):
            for k in range(size):
                passed = horizon * abs(diffusion.jacobian[i, k]) * deviations[k] / 3
                deviations[i] = max(deviations[i], passed)


@kernel
def _size_nudges(diffusion: Diffusion, rows: Matrix) -> None:
    """A hundredth of the noise, but well above rounding; and a power of two, to be exact."""
    for k in range(rows.cols):
        deviation = max(diffusion.deviations[k], math.sqrt(abs(rows[k + 1, k]))) or 1e-4
        nudge = max(1e-2 * min(deviation, 1.0), 1e-8 * abs(rows[0, k]))
        diffusion.nudges[k] = math.ldexp(0.5, math.frexp(nudge)[1])


@kernel
def _differentiate(diffusion: Diffusion, rows: Matrix) -> None:
    """Jᵢₖ = (fᵢ(x + hₖ) − fᵢ(x − hₖ)) / 2hₖ. Along a component without noise, it need not exist."""
    states, values, size = diffusion.job.states, diffusion.job.values, rows.cols
    fill(states, 2 * size + 1, size, 0.0)
    for k in range(size):
        states[2 * k + 1, k], states[2 * k + 2, k] = diffusion.nudges[k], -diffusion.nudges[k]
    plus(diffusion.travel.space, rows, states, states)
    call(diffusion.derivative, diffusion.job)
    for i in range(size):
        for k in range(size):
            slope = (values[2 * k + 1, i] - values[2 * k + 2, i]) / (2 * diffusion.nudges[k])
            matters = rows[k + 1, k] != 0.0 or abs(slope) < math.inf
            diffusion.jacobian[i, k] = slope if matters else 0.0
    for i in range(size):
        first = start_of_rotation(diffusion.travel.space, i)
        if first >= 0:  # An offset is in the body's axes, which turn: δ′ gains δ × ω.
            j, k = first + (i - first + 1) % 3, first + (i - first + 2) % 3
            diffusion.jacobian[i, j] += values[0, k]
            diffusion.jacobian[i, k] -= values[0, j]


@Entry
def noise_slope(diffusion: Diffusion, job: Evaluation) -> None:
    rows, out, jacobian, size = job.states, job.values, diffusion.jacobian, job.states.cols
    diffusion.job.time, diffusion.job.dt = job.time, job.dt
    if diffusion.varies or not diffusion.has_density:
        diffusion.density.time, diffusion.density.dt = job.time, job.dt
        for j in range(size):
            diffusion.density.states[j] = rows[0, j]
        call(diffusion.renew, diffusion.density)
        diffusion.has_density = True
    _differentiate(diffusion, rows)
    if job.dt == 0.0:
        _foresee(diffusion)
        _size_nudges(diffusion, rows)
    for i in range(size):
        out[0, i] = diffusion.job.values[0, i]
        for j in range(i + 1):
            total = diffusion.density.values[i, j]
            for k in range(size):
                total += jacobian[i, k] * rows[k + 1, j] + jacobian[j, k] * rows[k + 1, i]
            out[i + 1, j] = out[j + 1, i] = total


@Entry
def judge_noise(diffusion: Diffusion, attempt: Attempt) -> None:
    """The error of Qᵢⱼ counts against σᵢ σⱼ."""
    scales, result, size = diffusion.scratch, attempt.result, attempt.state.cols
    judge_rows(diffusion.travel, attempt, 1)
    if attempt.excess > 1.0:
        return
    _foresee(diffusion)
    for i in range(size):
        # Below the last, a deviation is made by the rounding of the differences.
        rounding = 1e-7 * attempt.length * abs(attempt.slopes[STAGES - 1, i])
        scales[i] = max(diffusion.deviations[i], math.sqrt(abs(result[i + 1, i])), rounding)
        for j in range(i + 1):
            allowed = tolerance(attempt, _TOLERANCE) * scales[i] * scales[j] + 1e-300
            attempt.excess = max(attempt.excess, abs(attempt.error[i + 1, j]) / allowed)
    if attempt.excess <= 1.0:
        _size_nudges(diffusion, result)


class Gathering(Struct):
    solver: Solver
    diffusion: Diffusion


@Entry
def gather(gathering: Gathering, job: Evaluation) -> None:
    """Q after dt, along the path from the job's state."""
    diffusion, rows = gathering.diffusion, gathering.solver.attempt.state
    size, diffusion.span = rows.cols, job.dt
    fill(rows, size + 1, size, 0.0)
    fill(diffusion.deviations, 1, size, 0.0)
    for j in range(size):
        rows[0, j] = 0.0 if math.isnan(job.states[0]) else job.states[j]
    _size_nudges(diffusion, rows)
    integrate(gathering.solver, job.time, job.dt)
    for i in range(size):
        for j in range(size):
            job.values[i, j] = rows[i + 1, j] if min(rows[i + 1, i], rows[j + 1, j]) > 0.0 else 0.0
    job.values.rows = job.values.cols = size
