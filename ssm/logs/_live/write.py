"""Writing tracks as they come."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from typing import IO

import attrs
import numpy as np

from ssm.core.errors import refusal, unwritable
from ssm.core.support.files import path_of
from ssm.core.support.outputs import output_name
from ssm.logs._export import as_text, check_destination, format_of, tum
from ssm.logs._tracking.result import LogTrack
from ssm.logs._write import Destination, csv_pieces


def write_live(
    tracks: Iterable[LogTrack], destination: Destination, *, tagged: bool = True
) -> None:
    """Write and flush each track of `track_live`, to a path, "-" or a text stream.

    It is CSV, or TUM if the path ends in .tum. A file is replaced when its first row comes. If
    `tagged`, and the log names its tags, CSV has a last column ``tag``.
    """
    name, form = output_name(destination), format_of(destination)
    if form not in ("csv", "tum") or (path_of(destination) or "").lower().endswith(".gz"):
        cause = "a file of this kind is of no use until it is complete"
        raise refusal(name, None, cause, "Write a live track as plain CSV or TUM")
    pieces = _tum(tracks, destination) if form == "tum" else _csv(tracks, destination, tagged)
    with ExitStack() as stack:
        file: IO[str] | None = None
        for piece in pieces:
            try:
                file = file or _opened(destination, stack)
                file.write(piece)
                file.flush()
            except BrokenPipeError:
                raise
            except OSError as error:
                raise unwritable(name, error) from None


def _opened(destination: Destination, stack: ExitStack) -> IO[str]:
    if not isinstance(destination, str | os.PathLike):
        return destination
    if destination == "-":
        return sys.stdout
    return stack.enter_context(open(destination, "w", encoding="utf-8", newline=""))


def _tum(tracks: Iterable[LogTrack], destination: Destination) -> Iterator[str]:
    logs = {}
    for track in tracks:
        if track.log.tag not in logs:
            logs[track.log.tag] = track.log
            check_destination(logs.values(), destination)
        yield from tum([track])


def _csv(tracks: Iterable[LogTrack], destination: Destination, tagged: bool) -> Iterator[str]:
    names: list[str] = []
    for track in tracks:
        log, columns, header = track.log, track._columns(), not names
        columns["tag"] = np.full(len(track.times), as_text(log.tag or ""), dtype=object)
        if header:
            check_destination([log], destination)
            names = [*_in_all_axes(track)._columns(), *["tag"] * (tagged and bool(log.tag))]
        table = {name: columns.get(name, np.full(len(track.times), np.nan)) for name in names}
        yield "".join(islice(csv_pieces(log.clock, track.times, table), not header, None))


def _in_all_axes(track: LogTrack) -> LogTrack:
    """Level anchors may show the target's height only later, and the header cannot wait."""
    axes = 3 if track.log.positions is None else track.log.positions.shape[1]
    more = (0, axes - track.positions.shape[1])
    return attrs.evolve(
        track,
        positions=np.pad(track.positions, [(0, 0), more]),
        velocities=np.pad(track.velocities, [(0, 0), more]),
        covs=np.pad(track.covs, [(0, 0), more, more]),
    )
