"""Checking a compiled Q at every step, as a plain one is checked."""

import math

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
def _symmetrize(noise: Matrix, deviations: Matrix, factor: Matrix) -> bool:
    """Return whether Q is a covariance: its correlations, with the slack, factor as L D Lᵀ."""
    size = noise.rows
    for i in range(size):
        if not 0.0 <= noise[i, i] < math.inf:
            return False
        deviations[i] = math.sqrt(noise[i, i])
    for i in range(size):
        for j in range(i + 1):
            unit, lower, upper = deviations[i] * deviations[j], noise[i, j], noise[j, i]
            if not abs(lower - upper) <= _SLACK * unit or (unit == 0.0 and lower != 0.0):
                return False
            noise[i, j] = noise[j, i] = lower / 2 + upper / 2
            rest = (noise[i, j] / unit if unit > 0.0 else 0.0) + (_SLACK if i == j else 0.0)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k] * factor[k, k]
            factor[i, j] = rest if i == j else rest / factor[j, j]
        if not factor[i, i] > 0.0:
            return False
    return True


@Entry
def _checked_noise(checked: _Checked, job: Evaluation) -> None:
    call(checked.compiled, job)
    if not _symmetrize(job.values, checked.deviations, checked.factor):
        job.values.rows = 0  # So that no caller keeps it.
        call(checked.in_python, job)


def checked_noise(compiled: Hook, in_python: Hook, size: int) -> Hook:
    """Return a hook for Q that leaves any doubtful one to Python, which words the refusal."""
    deviations, factor = Matrix(1, size), Matrix(size, size)
    return Hook.to(
        _checked_noise,
        _Checked(compiled=compiled, in_python=in_python, deviations=deviations, factor=factor),
    )
