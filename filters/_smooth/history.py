"""What a forward pass leaves for a backward one: a stack of numbers, since steps may differ."""

import numpy as np

from ssm.core.native import Entry, Hook, Matrix, Struct, call, kernel

from .._step.table import Table


class History(Struct):
    numbers: Matrix
    top: int = 0


def new_history(room: int) -> History:
    history = History(numbers=Matrix())
    history.numbers.share(np.empty((1, room)))
    return history


def grow(history: History, room: int) -> None:
    numbers = np.empty((1, 2 * history.top + 2 * room))
    numbers[0, : history.top] = history.numbers.vector[: history.top]
    history.numbers.share(numbers)


@kernel
def push(history: History, value: float) -> None:
    history.numbers[history.top] = value
    history.top += 1


@kernel
def pop(history: History) -> float:
    history.top -= 1
    return history.numbers[history.top]


@kernel
def push_matrix(history: History, matrix: Matrix) -> None:
    numbers, at, rows, cols = history.numbers, history.top, matrix.rows, matrix.cols
    for i in range(rows):
        for j in range(cols):
            numbers[at + i * cols + j] = matrix[i, j]
    history.top = at + rows * cols


@kernel
def pop_matrix(history: History, matrix: Matrix) -> None:
    """The matrix must have the shape of the one that was pushed."""
    numbers, rows, cols = history.numbers, matrix.rows, matrix.cols
    at = history.top = history.top - rows * cols
    for i in range(rows):
        for j in range(cols):
            matrix[i, j] = numbers[at + i * cols + j]


@kernel
def push_symmetric(history: History, matrices: Matrix, first: int) -> None:
    """Push the upper triangle of the square that starts at row `first`."""
    numbers, at, size = history.numbers, history.top, matrices.cols
    for i in range(size):
        for j in range(i, size):
            numbers[at], at = matrices[first + i, j], at + 1
    history.top = at


@kernel
def pop_symmetric(history: History, matrices: Matrix, first: int) -> None:
    numbers, size = history.numbers, matrices.cols
    at = history.top = history.top - size * (size + 1) // 2
    for i in range(size):
        for j in range(i, size):
            matrices[first + i, j] = matrices[first + j, i] = numbers[at]
            at += 1


class Reserve(Struct):
    """`grow` moves the numbers, so it is called where no kernel holds their address."""

    history: History
    room: int
    grow: Hook


@Entry
def reserve(settings: Reserve, table: Table) -> None:
    if settings.history.top + settings.room > settings.history.numbers.cols:
        call(settings.grow, table)
