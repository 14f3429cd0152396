"""The kernels that linear dynamics and linear sensors share."""

from ssm.core.algebra.linalg import add_to_rows, copy, multiply
from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Matrix, Struct
from ssm.core.support.checks import Array


class _Affine(Struct):
    matrix: Matrix
    control: Matrix
    push: Matrix


@Entry
def _apply(affine: _Affine, evaluation: Evaluation) -> None:
    """values = states Aᵀ + (B u)ᵀ."""
    multiply(evaluation.states, affine.matrix, evaluation.values)
    if evaluation.control.cols > 0 and affine.control.rows > 0:
        multiply(evaluation.control, affine.control, affine.push)
        add_to_rows(evaluation.values, 1.0, affine.push, evaluation.values)


def affine_hook(matrix: Array, control: Array | None = None) -> Hook:
    """Return the hook of x → A x + B u."""
    gain = Matrix() if control is None else Matrix.of(control.T)
    affine = _Affine(matrix=Matrix.of(matrix.T), control=gain, push=Matrix(1, len(matrix)))
    return Hook.to(_apply, affine)


def replace_matrix(hook: Hook, matrix: Array) -> None:
    """Give a hook from `affine_hook` another A of the same shape."""
    assert isinstance(hook.settings, _Affine)
    hook.settings.matrix.fill(matrix.T)


class _Constant(Struct):
    noise: Matrix


@Entry
def _constant_noise(constant: _Constant, evaluation: Evaluation) -> None:
    copy(constant.noise, evaluation.values)


def constant_hook(noise: Array) -> Hook:
    """Return the hook of a covariance that depends on nothing."""
    return Hook.to(_constant_noise, _Constant(noise=Matrix.of(noise)))
