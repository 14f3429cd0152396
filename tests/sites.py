"""Simulated buildings, and whether the tracker can be trusted in each with no flags.

A site is a layout of anchors, a routine of the tag and a flaw of the radios. Nothing here uses the
product, but for `tracked`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from ssm.logs import LogError, join_tracks, read_log, track_live, track_log

LAYOUTS = ("ceiling", "rooms", "floors", "tripods", "floor_plan", "pitched_roof", "open_office")
ROUTINES = ("on_a_desk", "errands", "patrol", "dashes")
FLAWS = (
    "none",
    "antenna_delay",
    "clock_rate",
    "offsets",
    "multipath",
    "shelves",
    "coarse",
    "none",
    "turns",
)
UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
STOREY = 3.2


class Site(NamedTuple):
    layout: str
    routine: str
    flaw: str
    rows: pd.DataFrame
    survey: pd.DataFrame
    path: object
    """From times to true positions, (T, 3)."""
    anchors: np.ndarray

    @property
    def deserves_warning(self):
        """Whether one is a fair answer: the readings lie, or cannot show what the track needs."""
        stays = self.routine == "on_a_desk" and self.flaw not in ("none", "turns")
        return stays or self.flaw == "shelves" or self.layout == "pitched_roof"


def _anchors(rng, layout, room):
    """Return them, and the size of the ground that the tag covers."""
    corners, top = UNIT_SQUARE * room, rng.uniform(2.5, 3.0)

    def hung(points, heights):
        points = points + rng.uniform(-0.4, 0.4, points.shape)
        return np.column_stack([points, np.broadcast_to(heights, len(points))])

    if layout == "rooms":
        shifts = np.outer(range(3), [room[0] + 1, 0])
        return np.vstack([hung(corners + shift, top) for shift in shifts]), room * [3, 1]
    if layout == "floors":
        return np.vstack([hung(corners, top + k * STOREY) for k in range(2)]), room
    if layout == "open_office":
        grid = np.array([[x, y] for x in range(4) for y in range(3)]) * room / 2
        return hung(grid, top + rng.uniform(-0.1, 0.1, 12)), room * [1.5, 1]
    if layout == "tripods":
        return hung(np.vstack([corners, [0.5, 0] * room, [0.5, 1] * room]), [0.3, top] * 3), room
    return hung(corners, top + (layout == "pitched_roof") * 0.25 * corners[:, 1]), room


def _route(rng, layout, routine, ground, seconds):
    """Return the path: legs of least jerk between stops. A patrol is under way from the start."""
    speed = rng.uniform(1.5, 2.2) if routine == "dashes" else rng.uniform(0.5, 1.1)
    pause = {"on_a_desk": 2 * seconds, "errands": 40.0, "patrol": 0.0, "dashes": 8.0}[routine]
    height, legs, time = rng.uniform(0.3, 1.3), [], -3.0
    first = here = np.append(rng.uniform(0.15, 0.85, 2) * ground, height)
    while time < seconds:
        time += pause * rng.uniform(0.6, 1.4)
        upstairs = layout == "floors" and time > seconds / 3
        there = np.append(rng.uniform(0.1, 0.9, 2) * ground, height + upstairs * STOREY)
        lasts = 1.0 + 1.5 * np.linalg.norm((there - here) * [1, 1, 2]) / speed
        legs.append((time, lasts, there - here))
        time, here = time + lasts * (0.6 if routine == "patrol" else 1.0), there

    def path(times):
        shares = np.column_stack([(times - start) / lasts for start, lasts, _ in legs]).clip(0, 1)
        eased = shares**3 * (10 - 15 * shares + 6 * shares**2)
        return first + eased @ np.array([step for *_, step in legs])

    return path


def _errors(rng, flaw, places, which, distances, sigma):
    count, sign = which.max() + 1, rng.choice([-1, 1])
    if flaw == "multipath":  # Each anchor's error is a fixed pattern of ripples over the floor.
        waves, phases = rng.normal(0, 1.5, (count, 6, 3)), rng.uniform(0, 7, (count, 6))
        ripples = np.sin((waves[which] * places[:, None]).sum(axis=2) + phases[which])
        return sigma * ripples.sum(axis=1) / 3**0.5
    if flaw == "shelves":  # One anchor is hidden from a third of the floor.
        hidden = (which == rng.integers(count)) & (places[:, 0] < np.quantile(places[:, 0], 0.3))
        return hidden * (rng.uniform(0.4, 1.2) + rng.exponential(sigma, len(which)))
    return {
        "antenna_delay": sign * rng.uniform(0.1, 0.35),
        "clock_rate": sign * rng.uniform(0.005, 0.03) * distances,
        "offsets": rng.normal(0, 0.08, count)[which],
    }.get(flaw, 0.0)


def site(number, seed=0):
    """Successive numbers go through every layout, routine and flaw."""
    rng = np.random.default_rng([seed, number])
    layout, routine, flaw = (each[number % len(each)] for each in (LAYOUTS, ROUTINES, FLAWS))
    room, sigma = rng.uniform([6, 5], [14, 10]), rng.uniform(0.02, 0.08)
    (anchors, ground), rate = _anchors(rng, layout, room), rng.choice([4, 5, 10])
    seconds, count = 150 if routine == "errands" else 70, len(anchors)
    path = _route(rng, layout, routine, ground, seconds)
    # With "turns", the anchors are read one after another, evenly through each round.
    times = (
        np.arange(seconds * rate)[:, None] + (flaw == "turns") * np.arange(count) / count
    ) / rate
    times, which = times.ravel().round(4), np.tile(np.arange(count), seconds * rate)
    places = path(times)
    distances = np.linalg.norm(places - anchors[which], axis=1)
    values = distances + _errors(rng, flaw, places, which, distances, sigma)
    values += rng.normal(0, sigma, len(values))
    heard = rng.random(len(values)) > 0.04
    if layout == "rooms":  # A room's anchors reach a little way into the next.
        middles = anchors[:, 0].reshape(3, 4).mean(axis=1)
        heard &= np.abs(places[:, 0] - middles[which // 4]) < 0.5 * room[0] + 1.5
    elif layout == "floors":  # The other floor is heard only from the stairs.
        heard &= np.abs(places[:, 2] - 0.8 - STOREY * (which // 4)) < 0.75 * STOREY
    elif layout == "open_office":
        heard &= distances < 0.9 * room.max()
    names = np.array([f"A{j}" for j in range(count)])
    rows = {"t": times, "anchor": names[which], "value": values.round(1 if flaw == "coarse" else 3)}
    axes = "xy" if layout == "floor_plan" else "xyz"
    survey = pd.DataFrame({"id": names, **dict(zip(axes, anchors.T, strict=False))})
    return Site(layout, routine, flaw, pd.DataFrame(rows)[heard], survey, path, anchors)


def tracked(place, mode):
    """Return the track, and its warnings."""
    log = read_log(place.rows, place.survey, kind="range")
    if mode != "live":
        return (track := track_log(log, smooth=mode == "smooth")), track.warnings
    said = []
    track = join_tracks(track_live([log], report=said.append))
    # An anchor that is out of reach falls silent, which is news and no doubt of the track.
    warnings = [s for s in said if s.startswith("Warning") and "fallen silent" not in s]
    return track, warnings


def plain_error(place):
    """Return the horizontal RMSE of least squares on single rounds, started at the truth."""
    which, squares = place.rows["anchor"].str[1:].astype(int), []
    for _, rows in list(place.rows.groupby(place.rows.index // len(place.anchors)))[::8]:
        truth = place.path(rows["t"].to_numpy()).mean(axis=0)
        anchors, values = place.anchors[which[rows.index]], rows["value"].to_numpy()

        def misses(point, anchors=anchors, values=values, truth=truth):
            return np.r_[np.linalg.norm(point - anchors, axis=1) - values, 0.01 * (point - truth)]

        squares.append(((least_squares(misses, truth).x - truth)[:2] ** 2).sum())
    return np.sqrt(np.mean(squares))


class Outcome(NamedTuple):
    verdict: str
    inside: float = np.nan
    """How often the horizontal 95% region holds the truth."""
    claim: float = np.nan
    """The claimed horizontal deviation ÷ the error."""
    of_plain: float = np.nan


def judge(place, mode="filter"):
    """With no warning, a track is "silent" if its error is over three times what it claims, level
    or in height; and "worse" if that is over 1.25 times the error of least squares. A warning or a
    refusal is "warned" if it is deserved, and otherwise an "alarm"."""
    doubted = "warned" if place.deserves_warning else "alarm"
    try:
        track, warnings = tracked(place, mode)
    except LogError:
        return Outcome(doubted)
    errors = track.positions - place.path(track.times)[:, : track.positions.shape[1]]
    squares, claimed = (errors[:, :2] ** 2).sum(axis=1), (track.stds[:, :2] ** 2).sum(axis=1)
    upward = ((errors / track.stds)[:, 2:] ** 2).sum(axis=1)
    excess = max(np.mean(squares / claimed), upward.mean())
    whitened = np.linalg.solve(track.covs[:, :2, :2], errors[:, :2, None])[..., 0]
    inside = np.mean((whitened * errors[:, :2]).sum(axis=1) < 5.99)
    of_plain = np.sqrt(squares.mean()) / plain_error(place)
    verdict = "silent" if not excess <= 9 else "worse" if of_plain > 1.25 else "ok"
    claim = np.sqrt(claimed.mean() / squares.mean())
    return Outcome(doubted if warnings else verdict, inside, claim, of_plain)
