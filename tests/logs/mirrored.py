"""Sound logs whose readings leave a mirror image open for a while."""

import numpy as np

from tests.logs.scenes import CORNERS, scene

CORRIDOR = np.array([[x, 0.0] for x in range(0, 81, 10)] + [[0, 8], [80, 8], [0, -8], [80, -8]])
ROW_FIRST = np.array([[0, 4.0], [5, 4], [10, 4], [0, 9], [10, -2], [10, 9]])


def wander(seed, pace, centre=(5, 4, 1.5), reach=(4, 3, 0.5)):
    rng = np.random.default_rng(seed + 99)
    turns, phases = pace * rng.uniform(0.4, 1.4, (3, 2)), rng.uniform(0, 7, (3, 2))
    return lambda t: centre + reach * np.sin(t[..., None, None] * turns + phases).mean(-1)


def hearing(heard, anchors, path, **settings):
    def spoil(values, times, _):
        return np.where(heard(values, times), values, np.nan)

    return scene(anchors=anchors, spoil=spoil, path=path, **settings)


def corridor(seed):
    """The target weaves along a line of anchors, and hears others only near its ends."""
    weave = wander(seed, 0.12, (40, 0, 0), (0, 3, 0))

    def path(t):
        return weave(t) - np.cos(t / 20)[..., None] * [36, 0, 0]

    return hearing(lambda ranges, _: ranges < 22, CORRIDOR, path, steps=1000, rate=5, seed=seed)


def line_first(seed):
    """For the first 10 s, only three anchors in a line are heard."""

    def heard(_, t):
        return (np.arange(6) < 3) | (t > 10)

    return hearing(heard, ROW_FIRST, wander(seed, 0.25), steps=600, seed=seed)


def gaps(seed, anchors=CORNERS):
    """One anchor at a time, and none for 35 s of each minute."""
    path = wander(seed, 0.1)
    return hearing(lambda _, t: t % 60 < 25, anchors, path, rate=1, stagger=1, seed=seed)
