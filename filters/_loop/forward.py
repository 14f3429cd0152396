"""The filter's one loop."""

from ssm.core.algebra.linalg import copy, fill, is_finite, wrap_angles
from ssm.core.errors import FilterError
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel
from ssm.filters._conditioning.work import Work
from ssm.filters._loop import table as column
from ssm.filters._loop.lockout import Inflation, Watch, is_locked_out, needed_inflation
from ssm.filters._loop.observe import Reading
from ssm.filters._loop.predict import Motion
from ssm.filters._loop.table import (
    Table,
    decisions_start,
    read_control,
    read_reading,
    write_decisions,
    write_row,
    write_state,
)


class Pipeline(Struct):
    """Everything a step goes through, in order. `inflate` does nothing unless recovery is on."""

    motion: Motion
    predict: Hook
    reading: Reading
    anchors: Matrix
    observe: Hook
    work: Work
    correct: Hook
    watch: Watch
    inflation: Inflation
    inflate: Hook
    first_memory: Matrix
    recoveries: int = 0


@kernel
def predict_and_observe(line: Pipeline, table: Table, row: int) -> None:
    """Bring the belief to the row's time and set the row's reading against it."""
    motion = line.motion
    motion.dt = table.times[row] - motion.time
    read_control(table, row, motion.moving.job.control)
    call(line.predict, motion)
    read_reading(table, row, line.reading, line.anchors)
    call(line.observe, line.work)


@kernel
def keep_prediction(line: Pipeline) -> None:
    """The posterior of a step with no channel."""
    work = line.work
    copy(line.motion.predicted_mean, work.mean)
    copy(line.motion.predicted_cov, work.cov)
    fill(work.faults, 1, work.faults.cols, 0.0)
    work.iterations, work.converged, work.log_likelihood, work.nis = 0, True, 0.0, 0.0


@kernel
def tidy(mean: Matrix, cov: Matrix, before: Matrix) -> None:
    """Check a result, and remove what rounding left of asymmetry and of negative variances."""
    if not (is_finite(mean) and is_finite(cov)):
        raise FilterError("the estimate overflowed; check the units of the readings and the model")
    for i in range(cov.rows):
        if cov[i, i] < -1e-6 * abs(before[i, i]):
            raise FilterError(
                "a variance became negative; {integrator} needs weights that are not negative here"
            )
        for j in range(i):
            cov[i, j] = cov[j, i] = cov[j, i] if min(cov[i, i], cov[j, j]) > 0.0 else 0.0
        cov[i, i] = max(cov[i, i], 0.0)


@kernel
def adopt(line: Pipeline, table: Table, row: int) -> None:
    """Make the posterior the belief, and record it."""
    motion, work = line.motion, line.work
    wrap_angles(work.mean, motion.moving.angles)
    copy(work.mean, motion.mean)
    copy(work.cov, motion.cov)
    motion.time = table.times[row]
    write_state(work.mean, work.cov, table.results, row)


@kernel
def _recover(line: Pipeline) -> None:
    """Widen the posterior to cover the readings, and forget what was learned while lost."""
    line.inflation.factor = needed_inflation(line.reading)
    call(line.inflate, line.work)
    copy(line.first_memory, line.work.memory)
    line.recoveries += 1
    for channel in range(line.watch.streaks.cols):
        line.watch.streaks[channel] = 0


@kernel
def _record(line: Pipeline, table: Table, row: int, locked_out: bool) -> None:
    results, work, reading = table.results, line.work, line.reading
    results[row, column.TIME] = table.times[row]
    results[row, column.LOG_LIKELIHOOD], results[row, column.NIS] = work.log_likelihood, work.nis
    results[row, column.ITERATIONS] = work.iterations
    results[row, column.CONVERGED], results[row, column.LOCKED_OUT] = work.converged, locked_out
    results[row, column.INFLATION] = line.inflation.factor
    width = reading.values.cols
    write_row(reading.innovations, results, row, decisions_start(work, width) - width)
    write_decisions(reading, work, results, row)


@Entry
def filter_rows(line: Pipeline, table: Table) -> None:
    """Predict, observe, correct and record. A step that fails leaves the belief as it was."""
    work = line.work
    while table.first < table.last:
        row = table.first
        predict_and_observe(line, table, row)
        work.explained, line.inflation.factor = False, 1.0
        copy(work.memory, work.next_memory)
        if work.channels.cols:
            call(line.correct, work)
        else:
            keep_prediction(line)
        tidy(work.mean, work.cov, line.motion.predicted_cov)
        copy(work.next_memory, work.memory)
        locked_out = is_locked_out(line.watch, line.reading) and not work.explained
        if locked_out and line.inflate.code:
            _recover(line)
        adopt(line, table, row)
        _record(line, table, row, locked_out)
        table.first += 1
