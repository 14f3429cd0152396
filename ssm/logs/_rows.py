"""Cutting and joining the logs of one tag."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.logs._log import Log

_COLUMNS = ("times", "anchor", "reference", "values", "lines")
_OPTIONAL = ("sigmas", "transmitters", "cn0", "systems")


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
