"""Filtering many records in one call, so that threads do not queue for the interpreter."""

from ssm.core.algebra.linalg import copy, fill
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .forward import Pipeline
from .table import TIME, Table, read_state


class Records(Struct):
    """Records of `steps` rows each, end to end. Each has a row of `priors`, laid out as results."""

    pipeline: Pipeline
    forward: Hook
    steps: int
    priors: Matrix
    first_learned: Matrix


@kernel
def _restart(records: Records, record: int) -> None:
    pipeline, watch = records.pipeline, records.pipeline.watch
    belief = pipeline.forecast.belief
    read_state(records.priors, record, belief.mean, belief.cov)
    belief.time = records.priors[record, TIME]
    copy(pipeline.recovery.first_memory, pipeline.step.memory.kept)
    copy(records.first_learned, pipeline.step.decisions.learned)
    for slow in (pipeline.drift.cov, pipeline.drift.cross):
        fill(slow, slow.rows, slow.cols, 0.0)
    watch.steps = watch.lost_since = 0
    for channel in range(watch.streaks.cols):
        watch.streaks[channel] = watch.last_seen[channel] = 0


@Entry
def filter_records(records: Records, table: Table) -> None:
    last = table.last
    while table.first < last:
        record, step = divmod(table.first, records.steps)
        if step == 0:
            _restart(records, record)
        table.last = min(last, (record + 1) * records.steps)
        call(records.forward, table)
