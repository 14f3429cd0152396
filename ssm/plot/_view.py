"""What the pictures need, taken alike from a `Track` and from a `LogTrack`."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ssm.core.support.checks import Array, as_array, as_matrix
from ssm.core.support.dates import holds_dates, seconds_of
from ssm.core.track import Track
from ssm.logs import LogTrack, Truth

Result = Track | LogTrack
Known = Truth | ArrayLike
POINTS = 20_000
"""Longer series are thinned, which bounds the time to draw and the size of the file."""


class Path(NamedTuple):
    """Positions in the frame shown: with satellites, east, north and up from the track's middle."""

    positions: Array
    covs: Array
    truth: Array | None
    labels: tuple[str, ...]


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def thinned(count: int) -> slice:
    return slice(None, None, count // POINTS + 1)


def elapsed(result: Result, times: Array | None = None) -> tuple[Array, str]:
    """Return times fit for an axis, by default those of the steps, and the axis's label."""
    if not isinstance(result, Track | LogTrack):
        raise TypeError(f"result must be a Track or a LogTrack, not {type(result).__name__}")
    if not len(result.times):
        raise ValueError("result has no steps, so there is nothing to draw")
    if holds_dates(result.times):
        return seconds_of(result.times), f"Time since {result.times[0]} (s)"
    times, first = result.times if times is None else times, result.times[0]
    if isinstance(result, LogTrack) and (result.log.clock.origin or result.log.clock.separator):
        return times - first, f"Time since {result.log.clock.stamps([first])[0]} (s)"
    return (times - first, f"Time since {first:.15g} (s)") if first > 1e6 else (times, "Time (s)")


def path_of(result: Result, truth: Known | None) -> Path:
    elapsed(result)
    return _log_path(result, truth) if isinstance(result, LogTrack) else _state_path(result, truth)


def _log_path(result: LogTrack, truth: Any) -> Path:
    if truth is not None and not isinstance(truth, Truth):
        raise TypeError("truth must come from read_truth, since result is the track of a log")
    axes, positions, labels = result._axes(), result.positions, ("x (m)", "y (m)")
    if result._on_earth:
        positions, labels = (
            (positions - np.median(positions, 0)) @ axes.T,
            ("East (m)", "North (m)"),
        )
    errors = None if truth is None else result.errors(truth)
    known = None if errors is None else positions[:, : errors.shape[1]] - errors
    return Path(positions, axes @ result.covs @ axes.T, known, labels)


def _state_path(result: Track, truth: Any) -> Path:
    """The position is the components named x, y and z; failing those, the first two."""
    size = len(result.names)
    parts = [result.names.index(axis) for axis in "xyz" if axis in result.names]
    parts = parts or list(range(min(size, 2)))
    known = None if truth is None else as_array(truth, "truth")
    if known is not None and known.ndim == 1:
        known = known[:, None]
    if known is not None and known.shape == result.means.shape:
        known = known[:, parts]
    elif known is not None and known.shape != (len(result), len(parts)):
        raise ValueError(
            f"truth has shape {known.shape}, but must hold the states, {result.means.shape}, "
            f"or the positions, {(len(result), len(parts))}"
        )
    labels = tuple(result.names[part] for part in parts)
    return Path(result.means[:, parts], result.covs[:, parts][:, :, parts], known, labels)


def anchors_of(result: Result, anchors: ArrayLike | None) -> tuple[Array, list[str]]:
    if anchors is not None:
        places = as_matrix(anchors, "anchors")
        if places.shape[1] not in (2, 3):
            raise ValueError(f"anchors has shape {places.shape}, but must have (k, 2) or (k, 3)")
        return places, [str(index) for index in range(len(places))]
    if isinstance(result, LogTrack) and result.log.positions is not None:
        return result.log.positions, names_of(result)
    return np.zeros((0, 2)), []


def names_of(result: LogTrack) -> list[str]:
    """Return the anchors' names, short and printable."""
    names = [name if name.isprintable() else ascii(name)[1:-1] for name in result.log.names]
    return [name if len(name) <= 20 else f"{name[:9]}…{name[-10:]}" for name in names]
