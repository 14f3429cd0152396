"""Writing tables."""

import gzip
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import unwritable
from ssm.core.support.files import replacing
from ssm.core.support.outputs import output_name
from ssm.logs._cells.clock import LogClock

Destination = str | os.PathLike[str] | IO[str]

_CELLS = 100_000
# Six decimals from 1 up, six digits below it, nothing for NaN; and degrees to 0.1 mm.
_FORMATS = np.array(["%.6f", "%.6g", "%.0s", "%s", "%.9f"], dtype=object)


def write_table(
    destination: Destination,
    clock: LogClock,
    times: NDArray[np.float64],
    columns: Mapping[str, NDArray[Any]],
) -> None:
    """Write CSV, with `times` first, to a text stream, to "-", or to a path all or nothing."""
    for name, column in columns.items():
        if np.shape(column) != np.shape(times):
            raise ValueError(f"column {name!r} has shape {np.shape(column)}, not {np.shape(times)}")
    write_text(destination, csv_pieces(clock, times, columns))


def write_text(destination: Destination, pieces: Iterable[str]) -> None:
    """Write to a text stream, to "-", or to a path all or nothing, gzipped if it ends in .gz."""
    with writing(destination) as write:
        for piece in pieces:
            write(piece)


@contextmanager
def writing(destination: Destination) -> Iterator[Callable[[str], object]]:
    """Yield a function that writes text. A file takes its place only if all goes well."""
    try:
        if not isinstance(destination, str | os.PathLike):
            yield destination.write
        elif destination == "-":
            if sys.stdout is None:
                raise OSError("it is closed")
            yield sys.stdout.write
            sys.stdout.flush()
        else:
            zipped = Path(destination).suffix.lower() == ".gz"
            with (
                replacing(destination) as scratch,
                scratch.open("wb") as raw,
                gzip.GzipFile("", "wb", 1, raw, mtime=0) if zipped else nullcontext(raw) as file,
            ):

                def write(text: str) -> None:
                    file.write(text.encode())
                    raw.flush()  # So that a full disk shows before any other file is replaced.

                yield write
    except BrokenPipeError:
        raise
    except OSError as error:
        raise unwritable(output_name(destination), error) from None


@lru_cache(maxsize=4096)
def quoted(text: str) -> str:
    """Quote for any separator that a spreadsheet may assume, so that no part becomes a cell."""
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def csv_pieces(
    clock: LogClock, times: NDArray[np.float64], columns: Mapping[str, NDArray[Any]]
) -> Iterator[str]:
    yield ",".join(["t", *map(quoted, columns)]) + "\n"
    clock, step = clock.fitting(times), _CELLS // (len(columns) + 1) + 1
    for start in range(0, len(times), step):
        stamps = clock.stamps(times[start : start + step])
        cells = np.empty((len(stamps), len(columns) + 1), dtype=object)
        styles = np.full(cells.shape, 3)
        cells[:, 0] = stamps
        for place, (name, column) in enumerate(columns.items(), 1):
            part = np.asarray(column[start : start + step])
            if part.dtype.kind == "f":
                cells[:, place] = part + 0.0  # Not "-0".
                styles[:, place] = (np.abs(part) < 1) + 2 * np.isnan(part)
                if name in ("latitude", "longitude"):
                    styles[~np.isnan(part), place] = 4
            elif part.dtype.kind in "OU":
                cells[:, place] = list(map(quoted, map(str, part.tolist())))
            else:
                cells[:, place] = part.astype(np.int64) if part.dtype == bool else part
        template = "\n".join(map(",".join, _FORMATS[styles].tolist())) + "\n"
        yield template % tuple(cells.ravel().tolist())
