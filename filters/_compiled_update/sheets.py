"""The arrays that a user's update is given: rows of one NumPy array, which kernels fill."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba import types

from ssm.core.native import LANES, Matrix, Struct, kernel, load, splat, store, sum_of
from ssm.core.support.checks import Array

from .._conditioning.observation import Observation

PRIOR, POSTERIOR, RESIDUAL, COV, CROSS, NOISE, NOMINAL, READING, SLOPE, GAIN, SCATTER = range(11)
"""The rows. Each holds a matrix with no padding; a Gaussian's is its mean, std and covariance.
The update does not see the nominal noise, which shows whether it has edited the other."""

if TYPE_CHECKING:
    Floats = Array
else:
    Floats = types.float64[:, ::1]


class Sheets(Struct):
    """`rows` and `array` are the same memory, for kernels and for NumPy's functions."""

    rows: Matrix
    array: Floats


def new_sheets(size: int, width: int) -> Sheets:
    array, rows = np.zeros((SCATTER + 1, (max(size, width) + 2) ** 2 + LANES)), Matrix()
    rows.share(array)
    return Sheets(rows=rows, array=array)


@kernel
def put(matrix: Matrix, sheets: Sheets, row: int) -> None:
    """Each row's padding is overwritten by the next."""
    rows, cols = matrix.rows, matrix.cols
    for i in range(rows):
        for j in range(0, cols, LANES):
            store(sheets.rows, row, i * cols + j, load(matrix, i, j))


@kernel
def take(sheets: Sheets, row: int, rows: int, cols: int, out: Matrix) -> None:
    for j in range(0, cols, LANES):
        for i in range(rows):
            store(out, i, j, load(sheets.rows, row, i * cols + j))
    out.rows, out.cols = rows, cols


@kernel
def put_gaussian(mean: Matrix, cov: Matrix, sheets: Sheets, row: int) -> None:
    size, out = mean.cols, sheets.rows
    for i in range(size):
        out[row, i], out[row, size + i] = mean[i], math.sqrt(cov[i, i])
        for j in range(size):
            out[row, (i + 2) * size + j] = (cov[i, j] + cov[j, i]) / 2


@kernel
def put_observation(observation: Observation, sheets: Sheets) -> None:
    joint, count = observation.joint, observation.channels.cols
    put_gaussian(joint.mean, joint.prior_cov, sheets, PRIOR)
    put(joint.residual, sheets, RESIDUAL)
    put(observation.reading, sheets, READING)
    put(joint.cov, sheets, COV)
    put(observation.noise, sheets, NOISE)
    put(observation.noise, sheets, NOMINAL)
    for i in range(count):
        for k in range(joint.mean.cols):
            sheets.rows[CROSS, k * count + i] = joint.cross[i, k]


@kernel
def is_nominal(sheets: Sheets, count: int) -> bool:
    total = splat(0.0)
    for j in range(0, count * count, LANES):
        change = 1e150 * (load(sheets.rows, NOISE, j) - load(sheets.rows, NOMINAL, j))
        total += change * change
    return bool(sum_of(total) == 0.0)
