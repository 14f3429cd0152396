"""The root of a sum of covariances, found from their roots without forming any."""

import math

from ssm.core.algebra.linalg import copy, fill, gram, scale
from ssm.core.native import LANES, Matrix, Struct, kernel, load, splat, store

NEGLIGIBLE = 1e-26
"""A column of which less than this share of its square is left is rounding error."""


class Factoring(Struct):
    """An offset Aᵀ z + Bᵀ w of unit normals is also rootᵀ z′, and then z ~ N(gainᵀ z′, cov).

    A is `slope`, and B `noise`. Column j gets no pivot unless its square exceeds `floors[j]`.
    """

    slope: Matrix
    noise: Matrix
    floors: Matrix
    root: Matrix
    gain: Matrix
    cov: Matrix
    left: Matrix
    right: Matrix
    unit: Matrix


def new_factoring(size: int, noises: int) -> Factoring:
    return Factoring(
        slope=Matrix(size, size),
        noise=Matrix(noises, size),
        floors=Matrix(1, size),
        root=Matrix(size, size),
        gain=Matrix(size, size),
        cov=Matrix(size, size),
        left=Matrix(size + noises, size),
        right=Matrix(size + noises, size),
        unit=Matrix(1, size + noises),
    )


@kernel
def _take_out(unit: Matrix, columns: Matrix, out: Matrix, row: int) -> None:
    """out[row] = uᵀ M, and M −= u uᵀ M."""
    for j in range(0, columns.cols, LANES):
        along = splat(0.0)
        for i in range(columns.rows):
            along += unit[i] * load(columns, i, j)
        for i in range(columns.rows):
            store(columns, i, j, load(columns, i, j) - unit[i] * along)
        store(out, row, j, along)


@kernel
def factor(factoring: Factoring) -> None:
    """Modified Gram-Schmidt on [A; B], applied to [I; 0] too. What is left of that gives cov."""
    left, right, unit, root = factoring.left, factoring.right, factoring.unit, factoring.root
    size, noise = root.rows, factoring.noise
    copy(factoring.slope, left)
    left.rows = unit.cols = size + noise.rows
    fill(right, left.rows, size, 0.0)
    for i in range(size):
        right[i, i] = 1.0
    for j in range(0, size, LANES):
        for i in range(noise.rows):
            store(left, size + i, j, load(noise, i, j))
    for k in range(size):
        square = 0.0
        for i in range(left.rows):
            unit[i] = left[i, k]
            square += unit[i] ** 2
        taken = 0.0
        for i in range(k):
            taken += root[i, k] ** 2
        live = square > max(factoring.floors[k], NEGLIGIBLE * taken, 1e-290)
        scale(unit, 1.0 / math.sqrt(square) if live else 0.0, unit)
        _take_out(unit, left, root, k)
        _take_out(unit, right, factoring.gain, k)
        for j in range(k):
            root[k, j] = 0.0
    gram(right, right, factoring.cov)
