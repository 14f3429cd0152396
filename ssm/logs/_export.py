"""Writing tracks, of one tag or several, as CSV, JSON lines, TUM, GeoJSON or GPX."""

import csv
import io
import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import refusal
from ssm.core.support.files import path_of
from ssm.core.support.outputs import check_outputs, output_name
from ssm.logs._cells.clock import LogClock
from ssm.logs._cells.ids import natural
from ssm.logs._cells.stamps import UNIX
from ssm.logs._earth import on_earth, to_degrees
from ssm.logs._log import Log
from ssm.logs._tracking.result import ATTITUDE, LogTrack
from ssm.logs._write import Destination, csv_pieces, write_text

Columns = dict[str, NDArray[Any]]
_ROWS = 10_000
_IDENTITY = "0 0 0 1"


def format_of(destination: Destination, given: str | None = None) -> str:
    """Return the format that is `given`, or else that the destination's name ends in."""
    if given not in (None, *FORMATS):
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {given!r}")
    name = (path_of(destination) or "").lower().removesuffix(".gz").replace(".ndjson", ".jsonl")
    return given or (suffix if (suffix := os.path.splitext(name)[1][1:]) in FORMATS else "csv")


def check_destination(
    logs: Iterable[Log], destination: Destination, *, format: str | None = None
) -> None:
    """Raise what `write_tracks` would for the tracks of these logs, before they are worked out."""
    logs, form, name = list(logs), format_of(destination, format), output_name(destination)
    if isinstance(destination, str | os.PathLike):
        check_outputs([destination], [file for log in logs for file in (log.source, *log._files)])
    if form == "tum" and len(logs) > 1:
        cause = f"a TUM file holds one track, and there are {len(logs)} tags"
        raise refusal(name, None, cause, "Choose one with --tag (tag=), or write CSV")
    if form in ("geojson", "gpx") and not all(map(on_earth, logs)):
        cause = (
            f"{form} needs positions on the Earth, and these anchors are in a frame of their own"
        )
        raise refusal(name, None, cause, "Give their latitudes and longitudes, or write CSV or TUM")


def write_tracks(
    tracks: Iterable[LogTrack],
    destination: Destination,
    *,
    faults: bool = False,
    tagged: bool = False,
    format: str | None = None,
) -> None:
    """Write the tracks of one log's tags to a path (whole or not at all), "-" or a text stream.

    A path that ends in .jsonl, .tum, .geojson or .gpx, perhaps with .gz, gets that format. All
    else is CSV in the order of time, with a column ``tag`` if there are several tracks.

    Parameters
    ----------
    faults : bool
        Write each anchor's fault probability instead, always as CSV.
    tagged : bool
        Write the ``tag`` column even for one track.
    format : {"csv", "jsonl", "tum", "geojson", "gpx"}, optional
        Whatever the destination is called.
    """
    if not (tracks := list(tracks)):
        raise ValueError("tracks is empty; give at least one LogTrack")
    logs, form = (
        [track.log for track in tracks],
        "csv" if faults else format_of(destination, format),
    )
    if faults and isinstance(destination, str | os.PathLike):
        check_outputs([destination], [file for log in logs for file in (log.source, *log._files)])
    elif not faults:
        check_destination(logs, destination, format=form)
    if form in _WRITERS:
        write_text(destination, _WRITERS[form](tracks))
        return
    tables = [_faults(track) if faults else track._columns() for track in tracks]
    names = [name for table in sorted(tables, key=len, reverse=True) for name in table]
    clock = logs[0].clock
    times = [track.times + (track.log.clock.origin - clock.origin) for track in tracks]
    order = np.argsort(np.concatenate(times), kind="stable")
    columns = {
        name: np.concatenate(
            [
                table.get(name, np.full(len(t), np.nan))
                for table, t in zip(tables, times, strict=True)
            ]
        )[order]
        for name in (
            sorted(set(names), key=natural) if faults and len(tracks) > 1 else dict.fromkeys(names)
        )
    }
    if tagged or len(tracks) > 1:
        tags = np.array([as_text(log.tag or "") for log in logs], dtype=object)
        columns["tag"] = tags.repeat(list(map(len, times)))[order]
    columns |= {name: columns.pop(name) for name in ATTITUDE if name in columns}  # The newest last.
    write_text(destination, TABLES[form](clock, np.concatenate(times)[order], columns))


