"""One step of the filter, and the loop that every forward pass of one Gaussian runs."""

from ssm.core.algebra.linalg import add, copy, fill, is_finite
from ssm.core.algebra.space import normalize
from ssm.core.errors import FilterError
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._gaussian.decisions import Decisions, Memory, Posterior, UpdateStep
from .._gaussian.observe import Observer, Screening
from .._gaussian.predict import Estimate, Forecast, Motion
from . import table as column
from .consider import ConsiderCov
from .lockout import Inflation, LockoutMonitor, is_locked_out, needed_inflation
from .table import (
    TIME,
    Table,
    decisions_start,
    read_control,
    read_reading,
    read_state,
    write_decisions,
    write_row,
    write_state,
)


class Recovery(Struct):
    """What follows a lock-out. `inflate` does nothing unless recovery is on."""

    inflate: Hook
    inflation: Inflation
    first_memory: Matrix
    count: int = 0


class Pipeline(Struct):
    """The stages of a step, in order, each beside its settings or its job."""

    predict: Hook
    motion: Motion
    forecast: Forecast
    anchors: Matrix
    """The sensor's own, for a table that moves them."""
    observe: Hook
    observer: Observer
    correct: Hook
    step: UpdateStep
    write_details: Hook
    watch: LockoutMonitor
    recovery: Recovery
    slow: Hook
    consider: ConsiderCov
    """What `slow` carries."""


class Pass(Struct):
    """Where a pass over the rows gets its decisions, and what it records.

    The filter's own pass has none of the first three hooks. Their job is the table.
    """

    pipeline: Pipeline
    predict: Hook
    """Sets the prediction, in place of the dynamics."""
    replay: Hook
    """Conditions under the decisions that a row holds, in place of the update."""
    record: Hook
    """Keeps what it needs of a step, in place of writing the state."""
    carry: Hook
    """Carries the slow errors through the step."""


def new_pass(pipeline: Pipeline, **hooks: Hook) -> Hook:
    """Return the hook, for a table, of a pass with these hooks."""
    nothing = dict.fromkeys(("predict", "replay", "record", "carry"), Hook.nothing())
    return Hook.to(run_pass, Pass(pipeline=pipeline, **nothing | hooks))


@kernel
def read_inputs(pipeline: Pipeline, table: Table) -> None:
    """Load the time, the control and the reading of the row under way."""
    pipeline.forecast.prediction.time = table.times[table.first]
    dt = pipeline.forecast.prediction.time - pipeline.forecast.belief.time
    if dt > 0.0:
        table.shortest, table.longest = min(table.shortest, dt), max(table.longest, dt)
    read_control(table, table.first, pipeline.motion.moving.evaluation.control)
    read_reading(table, table.first, pipeline.observer.reading, pipeline.anchors)


@kernel
def _keep_prediction(prediction: Estimate, decisions: Decisions, posterior: Posterior) -> None:
    """The result of a step with no channel."""
    copy(prediction.mean, posterior.mean)
    copy(prediction.cov, posterior.cov)
    posterior.log_likelihood = posterior.nis = 0.0
    fill(decisions.faults, 1, decisions.faults.cols, 0.0)
    decisions.iterations, decisions.converged = 0, True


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
def update(pipeline: Pipeline, replay: Hook, table: Table) -> None:
    """From the prediction that has been observed to the posterior. Every pass takes this step."""
    step, prediction = pipeline.step, pipeline.forecast.prediction
    decisions, posterior = step.decisions, step.posterior
    decisions.explained = False
    copy(step.memory.kept, step.memory.next)
    call(replay, table)
    if step.observation.channels.cols == 0:
        _keep_prediction(prediction, decisions, posterior)
    elif not replay.code:
        call(pipeline.correct, step)
    tidy(posterior.mean, posterior.cov, prediction.cov)


@kernel
def _adopt(settings: Pass, table: Table) -> None:
    """Record the posterior, and make it the belief."""
    pipeline = settings.pipeline
    posterior, belief = pipeline.step.posterior, pipeline.forecast.belief
    normalize(pipeline.motion.moving.outputs, posterior.mean)
    call(settings.record, table)
    call(settings.carry, pipeline.step)
    copy(posterior.mean, belief.mean)
    copy(posterior.cov, belief.cov)
    belief.time = table.times[table.first]
    if not settings.record.code:
        if settings.carry.code:
            add(posterior.cov, 1.0, pipeline.consider.cov, posterior.cov)
        write_state(posterior.mean, posterior.cov, table.results, table.first)


