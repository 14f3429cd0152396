"""A run's inputs and results, one row a step."""

import math

from ssm.core.native import Indices, Matrix, Struct, kernel
from ssm.filters._conditioning.work import Work
from ssm.filters._loop.observe import Reading

TIME, LOG_LIKELIHOOD, NIS, ITERATIONS, CONVERGED, LOCKED_OUT, INFLATION, MEAN = range(8)
"""The first columns of a row. Then come the mean, the covariance, each slot's innovation, outlier
and weight, the faults, and what was learned."""


class Table(Struct):
    """Rows `first` up to `last` are still to do. The optional inputs have no rows if absent."""

    first: int = 0
    last: int = 0
    times: Matrix
    readings: Matrix
    results: Matrix
    controls: Matrix
    channels: Indices
    variances: Matrix
    anchors: Matrix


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
    read_row(table.controls, row, 0, table.controls.cols, control)


@kernel
def read_reading(table: Table, row: int, reading: Reading, anchors: Matrix) -> None:
    """Load a row's reading, and move the sensor's anchors if the table says where they are."""
    width = table.readings.cols
    read_row(table.readings, row, 0, width, reading.values)
    read_row(table.variances, row, 0, table.variances.cols, reading.variances)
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
def decisions_start(work: Work, width: int) -> int:
    return MEAN + work.mean.cols * (work.mean.cols + 1) + width


@kernel
def read_decisions(results: Matrix, row: int, reading: Reading, work: Work) -> None:
    width, count = reading.values.cols, work.channels.cols
    start = decisions_start(work, width)
    for i in range(count):
        work.outliers[i] = results[row, start + reading.slots[i]]
        work.weights[i] = results[row, start + width + reading.slots[i]]
    work.outliers.cols = work.weights.cols = count
    read_row(results, row, start + 2 * width, work.faults.cols, work.faults)
    read_row(results, row, start + 2 * width + work.faults.cols, work.learned.cols, work.learned)


@kernel
def write_decisions(reading: Reading, work: Work, results: Matrix, row: int) -> None:
    """A missing channel has neither weight nor blame; one that was set aside has all the blame."""
    width = reading.values.cols
    start = decisions_start(work, width)
    for slot in range(width):
        aside = not (reading.usable[slot] or math.isnan(reading.values[slot]))
        results[row, start + slot], results[row, start + width + slot] = aside, reading.usable[slot]
    for i in range(work.channels.cols):
        results[row, start + reading.slots[i]] = work.outliers[i]
        results[row, start + width + reading.slots[i]] = work.weights[i]
    write_row(work.faults, results, row, start + 2 * width)
    write_row(work.learned, results, row, start + 2 * width + work.faults.cols)
