"""What `ssm track` does for each of a log's tags."""

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import click

from ssm.core.errors import LogError

if TYPE_CHECKING:
    from ssm.logs import Log, Truth


def picture_of(plot: str, tag: str) -> str:
    """Return the name of one tag's picture: track.png becomes track-T1.png."""
    path = Path(plot)
    return str(path.with_name(f"{path.stem}-{quote(tag, safe='')}{path.suffix}"))


def truths(source: str, logs: "dict[str, Log]", reading: dict[str, Any]) -> "dict[str, Truth]":
    """Read the truth of each tag that has one."""
    from ssm.logs import read_truth

    options = {name: reading[name] for name in ("columns", "encoding", "decimal", "day_first")}
    piped = sys.stdin.buffer.read() if source == "-" and sys.stdin else None

    def read(log: "Log", time_unit: str | None) -> "Truth":
        if piped is None:
            return read_truth(source, log, time_unit=time_unit, **options)
        stream = io.BytesIO(piped)
        stream.name = "standard input"
        return read_truth(stream, log, time_unit=time_unit, **options)

    found, errors = {}, []
    for tag, log in logs.items():
        # The truth may be in seconds or on the log's counter. Take whichever spans the log.
        tried = []
        for time_unit in dict.fromkeys([None, reading["time_unit"]]):
            try:
                tried.append(read(log, time_unit))
            except LogError as error:
                errors.append(error)
        if tried:
            found[tag] = min(tried, key=lambda truth: _mismatch(truth, log))
    if not found:
        raise errors[0]
    if len(logs) > 1 and any(truth.tag is None for truth in found.values()):
        raise click.ClickException(
            f"the log has {len(logs)} tags, and {source} does not say whose truth it is. "
            "Give it a tag column, or choose a tag with --tag."
        )
    return found


def _mismatch(truth: "Truth", log: "Log") -> float:
    return float(abs(truth.times[[0, -1]] - log.times[[0, -1]]).sum())
