"""The readings of a log, with its anchors."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.support.values import Value
from ssm.logs._cells.clock import LogClock

_COLUMNS = ("times", "anchor", "reference", "values", "lines")
_OPTIONAL = ("sigmas", "transmitters", "cn0", "systems")


@attrs.frozen(slots=False, kw_only=True, eq=False)
class Log(Value):
    """The readings of one log, a row each, sorted by time, then anchor, then reference.

    Attributes
    ----------
    kind : {"tdoa", "range", "toa", "pseudorange"}
    times : ndarray, shape (rows,)
        Seconds since the origin of `clock`, which is 0 unless the stamps are dates or large.
    anchor, reference : ndarray of int, shape (rows,)
        Indices into `names`. `reference` is None unless the kind is "tdoa".
    values : ndarray, shape (rows,)
        Metres; for "tdoa", distance to the anchor minus distance to the reference. May be infinite.
    sigmas : ndarray, shape (rows,), or None
        Standard deviations in metres, if the file has them.
    transmitters : ndarray, shape (rows, 3), or None
        Satellite positions, for "pseudorange".
    names : tuple of str
        The anchors that the log uses, in natural order: A2 before A10.
    positions : ndarray, shape (len(names), 2 or 3), or None
        Where the anchors are, in metres; None for "pseudorange".
    skipped : int
        Rows left out because a cell was empty, NaN or a mark for "no reading", and stray lines.
    notes : tuple of str
        What was inferred or assumed.
    source : str
        The name of the file or files, for messages.
    lines : ndarray of int, shape (rows,)
        The line of the file on which each row stands.
    clock
        ``clock.stamps(times)`` spells times as the file did.
    tag : str or None
        Whose readings these are, if the log says.
    origin : (latitude, longitude, height) or None
        If the anchors were given in degrees: the WGS 84 point from which x, y and z are measured
        east, north and up.
    account : str
        How the file was read, in lines of "Label: text": form, columns, units, clock, anchors and
        what was skipped.
    cn0 : ndarray, shape (rows,), or None
        For satellites, if the file has it: the carrier-to-noise density in dB-Hz. NaN if unknown.
    systems : ndarray of str, shape (rows,), or None
        Each satellite's constellation, if the file has a column for it.
    satellite_frame : {"transmission", "reception"}
        When the Earth's frame of `transmitters` is taken.
    """

    kind: str
    times: NDArray[np.float64]
    anchor: NDArray[np.intp]
    reference: NDArray[np.intp] | None
    values: NDArray[np.float64]
    sigmas: NDArray[np.float64] | None
    transmitters: NDArray[np.float64] | None
    names: tuple[str, ...]
    positions: NDArray[np.float64] | None
    skipped: int
    notes: tuple[str, ...]
    source: str
    lines: NDArray[np.int64]
    clock: LogClock
    tag: str | None = None
    origin: tuple[float, float, float] | None = None
    account: str = ""
    cn0: NDArray[np.float64] | None = None
    systems: NDArray[np.str_] | None = None
    satellite_frame: str = "transmission"
    _headers: tuple[str, ...] = ()
    _files: tuple[str, ...] = ()


def _present(log: Log) -> list[str]:
    return [name for name in _COLUMNS + _OPTIONAL if getattr(log, name) is not None]


def rows_of(log: Log, rows: slice | NDArray[Any]) -> Log:
    """Return these rows."""
    return attrs.evolve(log, **{name: getattr(log, name)[rows] for name in _present(log)})


def joined(logs: Sequence[Log]) -> Log:
    """Return all their rows, under the names of the last, which has the most."""
    if len(logs) == 1:
        return logs[0]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(log, name) for log in logs]) for name in _present(logs[-1])
    }
    return attrs.evolve(logs[-1], **columns)
