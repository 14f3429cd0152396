"""Deciding the outliers again from the smoothed states."""

import math

from ssm.core.algebra.linalg import add_gram, copy, multiply, scale, solve
from ssm.core.algebra.space import plus
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import Decisions, Posterior, UpdateStep
from .._gaussian.kalman import Cavity, Gain, new_cavity, score, take_out
from .._gaussian.observation import Observation
from .._gaussian.predict import Estimate
from .._low_rank.setup import on_whole_matrices
from .._step.single import Pipeline, new_pass
from .._step.table import Table, decisions_start, read_decisions, read_state, write_decisions


class _Replay(Struct):
    pipeline: Pipeline
    condition: Hook


@Entry
def _replay_row(replay: _Replay, table: Table) -> None:
    step, screening = replay.pipeline.step, replay.pipeline.observer.screening
    start = decisions_start(step.posterior.mean.cols, screening.usable.cols)
    read_decisions(table.results, table.first, start, screening, step.decisions)
    if step.observation.channels.cols:
        call(replay.condition, step)


def replaying(pipeline: Pipeline, condition: Hook) -> Hook:
    """Return a pass's `replay`: it loads the row's decisions, and calls a hook on the step."""
    return Hook.to(_replay_row, _Replay(pipeline=pipeline, condition=condition))


class _Revisit(Struct):
    pipeline: Pipeline
    decide: Hook


@Entry
def _read_smoothed(revisit: _Revisit, table: Table) -> None:
    smoothed = revisit.pipeline.forecast.prediction
    read_state(table.results, table.first, smoothed.mean, smoothed.cov)


@kernel
def _stay(smoothed: Estimate, posterior: Posterior) -> None:
    copy(smoothed.mean, posterior.mean)
    copy(smoothed.cov, posterior.cov)


@Entry
def _decide_again(revisit: _Revisit, step: UpdateStep) -> None:
    """Only the decisions count, and what the update learns on the way."""
    _stay(revisit.pipeline.forecast.prediction, step.posterior)
    call(revisit.decide, step)
    copy(step.memory.next, step.memory.kept)
    _stay(revisit.pipeline.forecast.prediction, step.posterior)


@Entry
def _write_decisions(revisit: _Revisit, table: Table) -> None:
    step, screening = revisit.pipeline.step, revisit.pipeline.observer.screening
    start = decisions_start(step.posterior.mean.cols, screening.usable.cols)
    write_decisions(screening, step.decisions, table.results, table.first, start)


def revisiting_pass(pipeline: Pipeline, decide: Hook) -> Hook:
    """Return the pass in which an update's hook decides each row again, from its smoothed state."""
    revisit = _Revisit(pipeline=pipeline, decide=decide)
    return new_pass(
        pipeline,
        predict=Hook.to(_read_smoothed, revisit),
        replay=replaying(pipeline, Hook.to(_decide_again, revisit)),
        record=Hook.to(_write_decisions, revisit),
    )


class _ByWeights(Struct):
    """For an update whose decisions are all in its weights, and which has only `correct`."""

    pipeline: Pipeline
    correct: Hook
    condition: Hook
    gain: Gain
    cavity: Cavity
    pull: Matrix
    shift: Matrix


@kernel
def _weigh(observation: Observation, decisions: Decisions) -> None:
    """Rᵢⱼ / √(wᵢ wⱼ). A channel that was dropped has no correlations, and next to no weight."""
    weights, nominal = decisions.weights, observation.noise
    copy(nominal, decisions.noise)
    for i in range(nominal.rows):
        for j in range(nominal.rows):
            both = weights[i] * weights[j]
            dropped = 1e30 * (i == j) * (nominal[i, i] + observation.joint.cov[i, i])
            decisions.noise[i, j] = nominal[i, j] / math.sqrt(both) if both > 1e-300 else dropped


@Entry
def _replay_weights(settings: _ByWeights, step: UpdateStep) -> None:
    _weigh(step.observation, step.decisions)
    call(settings.condition, step)
    score(settings.gain, step)


@Entry
def _correct_from_cavity(settings: _ByWeights, step: UpdateStep) -> None:
    """With X = (N + Ω − V)⁻¹ Cᵀ as in `take_out`, the other readings say m ⊞ −Xᵀ e and P + C X."""
    joint, others = step.observation.joint, settings.pipeline.forecast.prediction
    _weigh(step.observation, step.decisions)
    if not take_out(settings.cavity, step.decisions.noise, joint):
        return
    solve(settings.cavity.root, joint.cross, settings.pull)
    multiply(joint.residual, settings.pull, settings.shift)
    scale(settings.shift, -1.0, settings.shift)
    plus(joint.space, joint.mean, settings.shift, others.mean)
    add_gram(joint.prior_cov, joint.cross, settings.pull, others.cov)
    call(settings.pipeline.observe, step.observation)
    if step.observation.channels.cols:
        call(settings.correct, step)
        copy(step.memory.kept, step.memory.next)


def hindsight_by_weights(
    pipeline: Pipeline, correct: Hook, context: UpdateContext
) -> tuple[Hook, Hook]:
    """Return the hooks that revisit and replay, for an update that has none of its own."""
    settings = _ByWeights(
        pipeline=pipeline,
        correct=correct,
        condition=context.condition,
        gain=context.gain,
        cavity=new_cavity(context.width),
        pull=Matrix(context.width, context.size),
        shift=Matrix(1, context.size),
    )
    revisit, replay = (Hook.to(each, settings) for each in (_correct_from_cavity, _replay_weights))
    return on_whole_matrices(revisit, context), on_whole_matrices(replay, context)
