"""The results that only a filter with `details` records, at the end of each row."""

import math

from ssm.core.algebra.linalg import add
from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._gaussian.decisions import UpdateStep
from .._gaussian.kalman import settled_gain
from .._gaussian.observe import Observer
from .table import Table, write_row


class Details(Struct):
    """From column `start`: m⁻, P⁻, S and K, the last two by slot."""

    start: int = 0
    correct: Hook
    observer: Observer
    step: UpdateStep
    innovation_cov: Matrix
    square: Matrix
    root: Matrix
    gain: Matrix


def new_details(correct: Hook, observer: Observer, step: UpdateStep) -> Details:
    size, width = len(observer.prediction.mean.vector), len(observer.screening.usable.vector)
    innovation_cov, square, root = (Matrix(width, width) for _ in range(3))
    return Details(
        correct=correct,
        observer=observer,
        step=step,
        innovation_cov=innovation_cov,
        square=square,
        root=root,
        gain=Matrix(width, size),
    )


@Entry
def note_and_correct(details: Details, step: UpdateStep) -> None:
    """S = U + R, before the update can fit the sensor again."""
    add(step.observation.joint.cov, 1.0, step.observation.noise, details.innovation_cov)
    call(details.correct, step)


@kernel
def _write_by_slot(details: Details, results: Matrix, row: int, start: int) -> None:
    """An unused slot has no S, and no gain. A reference's innovation is exactly zero."""
    screening, size = details.observer.screening, details.observer.prediction.mean.cols
    width, usable, slots = screening.usable.cols, screening.usable, screening.slots
    gains = start + width * width
    for a in range(width):
        for b in range(width):
            results[row, start + a * width + b] = 0.0 if usable[a] and usable[b] else math.nan
        for k in range(size):
            results[row, gains + k * width + a] = 0.0
    for i in range(details.step.observation.channels.cols):
        for j in range(i + 1):
            results[row, start + slots[i] * width + slots[j]] = details.innovation_cov[i, j]
            results[row, start + slots[j] * width + slots[i]] = details.innovation_cov[i, j]
        for k in range(size):
            results[row, gains + k * width + slots[i]] = details.gain[i, k]


@Entry
def write_details(details: Details, table: Table) -> None:
    prediction, step, row = details.observer.prediction, details.step, table.first
    size, cov = prediction.mean.cols, prediction.cov
    write_row(prediction.mean, table.results, row, details.start)
    for i in range(size):
        for j in range(size):
            table.results[row, details.start + (i + 1) * size + j] = cov[min(i, j), max(i, j)]
    if step.observation.channels.cols:
        settled_gain(step.observation, step.decisions, details.square, details.root, details.gain)
    _write_by_slot(details, table.results, row, details.start + size * (size + 1))
