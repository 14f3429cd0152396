"""What `ssm track` does for each of a log's tags."""

import functools
import io
import itertools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

import click

from ssm.core.errors import LogError

if TYPE_CHECKING:
    from ssm.logs import Log, Truth

Side = TypeVar("Side")
LONGEST = 120
"""The bytes of a tag's name in that of its picture."""


def picture_of(plot: str, tag: str) -> str:
    """Return the name of one tag's picture: track.png becomes track-T1.png."""
    path = Path(plot)
    name = "".join(letter if letter.isalnum() else quote(letter, safe="") for letter in tag)
    if len(name.encode()) > LONGEST:  # A checksum keeps apart those that start alike.
        name = f"{name.encode()[:LONGEST].decode(errors='ignore')}-{zlib.crc32(tag.encode()):08x}"
    return str(path.with_name(f"{path.stem}-{name}{path.suffix}"))


def _for_each(
    reader: Callable[..., Side],
    source: str,
    logs: "dict[str, Log]",
    reading: dict[str, Any],
    own: dict[str, Any],
    time_units: list[str | None],
) -> dict[str, list[Side]]:
    """Read a file for each tag that has rows in it, in each of the time units that will do.

    `own` holds the file's own flags.
    """
    options = {name: reading[name] for name in ("columns", "encoding", "decimal", "day_first")}
    options |= {name: value for name, value in own.items() if value is not None}
    time_units = [options.pop("time_unit")] if "time_unit" in options else time_units
    piped = sys.stdin.buffer.read() if source == "-" and sys.stdin else None

    def opened() -> Any:
        if piped is None:
            return source
        stream = io.BytesIO(piped)
        stream.name = "standard input"
        return stream

    found: dict[str, list[Side]] = {}
    errors = []
    for (tag, log), unit in itertools.product(logs.items(), dict.fromkeys(time_units)):
        try:
            side = reader(opened(), log, time_unit=unit, **options)
        except LogError as error:
            errors.append(error)
        else:
            found.setdefault(tag, []).append(side)
    if not found:
        raise errors[0]
    return found


def aiding(
    kind: str, source: str, logs: "dict[str, Log]", reading: dict[str, Any], own: dict[str, Any]
) -> Any:
    """Read the "imu" or the "odometry" of each tag that has any."""
    from ssm.logs import read_imu, read_odometry

    reader: Callable[..., Any] = read_imu if kind == "imu" else read_odometry
    found = _for_each(reader, source, logs, reading, own, [reading["time_unit"]])
    return {tag: each for tag, (each,) in found.items()}


def truths(
    source: str, logs: "dict[str, Log]", reading: dict[str, Any], own: dict[str, Any]
) -> "dict[str, Truth]":
    """Read the truth of each tag that has one."""
    from ssm.logs import read_truth

    # The truth may be in seconds or on the log's counter. Take whichever spans the log.
    tried = _for_each(read_truth, source, logs, reading, own, [None, reading["time_unit"]])
    found = {}
    for tag, each in tried.items():
        found[tag] = min(each, key=functools.partial(_mismatch, log=logs[tag]))
    if len(logs) > 1 and any(truth.tag is None for truth in found.values()):
        raise click.ClickException(
            f"the log has {len(logs)} tags, and {source} does not say whose truth it is. "
            "Give it a tag column, or choose a tag with --tag."
        )
    return found


def _mismatch(truth: "Truth", log: "Log") -> float:
    return float(abs(truth.times[[0, -1]] - log.times[[0, -1]]).sum())
