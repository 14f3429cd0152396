"""Checking a compiled Q at every step, as a plain one is checked."""

import math

from ssm.core.algebra.linalg import cholesky, copy
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

_SLACK = 1e-6
"""As `as_covariance` allows, in the correlation matrix."""


class _Checked(Struct):
    compiled: Hook
    in_python: Hook
    deviations: Matrix
    factor: Matrix


@kernel
def symmetrize(noise: Matrix, deviations: Matrix, factor: Matrix) -> bool:
    """Return whether Q is a covariance: with the slack on its diagonal, it has a root."""
    size = noise.rows
    for i in range(size):
        if not 0.0 <= noise[i, i] < math.inf:
            return False
        deviations[i] = math.sqrt(noise[i, i])
    diagonal = True
    for i in range(size):
        for j in range(i):
            lower, upper = noise[i, j], noise[j, i]
            if lower != 0.0 or upper != 0.0:
                unit, diagonal = deviations[i] * deviations[j], False
                if not (abs(lower - upper) <= _SLACK * unit and unit > 0.0):
                    return False
                noise[i, j] = noise[j, i] = lower / 2 + upper / 2
    if diagonal:
        return True
    copy(noise, factor)
    for i in range(size):
        factor[i, i] = (1.0 + _SLACK) * noise[i, i] if noise[i, i] > 0.0 else 1.0
    cholesky(factor, factor)
    definite = True
    for i in range(size):
        definite &= factor[i, i] > 0.0
    return definite


@Entry
def _checked_noise(checked: _Checked, job: Evaluation) -> None:
    call(checked.compiled, job)
    if not symmetrize(job.values, checked.deviations, checked.factor):
        job.values.rows = 0  # So that no caller keeps it.
        call(checked.in_python, job)


def checked_noise(compiled: Hook, in_python: Hook, size: int) -> Hook:
    """Return a hook for Q that leaves any doubtful one to Python, which words the refusal."""
    deviations, factor = Matrix(1, size), Matrix(size, size)
    return Hook.to(
        _checked_noise,
        _Checked(compiled=compiled, in_python=in_python, deviations=deviations, factor=factor),
    )
