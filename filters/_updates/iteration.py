"""The one iteration, to which most updates add only a way of weighing channels."""

from typing import Any, Literal, NamedTuple

import attrs

from ssm.core.algebra.linalg import copy, fill
from ssm.core.algebra.space import Space, minus
from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, call, kernel, load, store
from ssm.core.support.checks import POSITIVE, counted

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import Decisions, Memory, Posterior, UpdateStep, keep_nominal, trust_all
from .._gaussian.kalman import DRAFT, FINISH, WHOLE, Gain, score
from .._gaussian.observation import Observation
from .._gaussian.scatter import Scatter, measure_scatter, new_scatter
from .base import BoundUpdate, BuiltInUpdate

LATENT_COST = 1.3
"""For the updates that change R only by dropping or isolating channels."""


class Weighing(Struct):
    """The job of a weigher's hooks. They read the observation and scatter, and write the rest."""

    observation: Observation
    scatter: Scatter
    decisions: Decisions
    memory: Memory


class Weigher(NamedTuple):
    """What an update adds to the iteration."""

    assemble: Hook | None = None
    """From the decisions' weights and outliers to their noise. Left out, that is the nominal."""
    start: Hook | None = None
    """The first weights and outliers, if not all inliers."""
    reweigh: Hook | None = None
    """From the scatter to new weights and outliers."""
    finish: Hook | None = None


class _Convergence(Struct):
    relative: bool
    tolerance: float
    previous: Matrix
    change: Matrix


class _Iteration(Struct):
    start: Hook
    assemble: Hook
    condition: Hook
    gain: Gain
    scatter: Hook
    reweigh: Hook
    finish: Hook
    weighing: Weighing
    convergence: _Convergence
    cap: int


@kernel
def _has_converged(test: _Convergence, space: Space, posterior: Posterior) -> bool:
    """‖Δm‖ ≤ tolerance · ‖previous m‖ if relative, else every |Δmᵢ| ≤ tolerance · √Pᵢᵢ."""
    limit, change, norm, within = test.tolerance**2, 0.0, 0.0, True
    minus(space, posterior.mean, test.previous, test.change)
    for i in range(posterior.mean.cols):
        square = test.change[i] ** 2
        change, norm = change + square, norm + test.previous[i] ** 2
        within &= square <= limit * posterior.cov[i, i] + 1e-30 * posterior.mean[i] ** 2
    return change <= limit * norm if test.relative else within


@Entry
def _iterate(iteration: _Iteration, step: UpdateStep) -> None:
    """Update the state; stop if it has settled; measure the scatter; reweigh; and again."""
    observation, decisions, weighing = step.observation, step.decisions, iteration.weighing
    trust_all(observation, decisions)
    fill(decisions.outliers, 1, observation.channels.cols, 0.0)
    call(iteration.start, weighing)
    decisions.iterations = 0
    while True:
        call(iteration.assemble, weighing)
        iteration.gain.stage = DRAFT if iteration.reweigh.code else WHOLE
        call(iteration.condition, step)
        decisions.iterations += 1
        decisions.converged = not iteration.reweigh.code or (
            decisions.iterations > 1
            and _has_converged(iteration.convergence, observation.joint.space, step.posterior)
        )
        if decisions.converged or decisions.iterations >= iteration.cap:
            break
        copy(step.posterior.mean, iteration.convergence.previous)
        call(iteration.scatter, step)
        call(iteration.reweigh, weighing)
    if iteration.reweigh.code:
        iteration.gain.stage = FINISH
        call(iteration.condition, step)
    score(iteration.gain, step)
    call(iteration.finish, weighing)


@Entry
def _revisit(iteration: _Iteration, step: UpdateStep) -> None:
    """One more reweighing, with W from the smoothed state. No iteration has led up to it."""
    step.decisions.iterations = 0
    call(iteration.scatter, step)
    call(iteration.reweigh, iteration.weighing)


@Entry
def _replay(iteration: _Iteration, step: UpdateStep) -> None:
    """Condition under the weights and outliers that the step already holds."""
    keep_nominal(step.observation, step.decisions)
    call(iteration.assemble, iteration.weighing)
    call(iteration.condition, step)
    score(iteration.gain, step)


