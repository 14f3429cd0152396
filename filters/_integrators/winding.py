"""Counting the turns that a model's angles and rotations make between the mean and each point.

A model that wraps its output hides them, and a wide belief would then look narrow.
"""

from ssm.core.algebra.linalg import scale
from ssm.core.algebra.space import minus_near, minus_rows, most_turns
from ssm.core.native import Entry, Matrix, Struct, kernel

from .transform import Transform, evaluate_moves

PROBE = 2.0**-24
"""The share of each move at which the model's slope along it is measured."""
SAFE_TURNS = 0.25


class Winding(Struct):
    moves: Matrix
    guesses: Matrix


def new_winding(points: int, size: int, width: int) -> Winding:
    return Winding(moves=Matrix(2 * points, size), guesses=Matrix(2 * points, width))


@kernel
def _probe(winding: Winding, transform: Transform) -> None:
    """Evaluate the moves, and in the same call their beginnings, whose offsets are the guesses."""
    moves, guesses, values = winding.moves, winding.guesses, transform.evaluation.values
    count = transform.moves.rows
    scale(transform.moves, PROBE, moves)
    for row in range(count):
        for i in range(moves.cols):
            moves[count + row, i] = transform.moves[row, i]
    moves.rows = 2 * count
    evaluate_moves(transform, moves)
    values.rows = count
    minus_rows(transform.outputs, values, transform.centre, guesses)
    for row in range(count):
        for j in range(values.cols):
            values[row, j] = values[count + row, j]


@Entry
def wind(winding: Winding, transform: Transform) -> None:
    """Where a move may turn far, follow it out by doubling, guessing twice the last offset."""
    space, values, spread = transform.outputs, transform.evaluation.values, transform.spread
    _probe(winding, transform)
    turns, share = most_turns(space, winding.guesses) / PROBE, 1.0
    while turns * share > SAFE_TURNS and share > PROBE:
        share /= 2.0
    if share == 1.0:
        minus_rows(space, values, transform.centre, spread)
        return
    scale(winding.guesses, share / PROBE, winding.guesses)
    while share <= 1.0:
        scale(transform.moves, share, winding.moves)
        evaluate_moves(transform, winding.moves)
        minus_near(space, values, transform.centre, winding.guesses, spread)
        scale(spread, 2.0, winding.guesses)
        share *= 2.0
