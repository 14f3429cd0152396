"""The consider covariance: what slow errors do to an estimate that ignores them.

Unit Gauss-Markov errors u add L u to a reading, and so e to the estimate:

u′ = φ u + noise        e′ = Φ e + Bᵀ u′        Φ = (I − K H) F        Bᵀ = K L
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm.core.algebra.linalg import (
    add,
    add_gram,
    back_substitute,
    copy,
    fill,
    gram,
    multiply,
    subtract_product,
    weigh_rows,
)
from ssm.core.native import LANES, Entry, Matrix, Struct, kernel, load, store
from ssm.core.slow import SlowErrors, loadings
from ssm.core.support.checks import Array

from .._gaussian.decisions import UpdateStep
from .._gaussian.kalman import settled_gain
from .._gaussian.observation import Observation
from .._gaussian.predict import Forecast
from .._gaussian.transform import Transform


class ConsiderCov(Struct):
    """E = Cov e, and C = Cov(u, e). Each u decays at its `rate`; the rest is scratch."""

    cov: Matrix
    cross: Matrix
    rates: Matrix
    decays: Matrix
    square: Matrix
    tall: Matrix


def new_consider_cov(size: int, rates: Array) -> ConsiderCov:
    count = len(rates)
    return ConsiderCov(
        cov=Matrix(size, size),
        cross=Matrix(count, size),
        rates=Matrix.of(rates),
        decays=Matrix(1, count),
        square=Matrix(size, size),
        tall=Matrix(count, size),
    )


NO_CONSIDER = new_consider_cov(0, np.zeros(0))


@kernel
def decay(consider: ConsiderCov, dt: float) -> None:
    """φ = exp(−rate · dt), and C ← φ C."""
    for j in range(consider.rates.cols):
        same = j > 0 and consider.rates[j] == consider.rates[j - 1]
        consider.decays[j] = consider.decays[j - 1] if same else math.exp(-consider.rates[j] * dt)
    weigh_rows(consider.decays, consider.cross, consider.cross)


@kernel
def combine(consider: ConsiderCov, kept: Matrix, added: Matrix) -> None:
    """e ← keptᵀ e + addedᵀ u. With X = C kept: C ← X + added, E ← keptᵀ E kept + CᵀC − XᵀX."""
    multiply(consider.cross, kept, consider.tall)
    add(consider.tall, 1.0, added, consider.cross)
    multiply(consider.cov, kept, consider.square)
    gram(kept, consider.square, consider.cov)
    add_gram(consider.cov, consider.tall, added, consider.cov)
    add_gram(consider.cov, added, consider.cross, consider.cov)
    for i in range(consider.cov.rows):
        consider.cov[i, i] = max(consider.cov[i, i], 0.0)
        for j in range(i):
            consider.cov[i, j] = consider.cov[j, i]


class Sensitivity(Struct):
    """How one step answers to errors. `effects` is L for every channel, the scale's part aside."""

    width: int
    moving: Transform
    forecast: Forecast
    effects: Matrix
    scales: Matrix
    grows: Matrix
    usual: Matrix
    """Which errors are proportional, and each channel's usual variance."""
    consider: ConsiderCov
    identity: Matrix
    transition: Matrix
    kept: Matrix
    """Fᵀ and Φᵀ."""
    added: Matrix
    """B."""
    loadings: Matrix
    seen: Matrix
    """(H F)ᵀ."""
    root: Matrix
    """Of S, under the noise that the update settled on."""
    square: Matrix
    slope: Matrix
    gain: Matrix


def new_sensitivity(
    moving: Transform,
    forecast: Forecast,
    effects: Array,
    rates: Array,
    grows: Array,
    usual: Array,
    width: int,
) -> Sensitivity:
    """`effects` has a column for each u, a row for each channel, and a last row for the scale."""
    size, count = len(moving.mean.vector), len(rates)
    return Sensitivity(
        width=width,
        moving=moving,
        forecast=forecast,
        effects=Matrix.of(effects[:-1]),
        scales=Matrix.of(effects[-1]),
        grows=Matrix.of(grows),
        usual=Matrix.of(usual),
        consider=new_consider_cov(size, rates),
        identity=Matrix.of(np.eye(size)),
        transition=Matrix(size, size),
        kept=Matrix(size, size),
        added=Matrix(count, size),
        loadings=Matrix(width, count),
        seen=Matrix(size, width),
        root=Matrix(width, width),
        square=Matrix(width, width),
        slope=Matrix(size, width),
        gain=Matrix(width, size),
    )