def iterate(
    weigher: Weigher,
    context: UpdateContext,
    *,
    cap: int = 1,
    relative: bool = False,
    tolerance: float = 0.0,
) -> BoundUpdate:
    """Bind a weigher to the shared iteration. Without `reweigh` it makes one pass."""
    step, scatter = context.step, new_scatter(context.projection, context.width)
    previous, change = Matrix(1, context.size), Matrix(1, context.size)
    iteration = _Iteration(
        **{name: hook or Hook.nothing() for name, hook in weigher._asdict().items()},
        condition=context.condition,
        gain=context.gain,
        scatter=Hook.to(measure_scatter, scatter) if weigher.reweigh else Hook.nothing(),
        weighing=Weighing(
            observation=step.observation,
            scatter=scatter,
            decisions=step.decisions,
            memory=step.memory,
        ),
        convergence=_Convergence(
            relative=relative, tolerance=tolerance, previous=previous, change=change
        ),
        cap=cap,
    )

    def hindsight() -> tuple[Hook, Hook]:
        return Hook.to(_revisit, iteration), Hook.to(_replay, iteration)

    return BoundUpdate(Hook.to(_iterate, iteration), hindsight if weigher.reweigh else None)


def _check_stop(update: Any, field: Any, stop: Any) -> None:
    if stop not in ("sigma", "relative"):
        raise ValueError(f"stop must be 'sigma' or 'relative', not {stop!r}")


@attrs.frozen(slots=False, kw_only=True)
class IteratedUpdate(BuiltInUpdate, hindsight=True):
    stop: Literal["sigma", "relative"] = attrs.field(default="sigma", validator=_check_stop)
    tolerance: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(POSITIVE)
    )
    max_iterations: int = attrs.field(default=100, validator=counted(1, 100_000))

    def _iterate(self, weigher: Weigher, context: UpdateContext) -> BoundUpdate:
        relative = self.stop == "relative"
        tolerance = self.tolerance or (1e-4 if relative else 1e-2)
        cap = self.max_iterations
        return iterate(weigher, context, cap=cap, relative=relative, tolerance=tolerance)


class _Isolation(Struct):
    every_channel: bool
    tied: Matrix
    """1 for each channel that keeps its correlations."""


@kernel
def _widened(noise: Matrix, decisions: Decisions, i: int) -> float:
    """Rᵢᵢ / weight. Conditioning leaves out a channel of weight zero, whatever its variance."""
    return noise[i, i] / (decisions.weights[i] if decisions.weights[i] > 0.0 else 1.0)


@kernel
def _isolate_parts(observation: Observation, tied: Matrix, decisions: Decisions) -> None:
    """The parts must already have their shape."""
    nominal, parts = observation.parts, decisions.parts
    for i in range(nominal.own.cols):
        parts.own[i] = nominal.own[i] if tied[i] else _widened(observation.noise, decisions, i)
        for k in range(nominal.shared.rows):
            parts.shared[k, i] = tied[i] * nominal.shared[k, i]


@Entry
def _isolate(isolation: _Isolation, weighing: Weighing) -> None:
    """An outlier, or else every channel, loses its correlations and gets variance Rᵢᵢ / weight."""
    noise, decisions, tied = weighing.observation.noise, weighing.decisions, isolation.tied
    for i in range(noise.rows):
        tied[i] = not (isolation.every_channel or decisions.outliers[i] > 0.0)
    if weighing.observation.joint.is_factored:
        _isolate_parts(weighing.observation, tied, decisions)
        return
    for j in range(0, noise.cols, LANES):
        columns = load(tied, 0, j)
        for i in range(noise.rows):
            store(decisions.noise, i, j, tied[i] * columns * load(noise, i, j))
    for i in range(noise.rows):
        decisions.noise[i, i] = noise[i, i] if tied[i] else _widened(noise, decisions, i)
    decisions.noise.rows = decisions.noise.cols = noise.rows


def isolating(width: int, *, every_channel: bool = False) -> Hook:
    """Return a weigher's `assemble`."""
    return Hook.to(_isolate, _Isolation(every_channel=every_channel, tied=Matrix(1, width)))
