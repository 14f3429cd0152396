"""A target on an ellipse among four anchors, and sound logs of every other shape."""

import numpy as np
import pandas as pd

CORNERS = np.array([[0.0, 0], [10, 0], [10, 8], [0, 8]])
SIX = np.vstack([CORNERS, [[5, -1], [5, 9]]])
FIVE_3D = np.array([[0.0, 0, 0], [10, 0, 3], [10, 8, 0], [0, 8, 3], [5, -1, 4]])


def ellipse(t):
    return np.stack([5 + 3 * np.cos(t / 4), 4 + 2.5 * np.sin(t / 4), 1.5 + np.sin(t / 7) / 2], -1)


def scene(
    kind="range",
    anchors=CORNERS,
    *,
    spoil=lambda values, times, rng: values,
    surveyed=None,
    path=ellipse,
    sigma=0.05,
    rate=10,
    steps=400,
    stagger=0.0,
    seed=0,
):
    """Return the log, anchors and truth. `kind` may also be "ring" or "star", for differences.

    `spoil` edits the arrivals, (steps, anchors); NaN drops a row.
    """
    rng, (count, dims) = np.random.default_rng(seed), anchors.shape
    times = (np.arange(steps)[:, None] + stagger * np.arange(count) / count) / rate
    names, places = np.array([f"A{index}" for index in range(count)]), path(times)[..., :dims]

    def arrivals(order):
        return np.linalg.norm(places - anchors[order], axis=2)

    own = np.arange(count)
    errors = spoil(arrivals(own) + rng.normal(0, sigma, times.shape), times, rng) - arrivals(own)
    values, log = arrivals(own) + errors, {"t": times.ravel(), "anchor": np.tile(names, steps)}
    if kind in ("ring", "star"):
        others = np.roll(own, 1) if kind == "ring" else 0 * own
        values = np.where(others == own, np.nan, values - arrivals(others) - errors[:, others])
        log["reference"] = np.tile(names[others], steps)
    if kind == "toa":
        values += rng.uniform(-1e4, 1e4, (steps, 1))
    axes, moments = list("xyz"[:dims]), np.unique(times)
    return (
        pd.DataFrame(log | {"value": values.ravel()}).dropna(),
        pd.DataFrame(anchors if surveyed is None else surveyed, columns=axes).assign(id=names),
        pd.DataFrame(path(moments)[:, :dims], columns=axes).assign(t=moments),
    )


def sound_scene(seed):
    """White noise and a few lost rows, with a random kind, array, path, rate and length."""
    rng = np.random.default_rng(seed)
    kind, dims = ("range", "ring", "star", "toa")[seed % 4], rng.choice([2, 2, 3])
    count, size = rng.integers(dims + 2, 11), 10 ** rng.uniform(0.7, 2.3)
    box = size * np.array([1, rng.uniform(0.5, 1), rng.uniform(0.25, 0.5)])
    around = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    levels = np.resize([-1, 1], count) * rng.uniform(0.6, 1, count)
    anchors = (np.column_stack([np.cos(around), np.sin(around), levels]) * box / 2)[:, :dims]
    rate, steps = rng.choice([1, 2, 5, 10, 20, 50]), rng.integers(150, 900)
    turns = 2 * np.pi * rate / 10 ** rng.uniform(2, 2.9) * rng.uniform(0.5, 1.5, (3, 2))
    phases, reach = rng.uniform(0, 7, (3, 2)), box * rng.choice([0, 0.1, 0.15, 0.17, 0.2])
    lost = rng.choice([0, 0.02, 0.15])
    return scene(
        kind,
        anchors,
        spoil=lambda values, _, rng: np.where(rng.random(values.shape) < lost, np.nan, values),
        path=lambda t: reach * np.sin(t[..., None, None] * turns + phases).sum(-1),
        sigma=size * 10 ** rng.uniform(-2.8, -1.9),
        rate=rate,
        steps=steps,
        stagger=rng.choice([0, 0, 0.1, 1]) * (kind in ("range", "ring")),
        seed=seed,
    )
