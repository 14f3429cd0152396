"""Setting up a `Transform` for any integrator and any model."""

import functools
from typing import Any

import numpy as np

from ssm.core.algebra.space import Space, continued, new_space, rotations_in, summed
from ssm.core.binding.methods import (
    Evaluation,
    bind,
    call_user,
    new_evaluation,
    returned,
)
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.integrator import Moments, Quadrature
from ssm.core.native import Entry, Hook, Indices, Matrix, Struct, python_hook
from ssm.core.spec.parts import integrator_spec
from ssm.core.spec.sensor import takes_over
from ssm.core.support.checks import Array, as_matrix, as_vector, warn
from ssm.core.support.values import trusted

from .._gaussian.transform import (
    Points,
    Tangent,
    Transform,
    expect,
    linearize,
    new_winding,
    sum_over_points,
    wind,
)

POINT_LIMIT = 250_000
VALUE_LIMIT = 50_000_000
"""The most points × channels. A filter holds several arrays of that size."""


def checked_rule(integrator: Any, size: int, width: int) -> tuple[Array, Array, Array]:
    """Return an integrator's points and both its weights, with the origin first."""
    name = f"{type(integrator).__name__}.rule({size})"
    rule = Quadrature(*integrator.rule(size))
    points = as_matrix(rule.points, f"the points of {name}")
    weights = as_vector(rule.weights, f"the weights of {name}")
    cov_weights = weights if rule.cov_weights is None else as_vector(rule.cov_weights, name)
    if points.shape != (len(weights), size) or cov_weights.shape != weights.shape:
        raise ValueError(f"{name} has points of shape {points.shape} and weights {weights.shape}")
    if len(points) * width > VALUE_LIMIT:
        raise ValueError(
            f"{name} has {len(points):,} points, too many for {width} channels; "
            "use a smaller rule, or pass the channels as several Measurements"
        )
    tolerance = 1e-9 * np.abs(weights).sum()
    errors = [weights.sum() - 1, weights @ points, cov_weights * points.T @ points - np.eye(size)]
    if any(np.abs(error).max() > tolerance for error in errors):
        raise ValueError(f"{name} must have weights that sum to 1, zero mean and unit covariance")
    if points[0].any():
        return np.vstack([np.zeros(size), points]), np.r_[0.0, weights], np.r_[0.0, cov_weights]
    return points, weights, cov_weights


def blank_transform(
    evaluation: Evaluation, inputs: Space, outputs: Space, unit: Array, weights: Array
) -> Transform:
    """Allocate a transform whose hooks are still to be set."""
    size, width = len(inputs.kinds.vector), len(outputs.kinds.vector)
    rows, nothing = max(len(unit), 4 * size + 1), Hook.nothing()
    return Transform(
        integrate=nothing,
        function=nothing,
        evaluation=evaluation,
        inputs=inputs,
        outputs=outputs,
        is_sensor=False,
        unit=Matrix.of(unit),
        weights=Matrix.of(weights),
        weighted_unit=Matrix.of(weights[:, None] * unit),
        mean=Matrix(1, size),
        root=Matrix(size, size),
        centre=Matrix(1, width),
        spread=Matrix(rows, width).fill(np.zeros((len(unit), width))),
        moves=Matrix(rows, size),
        winding=nothing,
        audit=nothing,
    )


def new_transform(
    integrator: Any,
    model: Any,
    method: str,
    inputs: Space,
    outputs: Space,
    *,
    by_kernel: bool = False,
    like: Evaluation | None = None,
) -> Transform:
    """Join an integrator to a model's `method`, which maps `inputs` to `outputs`."""
    size, width = len(inputs.kinds.vector), len(outputs.kinds.vector)
    spec = integrator_spec(integrator)
    by_kernel = by_kernel or spec.has_kernel
    by_points = by_kernel and spec.has_rule
    if by_points:
        unit, mean_weights, weights = checked_rule(integrator, size, width)
    else:
        unit = np.eye(size if by_kernel else size + width, size)
        weights = np.ones(len(unit))
    rows = max(len(unit), 4 * size + 1)
    winds = not (inputs.flat or outputs.flat) and (by_points or not by_kernel)
    # An integrator in Python adds and subtracts plainly, so it is shown the offsets of `wind`.
    winds |= (inputs.rotates or outputs.rotates) and not by_kernel
    evaluation = new_evaluation((1 + winds) * rows, size, width, like)
    transform = blank_transform(evaluation, inputs, outputs, unit, weights)
    transform.function, transform.is_sensor = bind(model, method, evaluation), method == "measure"
    if winds:
        transform.winding = Hook.to(wind, new_winding(rows, size, width))
    if by_points:
        on_axes = outputs.flat and not inputs.rotates and (unit != 0).sum(axis=1).max() <= 1
        points = Points(
            mean_weights=Matrix.of(mean_weights),
            axes=Indices.of(np.abs(unit).argmax(axis=1) if on_axes else []),
            radii=Matrix.of(unit.sum(axis=1)),
            shift=Matrix(1, width),
        )
        transform.integrate = Hook.to(sum_over_points, points)
    elif by_kernel:
        tangent = Tangent(
            jacobian=bind(model, "jacobian", evaluation),
            steps=Matrix(1, size),
            offsets=Matrix(4 * size + 1, width),
            slope=Matrix(size, width),
        )
        transform.integrate = Hook.to(linearize, tangent)
    else:
        transform.integrate = python_hook(functools.partial(_by_moments, integrator, transform))
    return transform


