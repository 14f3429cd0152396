"""Columns of parsed cells: joining their chunks, dropping rows with gaps, and sorting."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssm.logs._reading.table import Table
from ssm.logs._wording import shown

Arrays = dict[str, NDArray[Any]]

_SORTED_AT_ONCE = 100_000


def joined(table: Table, parts: list[Arrays]) -> Arrays:
    """Concatenate the chunks' arrays, freeing them a column at a time."""
    if not parts:
        cause = "the table is empty: there are no rows under the header"
        raise table.error(table.header.line, cause, "Export the file again with its data")
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def complete_rows(
    table: Table, rows: Arrays, gaps: Arrays, optional: Sequence[str]
) -> tuple[Arrays, int]:
    """Return the rows with no gap, and how many had one. An empty optional column is dropped."""
    gaps = dict(gaps)
    for name in optional:
        if name in gaps and gaps[name].all():
            del gaps[name]
            table.notes.append(f"{table.source}: column {shown(table.titles[name])} is empty.")
    complete = ~np.logical_or.reduce(list(gaps.values()))
    if not complete.any():
        worst = table.titles[max(gaps, key=lambda name: int(gaps[name].sum()))]
        cause = f"every row has an empty or NaN cell, most often under {shown(worst)}"
        raise table.error(table.header.line + 1, cause, "Export the file again with its data")
    return {name: rows[name][complete] for name in [*gaps, "line"]}, int((~complete).sum())


def without(rows: Arrays, unwanted: NDArray[np.bool_]) -> Arrays:
    """Return the other rows."""
    return {name: column[~unwanted] for name, column in rows.items()} if unwanted.any() else rows


def sort_rows(rows: Arrays) -> None:
    """Sort in place by time, then by each other column in turn."""
    times = rows["t"]
    # One sort of a long log would not hear Ctrl-C for seconds, so take a span of time at a go.
    spans = min(len(times) // _SORTED_AT_ONCE + 1, 100)
    sample = np.sort(times[:: len(times) // 10_000 + 1])
    edges = [times.min(), *sample[np.arange(1, spans) * len(sample) // spans], times.max() + 1]
    pieces = []
    for start, stop in pairwise(edges):
        some = np.flatnonzero((times >= start) & (times < stop))
        pieces.append(some[np.lexsort([column[some] for column in reversed(rows.values())])])
    for name, column in rows.items():
        rows[name] = np.concatenate([column[piece] for piece in pieces])
