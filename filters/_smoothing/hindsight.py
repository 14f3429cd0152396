"""Deciding the outliers again from the smoothed states, and filtering under those decisions."""

from ssm.core.algebra.linalg import copy
from ssm.core.native import Entry, Hook, Struct, call

from .._loop.forward import Pipeline, adopt, keep_prediction, predict_and_observe, tidy
from .._loop.table import (
    INFLATION,
    Table,
    decisions_start,
    read_control,
    read_decisions,
    read_reading,
    read_state,
    write_decisions,
)


class Hindsight(Struct):
    pipeline: Pipeline
    revisit: Hook
    replay: Hook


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
        read_control(table, row, pipeline.motion.moving.evaluation.control)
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