def rebind(transform: Transform, model: Any, method: str, *, plain: bool = False) -> None:
    """Put a model of the same class and sizes in the place of the transform's own."""
    if takes_over(model, transform.function):
        return
    transform.function = bind(model, method, transform.evaluation, plain=plain)
    if isinstance(tangent := transform.integrate.settings, Tangent):
        tangent.jacobian = bind(model, "jacobian", transform.evaluation, plain=plain)


def _whitened(root: Array, cross: Array, variances: Array) -> Array:
    """Return root⁻ᵀ C, leaving out the directions that rootᵀ root has lost to rounding."""
    pivots, deviations = np.diagonal(root), np.linalg.norm(root, axis=0)
    slope, live = np.zeros_like(cross), pivots > 0
    block, units = root[np.ix_(live, live)].T, deviations[live, None]
    if (pivots[live] > 1e-4 * deviations[live]).all():
        slope[live] = np.linalg.solve(block, cross[live])
    else:
        slope[live] = np.linalg.lstsq(block / units, cross[live] / units, rcond=1e-7)[0]
    if ((slope**2).sum(axis=0) > (1 + 1e-8) * variances).any():
        # More than all of U is explained, so the integrator has lost the smallest components too.
        slope[live] = np.linalg.lstsq(block, cross[live], rcond=1e-7)[0]
    return slope


def _check_definite(cov: Array, mean: Array, name: str) -> None:
    units = np.sqrt(np.abs(np.diagonal(cov))) + 1e-6 * np.abs(mean) + 1e-12
    if np.linalg.eigvalsh(cov / units / units[:, None])[0] < -1e-2:
        warn(
            f"{name} returned a covariance with a negative variance, which is taken for zero; "
            "use weights that are not negative"
        )


def _by_moments(integrator: Any, transform: Transform) -> None:
    """Ask for μ, U and C. The spread is then A = root⁻ᵀ C, above a root of U − AᵀA."""
    evaluation, root, angles = (
        transform.evaluation,
        transform.root.array,
        transform.outputs.kinds.vector.nonzero()[0],
    )
    mean, width = transform.mean.vector.copy(), len(transform.centre.vector)
    capacity = 4 * len(mean) + 1

    def raw(states: Array) -> Array:
        evaluation.states.fill(states)
        transform.function.run(evaluation)
        return evaluation.values.array.copy()

    centre = raw(mean[None])[0]

    def wound(states: Array) -> Array:
        transform.moves.fill(np.vstack([mean, states]) - mean)
        transform.winding.run(transform)
        values: Array = centre + transform.spread.array[1:]
        return values

    def function(states: Array) -> Array:
        """The model, with its angles made continuous around their value at the mean."""
        states = returned(states, (len(states), len(mean)), "the points of the integrator")
        if transform.winding.code:
            return np.vstack(
                [wound(states[i : i + capacity - 1]) for i in range(0, len(states), capacity - 1)]
            )
        values = np.vstack([raw(states[i : i + capacity]) for i in range(0, len(states), capacity)])
        return continued(values, centre, angles.tolist())

    name = f"{type(integrator).__name__}.moments"
    gaussian = trusted(Gaussian, mean=mean.copy(), cov=root.T @ root)
    result = call_user(integrator, "moments", function, gaussian)
    if not isinstance(result, tuple) or len(result) != 3:
        raise ModelError(f"{name} must return Moments(mean, cov, cross)")
    shapes = [(width,), (width, width), (len(mean), width)]
    expected, cov, cross = map(returned, result, shapes, [name] * 3)
    _check_definite(cov, expected, name)
    slope = _whitened(root, cross, np.diagonal(cov))
    rest = cov - slope.T @ slope
    np.fill_diagonal(rest, np.diagonal(rest).clip(0))
    deviations = np.sqrt(np.diagonal(cov).clip(0))
    units = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(rest / units / units[:, None])
    if rotations := rotations_in(transform.outputs):
        expected = summed(centre, expected - centre, rotations)
    transform.centre.fill(expected)
    transform.spread.fill(np.vstack([slope, (vectors * np.sqrt(values.clip(0))).T * deviations]))


class _Belief(Struct):
    mean: Matrix
    cov: Matrix


@Entry
def _expect(belief: _Belief, transform: Transform) -> None:
    expect(transform, belief.mean, belief.cov)


def moments_by_kernel(integrator: Any, model: Any, gaussian: Gaussian, width: int) -> Moments:
    """Run a built-in integrator's kernel from Python."""
    spaces = new_space(len(gaussian.mean)), new_space(width)
    transform = new_transform(integrator, model, "measure", *spaces, by_kernel=True)
    belief = _Belief(mean=Matrix.of(gaussian.mean), cov=Matrix.of(gaussian.cov))
    Hook.to(_expect, belief).run(transform)
    spread = transform.spread.array
    cov = transform.weights.vector * spread.T @ spread
    cross = transform.root.array.T @ transform.weighted_unit.array.T @ spread
    return Moments(transform.centre.vector.copy(), (cov + cov.T) / 2, cross)
