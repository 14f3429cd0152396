"""Searching along one setting for the greatest likelihood, in few trials."""

import math
from collections.abc import Callable

EVIDENCE = 3.0
"""The log-likelihood that a level must gain over doing without it, or a step over staying."""
MOST_STEPS = 8


def line_search(
    likelihood: Callable[[float], float], best: float, jitter: float
) -> tuple[float, float]:
    """Step from 0, where the likelihood is `best`, while a step gains more than `jitter`.

    End on the top of the last parabola. Return that number of steps, and the likelihood there.
    """
    found = {0.0: best}

    def tried(steps: float) -> float:
        if steps not in found:
            found[steps] = likelihood(steps)
        return found[steps]

    way, at = 1.0 if tried(1.0) > best + jitter else -1.0, 0.0
    while abs(at) < MOST_STEPS and tried(at + way) > found[at] + jitter:
        at += way
    below, above = (found.get(at + side, -math.inf) for side in (-1, 1))
    if 2 * max(EVIDENCE, jitter) < (bend := 2 * found[at] - below - above) < math.inf:
        tried(at + (above - below) / (2 * bend))
    at = max(found, key=lambda steps: found[steps] - jitter * abs(steps))
    return at, found[at]
