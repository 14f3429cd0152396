"""A run's inputs and results, one row a step."""

import math

from ssm.core.native import Indices, Matrix, Struct, kernel

from .._gaussian.decisions import Decisions
from .._gaussian.observe import Reading, Screening

TIME, LOG_LIKELIHOOD, NIS, ITERATIONS, CONVERGED, LOCKED_OUT, INFLATION, MEAN = range(8)
"""The first columns of a row. Then come the mean, the covariance, each slot's surprise,
innovation, outlier and weight, the faults, what was learned, and any details."""


class Table(Struct):
    """Rows `first` up to `last` are still to do. The optional inputs have no rows if absent."""

    first: int = 0
    last: int = 0
    shortest: float = math.inf
    longest: float = 0.0
    """Of the steps that have been taken, ties apart."""
    times: Matrix
    readings: Matrix
    results: Matrix
    controls: Matrix
    channels: Indices
    variances: Matrix
    anchors: Matrix
    contexts: Matrix
    noises: Matrix


@kernel
def read_row(source: Matrix, row: int, start: int, count: int, out: Matrix) -> None:
    for j in range(count):
        out[j] = source[row, start + j]
    out.cols = count


@kernel
def write_row(values: Matrix, results: Matrix, row: int, start: int) -> None:
    for j in range(values.cols):
        results[row, start + j] = values[j]


@kernel
def read_control(table: Table, row: int, control: Matrix) -> None:
    """A row of NaN is no control."""
    read_row(table.controls, row, 0, table.controls.cols, control)
    if control.cols and math.isnan(control[0]):
        control.cols = 0


@kernel
def read_reading(table: Table, row: int, reading: Reading, anchors: Matrix) -> None:
    """Load a row's reading, and move the sensor's anchors if the table says where they are."""
    width = table.readings.cols
    read_row(table.readings, row, 0, width, reading.values)
    read_row(table.variances, row, 0, table.variances.cols, reading.variances)
    read_row(table.contexts, row, 0, table.contexts.cols, reading.context)
    for i in range(table.noises.cols):
        reading.nominal[divmod(i, width)], reading.stale = table.noises[row, i], True
    for slot in range(width):
        reading.channels[slot] = table.channels[row, slot] if table.channels.rows else slot
    for i in range(table.anchors.cols):
        slot, axis = divmod(i, anchors.rows)
        if not math.isnan(table.anchors[row, i]):
            anchor = reading.channels[slot] if table.channels.rows else slot
            anchors[axis, anchor] = table.anchors[row, i]


@kernel
def read_state(results: Matrix, row: int, mean: Matrix, cov: Matrix) -> None:
    size = mean.cols
    read_row(results, row, MEAN, size, mean)
    for i in range(size):
        for j in range(size):
            cov[i, j] = results[row, MEAN + size + i * size + j]


@kernel
def write_state(mean: Matrix, cov: Matrix, results: Matrix, row: int) -> None:
    size = mean.cols
    write_row(mean, results, row, MEAN)
    for i in range(size):
        for j in range(size):
            results[row, MEAN + size + i * size + j] = cov[i, j]


@kernel
def decisions_start(size: int, width: int) -> int:
    """The column of the first outlier, for a state of `size` and `width` slots."""
    return MEAN + size * (size + 1) + 2 * width


@kernel
def read_decisions(
    results: Matrix, row: int, start: int, screening: Screening, decisions: Decisions
) -> None:
    width, count, faults = screening.usable.cols, screening.slots.cols, decisions.faults
    for i in range(count):
        decisions.outliers[i] = results[row, start + screening.slots[i]]
        decisions.weights[i] = results[row, start + width + screening.slots[i]]
    decisions.outliers.cols = decisions.weights.cols = count
    decisions.gain.rows = 0
    start += 2 * width
    read_row(results, row, start, faults.cols, faults)
    read_row(results, row, start + faults.cols, decisions.learned.cols, decisions.learned)


@kernel
def write_decisions(
    screening: Screening, decisions: Decisions, results: Matrix, row: int, start: int
) -> None:
    """A missing channel has neither weight nor blame; one that was set aside has all the blame."""
    width, usable = screening.usable.cols, screening.usable
    for slot in range(width):
        aside = not (usable[slot] or math.isnan(screening.innovations[slot]))
        results[row, start + slot], results[row, start + width + slot] = aside, usable[slot]
    for i in range(screening.slots.cols):
        results[row, start + screening.slots[i]] = decisions.outliers[i]
        results[row, start + width + screening.slots[i]] = decisions.weights[i]
    write_row(decisions.faults, results, row, start + 2 * width)
    write_row(decisions.learned, results, row, start + 2 * width + decisions.faults.cols)
