"""The smoother's three passes: backward, deciding again, and forward under fixed decisions."""

from ssm.core.algebra.linalg import add, copy
from ssm.core.algebra.space import minus, normalize
from ssm.core.native import Entry, Hook, Matrix, Struct, call
from ssm.filters._conditioning.joint import Joint, Regression, relate
from ssm.filters._conditioning.kalman import Gain, condition_cov, condition_mean
from ssm.filters._loop.forward import Pipeline, adopt, keep_prediction, predict_and_observe, tidy
from ssm.filters._loop.predict import propagate
from ssm.filters._loop.table import (
    INFLATION,
    Table,
    decisions_start,
    read_control,
    read_decisions,
    read_reading,
    read_state,
    write_decisions,
    write_state,
)


class Hindsight(Struct):
    pipeline: Pipeline
    regression: Regression
    joint: Joint
    gain: Gain
    noise: Matrix
    no_weights: Matrix
    revisit: Hook
    replay: Hook


@Entry
def smooth_rows(hindsight: Hindsight, table: Table) -> None:
    """Rauch-Tung-Striebel, in place, from the last row back. The belief is the later smoothed one.

    With G = C (U + Q)⁻¹: mˢ = m + G (mˢ′ − E f), and Pˢ = P − G (U + Q − Pˢ′) Gᵀ, which is the
    Kalman update's sum of squares with Q + Pˢ′ for R.
    """
    pipeline, joint, gain = hindsight.pipeline, hindsight.joint, hindsight.gain
    motion, moving = pipeline.motion, pipeline.motion.moving
    later, filtered = pipeline.forecast.belief, pipeline.forecast.prediction
    while table.first < table.last:
        row = table.last - 1
        if later.time != table.times[row]:
            read_state(table.results, row, filtered.mean, filtered.cov)
            propagate(motion, filtered, later.time - table.times[row])
            relate(hindsight.regression, moving, moving.spread, joint)
            minus(moving.outputs, later.mean, moving.centre, joint.residual)
            condition_mean(joint, motion.noise.values, hindsight.no_weights, gain, later.mean)
            add(motion.noise.values, 1.0, later.cov, hindsight.noise)
            condition_cov(joint, hindsight.noise, gain, later.cov)
            tidy(later.mean, later.cov, filtered.cov)
            normalize(moving.outputs, later.mean)
        write_state(later.mean, later.cov, table.results, row)
        read_control(table, row, moving.evaluation.control)
        later.time = table.times[row]
        table.last -= 1


@Entry
def revisit_rows(hindsight: Hindsight, table: Table) -> None:
    """Have the update decide each row again, now from the smoothed state."""
    pipeline, results = hindsight.pipeline, table.results
    step, smoothed = pipeline.step, pipeline.observer.prediction
    screening = pipeline.observer.screening
    start = decisions_start(smoothed.mean.cols, screening.usable.cols)
    while table.first < table.last:
        row = table.first
        read_state(results, row, smoothed.mean, smoothed.cov)
        smoothed.time = table.times[row]
        read_reading(table, row, pipeline.observer.reading, pipeline.anchors)
        call(pipeline.observe, step.observation)
        read_decisions(results, row, start, screening, step.decisions)
        if step.observation.channels.cols:
            copy(smoothed.mean, step.posterior.mean)
            copy(smoothed.cov, step.posterior.cov)
            copy(step.memory.kept, step.memory.next)
            call(hindsight.revisit, step)
            copy(step.memory.next, step.memory.kept)
        write_decisions(screening, step.decisions, results, row, start)
        table.first += 1


@Entry
def replay_rows(hindsight: Hindsight, table: Table) -> None:
    """Filter again, under the decisions and recoveries that the rows hold."""
    pipeline, recovery = hindsight.pipeline, hindsight.pipeline.recovery
    step, prediction = pipeline.step, pipeline.forecast.prediction
    screening = pipeline.observer.screening
    start = decisions_start(prediction.mean.cols, screening.usable.cols)
    while table.first < table.last:
        row = table.first
        predict_and_observe(pipeline, table, row)
        if step.observation.channels.cols:
            read_decisions(table.results, row, start, screening, step.decisions)
            call(hindsight.replay, step)
        else:
            keep_prediction(prediction, step.decisions, step.posterior)
        tidy(step.posterior.mean, step.posterior.cov, prediction.cov)
        recovery.inflation.factor = table.results[row, INFLATION]
        if recovery.inflation.factor > 1.0:
            call(recovery.inflate, step.posterior)
        adopt(pipeline, table, row)
        table.first += 1