def _json_lines(
    clock: LogClock, times: NDArray[np.float64], columns: Mapping[str, NDArray[Any]]
) -> Iterator[str]:
    """Yield the rows of the CSV as objects. Times are numbers, or dates in quotes."""
    pieces = csv_pieces(clock, times, columns)
    rows = csv.reader(line for piece in pieces for line in io.StringIO(piece))
    names = next(rows)
    texts = {"tag", "t" * (clock.separator is not None)}
    for row in rows:
        cells = (
            json.dumps(cell.removeprefix("'"), ensure_ascii=False)
            if name in texts
            else cell or "null"
            for name, cell in zip(names, row, strict=True)
        )
        yield "{" + ", ".join(f'"{n}": {c}' for n, c in zip(names, cells, strict=True)) + "}\n"


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula. Reading undoes this."""
    formula = name[:1] in ("=", "+", "-", "@") and not name.removeprefix("-").isdigit()
    return "'" + name if formula else name


def _faults(track: LogTrack) -> Columns:
    return {
        f"fault_{name}": part for name, part in zip(track.log.names, track.faults.T, strict=True)
    }


def in_seconds(clock: LogClock) -> LogClock:
    """Return a clock that spells the same times as plain seconds, or Unix time."""
    return LogClock(origin=clock.origin, decimals=clock.decimals)


def _dates(track: LogTrack) -> list[str] | None:
    """Return the epochs in ISO 8601 and UTC, if the log's times are dates."""
    clock = in_seconds(track.log.clock)
    dated = track.log.clock.separator is not None or clock.origin + track.times[0] > UNIX[0]
    return attrs.evolve(clock, separator="T", zone="Z").stamps(track.times) if dated else None


def tum(tracks: Sequence[LogTrack]) -> Iterator[str]:
    """Yield "t x y z qx qy qz qw". Where no attitude is estimated, it is the identity."""
    (track,) = tracks
    clock = in_seconds(track.log.clock).fitting(track.times)
    points = np.pad(track.positions, [(0, 0), (0, 3 - track.positions.shape[1])]) + 0.0
    for start in range(0, len(points), _ROWS):
        some = slice(start, start + _ROWS)
        stamps = clock.stamps(track.times[some])
        rows = zip(stamps, points[some].tolist(), _quaternions(track, some), strict=False)
        yield "".join(f"{t} {x:.6f} {y:.6f} {z:.6f} {q}\n" for t, (x, y, z), q in rows)


def _quaternions(track: LogTrack, rows: slice) -> Iterable[str]:
    if track.attitudes is None:
        return itertools.repeat(_IDENTITY)
    spelled = ("{:.6f} {:.6f} {:.6f} {:.6f}".format(*q) for q in track.attitudes[rows].tolist())
    return (_IDENTITY if "nan" in each else each for each in spelled)


def _geojson(tracks: Sequence[LogTrack]) -> Iterator[str]:
    """Yield a line for each tag, as RFC 7946 has it: longitude first, and cut at 180 degrees."""
    features = []
    for track in tracks:
        degrees = to_degrees(track.positions, track.log.origin)
        points = np.column_stack([degrees[:, 1::-1].round(9), degrees[:, 2:].round(4)])
        cuts = np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180) + 1
        lines = [part.tolist() for part in np.split(points, cuts)]
        for before, after in itertools.pairwise(lines):  # They meet on the line itself.
            edge = math.copysign(180.0, (last := np.array(before[-1]))[0])
            step = np.add(after[0], 2 * edge * (np.arange(len(last)) == 0)) - last
            _, *rest = (last + step * (edge - last[0]) / (step[0] or 1.0)).round(9).tolist()
            before.append([edge, *rest])
            after.insert(0, [-edge, *rest])
        geometry = {"type": "MultiLineString", "coordinates": lines}
        if len(points) == 1 or not len(cuts):
            kind, shape = ("Point", lines[0][0]) if len(points) == 1 else ("LineString", lines[0])
            geometry = {"type": kind, "coordinates": shape}
        times = _dates(track) or (track.times + track.log.clock.origin).round(9).tolist()
        properties = {"tag": track.log.tag, "times": times}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    yield json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False) + "\n"


def _gpx(tracks: Sequence[LogTrack]) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="UTF-8"?>\n'
    yield '<gpx version="1.1" creator="ssm" xmlns="http://www.topografix.com/GPX/1/1">\n'
    for track in tracks:
        name = "".join(filter(str.isprintable, track.log.tag or "track"))
        degrees, dates = to_degrees(track.positions, track.log.origin).tolist(), _dates(track)
        lines = [f"<trk><name>{escape(name, quote=False)}</name><trkseg>\n"]
        for row, (latitude, longitude, *height) in enumerate(degrees):
            inner = f"<ele>{height[0]:.4f}</ele>" if height else ""
            inner += f"<time>{dates[row]}</time>" if dates else ""
            lines.append(f'<trkpt lat="{latitude:.9f}" lon="{longitude:.9f}">{inner}</trkpt>\n')
        yield "".join(lines) + "</trkseg></trk>\n"
    yield "</gpx>\n"


_WRITERS = {"tum": tum, "geojson": _geojson, "gpx": _gpx}
TABLES = {"csv": csv_pieces, "jsonl": _json_lines}
FORMATS = (*TABLES, *_WRITERS)