@kernel
def _recover(
    recovery: Recovery,
    screening: Screening,
    posterior: Posterior,
    memory: Memory,
    watch: LockoutMonitor,
) -> None:
    """Widen the posterior to cover the readings, and forget what was learned while lost."""
    recovery.inflation.factor = needed_inflation(screening)
    call(recovery.inflate, posterior)
    copy(recovery.first_memory, memory.kept)
    recovery.count += 1
    for channel in range(watch.streaks.cols):
        watch.streaks[channel] = 0


@kernel
def review(pipeline: Pipeline) -> bool:
    """Keep what the update has learned, and deal with any lock-out. Returns whether it is one."""
    step, recovery, observer = pipeline.step, pipeline.recovery, pipeline.observer
    copy(step.memory.next, step.memory.kept)
    stuck = is_locked_out(pipeline.watch, observer.reading, observer.screening)
    locked_out, recovery.inflation.factor = stuck and not step.decisions.explained, 1.0
    if locked_out and recovery.inflate.code:
        _recover(recovery, observer.screening, step.posterior, step.memory, pipeline.watch)
    return locked_out


@kernel
def write_diagnostics(pipeline: Pipeline, locked_out: bool, results: Matrix, row: int) -> None:
    step, screening = pipeline.step, pipeline.observer.screening
    decisions, posterior, width = step.decisions, step.posterior, screening.usable.cols
    results[row, column.TIME] = step.observation.time
    results[row, column.LOG_LIKELIHOOD] = posterior.log_likelihood
    results[row, column.NIS] = posterior.nis
    results[row, column.ITERATIONS] = decisions.iterations
    results[row, column.CONVERGED] = decisions.converged
    results[row, column.LOCKED_OUT] = locked_out
    results[row, column.INFLATION] = pipeline.recovery.inflation.factor
    start = decisions_start(posterior.mean.cols, width)
    write_row(screening.surprises, results, row, start - 2 * width)
    write_row(screening.innovations, results, row, start - width)
    write_decisions(screening, decisions, results, row, start)


@Entry
def run_pass(settings: Pass, table: Table) -> None:
    """Predict, observe, update and record. A step that fails leaves the belief as it was."""
    pipeline, recovery = settings.pipeline, settings.pipeline.recovery
    while table.first < table.last:
        read_inputs(pipeline, table)
        if settings.predict.code:
            call(settings.predict, table)
        else:
            call(pipeline.predict, pipeline.forecast)
        call(pipeline.observe, pipeline.step.observation)
        update(pipeline, settings.replay, table)
        if settings.replay.code:  # It recovers where the filter did.
            recovery.inflation.factor = table.results[table.first, column.INFLATION]
            if recovery.inflation.factor > 1.0:
                call(recovery.inflate, pipeline.step.posterior)
            _adopt(settings, table)
        else:
            locked_out = review(pipeline)
            call(pipeline.write_details, table)
            _adopt(settings, table)
            write_diagnostics(pipeline, locked_out, table.results, table.first)
        table.first += 1


class ManyRecords(Struct):
    """Records of `steps` rows each, end to end. Each has a row of `priors`, laid out as results."""

    pipeline: Pipeline
    forward: Hook
    steps: int
    priors: Matrix
    first_learned: Matrix


@kernel
def _restart(records: ManyRecords, record: int) -> None:
    pipeline, watch = records.pipeline, records.pipeline.watch
    belief = pipeline.forecast.belief
    read_state(records.priors, record, belief.mean, belief.cov)
    belief.time = records.priors[record, TIME]
    copy(pipeline.recovery.first_memory, pipeline.step.memory.kept)
    copy(records.first_learned, pipeline.step.decisions.learned)
    for slow in (pipeline.consider.cov, pipeline.consider.cross):
        fill(slow, slow.rows, slow.cols, 0.0)
    watch.steps = watch.lost_since = 0
    for channel in range(watch.streaks.cols):
        watch.streaks[channel] = watch.last_seen[channel] = 0


@Entry
def filter_records(records: ManyRecords, table: Table) -> None:
    last = table.last
    while table.first < last:
        record, step = divmod(table.first, records.steps)
        if step == 0:
            _restart(records, record)
        table.last = min(last, (record + 1) * records.steps)
        call(records.forward, table)
