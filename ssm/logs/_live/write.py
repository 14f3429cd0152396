"""Writing tracks as they come."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from typing import IO

import numpy as np

from ssm.core.errors import refusal, unwritable
from ssm.core.support.files import path_of
from ssm.core.support.outputs import output_name
from ssm.logs._export import TABLES, as_text, check_destination, format_of, tum
from ssm.logs._tracking.result import LogTrack
from ssm.logs._write import Destination


def write_live(
    tracks: Iterable[LogTrack],
    destination: Destination,
    *,
    tagged: bool = True,
    format: str | None = None,
) -> None:
    """Write and flush each track of `track_live`, to a path, "-" or a text stream.

    It is CSV, or JSON lines or TUM if `format` says "jsonl" or "tum", or the path ends so. A file
    is replaced when its first row comes. If `tagged`, and the log names its tags, there is a last
    column ``tag``.
    """
    name, form = output_name(destination), format_of(destination, format)
    if form not in (*TABLES, "tum") or (path_of(destination) or "").lower().endswith(".gz"):
        cause = "a file of this kind is of no use until it is complete"
        raise refusal(name, None, cause, "Write a live track as plain CSV, JSON lines or TUM")
    pieces = (
        _tum(tracks, destination) if form == "tum" else _rows(tracks, destination, tagged, form)
    )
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
    file = open(destination, "w", encoding="utf-8", newline="")  # noqa: SIM115
    stack.callback(_close, file)
    return file


def _close(file: IO[str]) -> None:
    """Each write was flushed, so this can only fail as the last one did, which has been told."""
    with suppress(OSError):
        file.close()


def _tum(tracks: Iterable[LogTrack], destination: Destination) -> Iterator[str]:
    logs = {}
    for track in tracks:
        if track.log.tag not in logs:
            logs[track.log.tag] = track.log
            check_destination(logs.values(), destination, format="tum")
        yield from tum([track])


def _rows(
    tracks: Iterable[LogTrack], destination: Destination, tagged: bool, form: str
) -> Iterator[str]:
    names: list[str] = []
    for track in tracks:
        log, columns, header = track.log, track._columns(), not names
        if header:
            check_destination([log], destination, format=form)
            names = [*columns, *["tag"] * (tagged and bool(log.tag))]
        columns["tag"] = np.full(len(track.times), as_text(log.tag or ""), dtype=object)
        table = {name: columns.get(name, np.full(len(track.times), np.nan)) for name in names}
        pieces = TABLES[form](log.clock, track.times, table)
        yield "".join(islice(pieces, form == "csv" and not header, None))
