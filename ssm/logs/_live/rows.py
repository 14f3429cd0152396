"""Cutting and joining the small logs of one tag."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._log import Log

_COLUMNS = ("times", "anchor", "reference", "values", "sigmas", "transmitters", "lines")


def _present(log: Log) -> list[str]:
    return [name for name in _COLUMNS if getattr(log, name) is not None]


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


def heard_in(log: Log) -> tuple[Log, NDArray[np.intp]]:
    """Return the log without the anchors that it never hears, and which are left."""
    ends = {name: getattr(log, name) for name in ("anchor", "reference") if name in _present(log)}
    heard = np.unique(np.concatenate(list(ends.values())))
    numbered: dict[str, Any] = {name: np.searchsorted(heard, end) for name, end in ends.items()}
    positions = None if log.positions is None else log.positions[heard]
    names = tuple(log.names[j] for j in heard)
    return attrs.evolve(log, names=names, positions=positions, **numbered), heard