@kernel
def _load(sensitivity: Sensitivity, observation: Observation) -> None:
    """Row i of L: the channel's effects, less the reference's, and E hᵢ times the scale's.

    Proportional ones are multiplied by √(Rᵢᵢ ÷ its usual value).
    """
    effects, loadings, reference = sensitivity.effects, sensitivity.loadings, observation.reference
    for i in range(observation.channels.cols):
        predicted = observation.reading[i] - observation.joint.residual[i]
        usual = sensitivity.usual[observation.channels[i]]
        usual += sensitivity.usual[reference] if reference >= 0 else 0.0
        growth = math.sqrt(observation.noise[i, i] / usual) - 1.0 if usual > 0.0 else 0.0
        for j in range(0, effects.cols, LANES):
            row = load(effects, observation.channels[i], j)
            if reference >= 0:
                row -= load(effects, reference, j)
            row = row + growth * load(sensitivity.grows, 0, j) * row
            store(loadings, i, j, row + predicted * load(sensitivity.scales, 0, j))
    loadings.rows = observation.channels.cols


@Entry
def carry_slow_errors(sensitivity: Sensitivity, step: UpdateStep) -> None:
    """Bring E and C through one step. F and H are the integrator's regressions, root⁻¹ A."""
    moving, kept, observation = sensitivity.moving, sensitivity.kept, step.observation
    consider = sensitivity.consider
    dt = sensitivity.forecast.prediction.time - sensitivity.forecast.belief.time
    copy(sensitivity.identity, kept)
    if dt != 0.0:
        gram(moving.weighted_unit, moving.spread, kept)
        back_substitute(moving.root, kept, kept)
    fill(sensitivity.added, sensitivity.added.rows, kept.cols, 0.0)
    sensitivity.loadings.rows = 0
    if observation.channels.cols:
        _load(sensitivity, observation)
        settled_gain(
            observation, step.decisions, sensitivity.square, sensitivity.root, sensitivity.gain
        )
        back_substitute(observation.joint.root, observation.joint.slope, sensitivity.slope)
        copy(kept, sensitivity.transition)
        multiply(kept, sensitivity.slope, sensitivity.seen)
        subtract_product(kept, sensitivity.seen, sensitivity.gain, kept)
        gram(sensitivity.loadings, sensitivity.gain, sensitivity.added)
        if moving.outputs.rotates:  # As the posterior has just been recentred.
            multiply(kept, moving.outputs.group.forth, consider.square)
            copy(consider.square, kept)
            multiply(sensitivity.added, moving.outputs.group.forth, consider.tall)
            copy(consider.tall, sensitivity.added)
    decay(consider, dt)
    combine(consider, kept, sensitivity.added)


def as_slow_errors(value: SlowErrors | Sequence[SlowErrors]) -> tuple[SlowErrors, ...]:
    parts: Any = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(part, SlowErrors) for part in parts):
        raise TypeError(f"slow_errors must be a SlowErrors, or a list of them, not {value!r}")
    return tuple(parts)


def slow_effects(errors: Sequence[SlowErrors], sources: Array) -> tuple[Array, Array, Array]:
    """Return what each unit error adds to each channel and, last, to the scale; their rates; and 1
    for those that are proportional."""
    parts = [loadings(part, sources.shape[1]) for part in errors]
    rows = np.vstack(parts)
    kinds = [(1 / part.lifetime, part.proportional) for part in errors]
    rates, grows = np.repeat(kinds, [len(part) for part in parts], axis=0).T
    return np.vstack([sources @ rows[:, :-1].T, rows[:, -1]]), rates, grows


def stored(consider: ConsiderCov) -> Array:
    """Return E above C."""
    return np.vstack([consider.cov.array, consider.cross.array])


def restore(consider: ConsiderCov, array: Array | None) -> None:
    size = len(consider.cov.array)
    consider.cov.array[:] = 0.0 if array is None else array[:size]
    consider.cross.array[:] = 0.0 if array is None else array[size:]
