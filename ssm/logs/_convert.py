"""Writing logs in the plain layout: a reading a row, in seconds and metres."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import unwritable
from ssm.core.support.outputs import check_outputs
from ssm.logs._cells.ids import natural
from ssm.logs._export import as_text, in_seconds
from ssm.logs._layouts.options import FRAMES, SATELLITE
from ssm.logs._log import Log
from ssm.logs._write import quoted, writing

_ROWS = 20_000


def write_logs(logs: Iterable[Log], folder: str | os.PathLike[str]) -> list[Path]:
    """Write measurements.csv and anchors.csv into `folder`, both or neither. Return the paths.

    `logs` are those of one file's tags; several get a ``tag`` column. Dates become Unix time.
    With satellites there is no anchors.csv. The folder is made if need be. No input is replaced.
    """
    if not (logs := list(logs)):
        raise ValueError("logs is empty; give at least one Log")
    absent = [(log.sigmas is None, log.cn0 is None, log.systems is None) for log in logs]
    if (
        len({(log.kind, log.origin, log.satellite_frame) for log in logs}) > 1
        or len(set(absent)) > 1
    ):
        raise ValueError("logs must be of one kind, with the same columns and the same origin")
    files = {Path(folder, "measurements.csv"): _measurements(logs)}
    if logs[0].positions is not None:
        files[Path(folder, "anchors.csv")] = _anchors(logs)
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(os.fspath(folder), error) from None
    inputs = {file for log in logs for file in (log.source, *log._files)}
    check_outputs(files, inputs)
    with ExitStack() as stack:
        for path, pieces in files.items():
            write = stack.enter_context(writing(path))
            for piece in pieces:
                write(piece)
    return list(files)


def _name(name: str) -> str:
    return quoted(as_text(name))


def _columns(log: Log, tagged: bool) -> dict[str, NDArray[Any]]:
    names = np.array(list(map(_name, log.names)), dtype=object)
    columns: dict[str, NDArray[Any]] = {"anchor": names[log.anchor]}
    if log.reference is not None:
        columns["reference"] = names[log.reference]
    columns["value"] = log.values
    if log.sigmas is not None:
        columns["sigma"] = log.sigmas
    if log.transmitters is not None:
        columns |= dict(zip(SATELLITE, log.transmitters.T, strict=True))
    if tagged:
        columns["tag"] = np.full(len(log.times), _name(log.tag or ""), dtype=object)
    if log.cn0 is not None:
        columns["cn0"] = log.cn0
    if log.systems is not None:
        columns["system"] = np.array(list(map(_name, log.systems.tolist())), dtype=object)
    if log.transmitters is not None and log.satellite_frame != FRAMES[0]:
        columns["sat_frame"] = np.full(len(log.times), log.satellite_frame, dtype=object)
    return columns


def _measurements(logs: list[Log]) -> Iterator[str]:
    tables, clock = [_columns(log, len(logs) > 1) for log in logs], in_seconds(logs[0].clock)
    times = np.concatenate([log.times + (log.clock.origin - clock.origin) for log in logs])
    columns = [np.concatenate([table[name] for table in tables]) for name in tables[0]]
    order, clock = np.argsort(times, kind="stable"), clock.fitting(times)
    yield ",".join(["t", *tables[0]]) + "\n"
    for some in np.split(order, range(_ROWS, len(order), _ROWS)):
        cells = [
            clock.stamps(times[some]),
            *(map(str, column[some].tolist()) for column in columns),
        ]
        yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))


def _anchors(logs: list[Log]) -> Iterator[str]:
    points: dict[str, list[float]] = {}
    for log in logs:
        for name, point in zip(log.names, np.asarray(log.positions).tolist(), strict=True):
            if points.setdefault(name, point) != point:
                raise ValueError(f"logs put anchor {name!r} at two positions")
    yield ",".join(["id", *"xyz"[: len(next(iter(points.values())))]]) + "\n"
    for name in sorted(points, key=natural):
        yield ",".join([_name(name), *(str(axis + 0.0) for axis in points[name])]) + "\n"
