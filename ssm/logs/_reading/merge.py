"""The rows of all of a log's files together: their anchors, and their tags."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ssm.logs._cells.dates import DAY
from ssm.logs._cells.table import NAME_COLUMNS, SIGNAL, Table
from ssm.logs._reading.anchors import Survey
from ssm.logs._reading.marks import EMPTY, FULL
from ssm.logs._reading.names import matched, unknown
from ssm.logs._reading.readings import Reader
from ssm.logs._reading.rows import Arrays, channels, without
from ssm.logs._wording import WARNING, listed

_GARBLED = 2  # A device's line may be garbled into a name that is seen this often at most.


def surveyed(
    readers: Sequence[Reader], parts: list[Arrays], names: list[str], survey: Survey
) -> list[str]:
    """Return the survey's spelling of `names`, and drop from `parts` the rows of no anchor.

    Those are a wide table's unused slots, a line cut short, and a device's garbled lines.
    """
    if all(name in survey.lines for name in names):
        return names
    counts, real = np.zeros(len(names), dtype=np.intp), np.zeros(len(names), dtype=np.intp)
    for reader, rows in zip(readers, parts, strict=True):
        sound = rows["line"] != reader.table.unfinished if len(rows["t"]) > 20 else rows["line"] > 0
        if "value" in rows and "reference" not in rows:
            sound &= ~np.isin(rows["value"], FULL + EMPTY)
        for column in (rows[name] for name in NAME_COLUMNS if name in rows):
            counts += np.bincount(column, minlength=len(names))
            real += np.bincount(column[sound], minlength=len(names))
    least = _GARBLED if readers[0].table.device and real.sum() > 100 else 0
    used = [name for name, count in zip(names, counts, strict=True) if count]
    doubtful = {name for name, count in zip(names, real, strict=True) if count <= least}
    found = matched(readers[0].table, used, doubtful, survey)
    lost = [code for code, name in enumerate(names) if counts[code] and name not in found]
    for place, (reader, rows) in enumerate(zip(readers, parts, strict=True)):
        strangers = np.column_stack([rows[name] for name in NAME_COLUMNS if name in rows])
        wrong = [code for code in lost if names[code] not in doubtful or not found]
        if len(hits := np.argwhere(np.isin(strangers, wrong))):
            name = names[strangers[tuple(hits[0])]]
            raise unknown(reader.table, name, rows["line"][hits[0, 0]], survey)
        if (unwanted := np.isin(strangers, lost).sum(axis=1) > 0).any():
            table, parts[place] = reader.table, without(rows, unwanted)
            reader.skipped += int(unwanted.sum())
            table.notes.append(
                f"{table.source}: {unwanted.sum():,} skipped, first on {table.place} "
                f"{rows['line'][unwanted.argmax()]}, under names that have hardly a reading and "
                f"are not in {survey.source}: {listed([names[code] for code in lost])}."
            )
    return [found.get(name, name) for name in names]


def merged(readers: Sequence[Reader], parts: list[Arrays]) -> Arrays:
    """Return the rows of all the files, which must be of one kind."""
    if len(parts) == 1:
        return parts[0]
    first = readers[0].table
    for reader, rows in zip(readers, parts, strict=True):
        odd = (
            (set(rows) ^ set(parts[0]))
            - {"sigma", "z", *SIGNAL}
            - ({"tag"} if reader.table.maybe_tag or first.maybe_tag else set())
        )
        if odd:
            cause = f"only one of this and {first.source} has {listed(sorted(odd))}"
            raise reader.table.error(None, cause, "Give files of one kind, or track each alone")
        if reader.stamps.of_day != readers[0].stamps.of_day:
            cause = f"only one of this and {first.source} has times of day with no date"
            raise reader.table.error(None, cause, "Write the times of both the same way")
        if reader.stamps.of_day and len(rows["t"]) and len(parts[0]["t"]):
            # Each file counts from its own first midnight.
            rows["t"] += round((int(parts[0]["t"][0]) - int(rows["t"][0])) / DAY) * DAY
    _warn_of_rivals(readers, parts)
    shared = [name for name in parts[0] if all(name in rows for rows in parts)]
    if any("sigma" in rows for rows in parts) and "sigma" not in shared:
        first.notes.append("The sigma column was not used, since some of the files lack it.")
    rows = {name: np.concatenate([rows[name] for rows in parts]) for name in shared}
    if readers[0].stamps.of_day:
        rows["t"] -= rows["t"].min() // DAY * DAY
    return rows


def _warn_of_rivals(readers: Sequence[Reader], parts: list[Arrays]) -> None:
    spans = [
        (reader.table, rows["t"].min(), rows["t"].max(), set(_streams(rows).tolist()))
        for reader, rows in zip(readers, parts, strict=True)
        if len(rows["t"])
    ]
    for (one, start, end, heard), (other, low, high, also) in combinations(spans, 2):
        overlap = int(min(end, high)) - int(max(start, low))
        if overlap > 0.2 * min(end - start, high - low) and heard & also:
            one.notes.append(
                f"{WARNING}{one.source} and {other.source} have readings of the same anchors at "
                "the same times. If they are of different tags or runs, track each alone."
            )
            return


def _streams(rows: Arrays) -> NDArray[np.int64]:
    return np.unique(channels(rows).astype(np.int64) * 4096 + rows.get("tag", 0))


def names_tags(table: Table, rows: Arrays) -> bool:
    """Say whether a column such as "id" names tags: if so, each one's readings run on smoothly."""
    if not table.maybe_tag or not np.ptp(rows["tag"]):
        return True
    kept = (np.abs(rows["value"]) < 1e150) & ~np.isin(rows["value"], FULL + EMPTY)
    times, values, channel = rows["t"][kept], rows["value"][kept], channels(rows)[kept]

    def roughness(codes: NDArray[np.int64]) -> float:
        order = np.lexsort([times, codes])
        steps = np.abs(np.diff(values[order]))[np.diff(codes[order]) == 0]
        return float(np.sqrt(steps).mean()) if 2 * len(steps) > len(values) else np.inf

    together = channel.astype(np.int64)
    return roughness(together * 4096 + rows["tag"][kept]) < 0.8 * roughness(together)
