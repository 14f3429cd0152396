"""The noise of a reading whose outliers are independent of all other channels."""

from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, load, store

from .iteration import Weighing


class _Isolation(Struct):
    every_channel: bool
    tied: Matrix
    """1 for each channel that keeps its correlations."""


@Entry
def _isolate(isolation: _Isolation, weighing: Weighing) -> None:
    """An outlier, or else every channel, loses its correlations and gets variance Rᵢᵢ / weight."""
    noise, decisions, tied = weighing.observation.noise, weighing.decisions, isolation.tied
    for i in range(noise.rows):
        tied[i] = not (isolation.every_channel or decisions.outliers[i] > 0.0)
    for j in range(0, noise.cols, LANES):
        columns = load(tied, 0, j)
        for i in range(noise.rows):
            store(decisions.noise, i, j, tied[i] * columns * load(noise, i, j))
    for i in range(noise.rows):
        weight = decisions.weights[i] if tied[i] == 0.0 and decisions.weights[i] > 0.0 else 1.0
        decisions.noise[i, i] = noise[i, i] / weight
    decisions.noise.rows = decisions.noise.cols = noise.rows


def isolating(width: int, *, every_channel: bool = False) -> Hook:
    """Return a weigher's `assemble`."""
    return Hook.to(_isolate, _Isolation(every_channel=every_channel, tied=Matrix(1, width)))
