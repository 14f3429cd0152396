"""`ssm convert`."""

import shlex
from pathlib import Path
from typing import Any

import click

from ssm.cli._options import reading_options, take_reading


@click.command()
@click.argument("measurements", nargs=-1, required=True, metavar="LOG...")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="FOLDER",
    help="Where to write measurements.csv and anchors.csv.",
)
@reading_options
def convert(measurements: tuple[str, ...], out: Path, anchors: str | None, **flags: Any) -> None:
    """Write a log as plain CSV, to show how it is understood.

    LOG is anything that ssm track reads. The result has a reading a row, in seconds and metres.
    """
    from ssm.logs import read_tags, write_logs

    logs = list(read_tags(measurements, anchors, progress=True, **take_reading(flags)).values())
    paths = write_logs(logs, out)
    names, kind = {name for log in logs for name in log.names}, logs[0].kind
    counts = f"{sum(len(log.times) for log in logs):,} readings of {len(names)} anchors"
    tags = f", {len(logs)} tags" if len(logs) > 1 else ""
    rows = [("Log", f"{kind}, {counts}{tags}")]
    for line in dict.fromkeys(line for log in logs for line in log.account.splitlines()):
        label, _, text = line.partition(": ")
        rows.append((label, text))
    notes = dict.fromkeys(note for log in logs for note in log.notes)
    warnings = [note for note in notes if note.startswith("Warning:")]
    lines = [
        *(f"{label + ':':15}{text}" for label, text in rows),
        *(f"Note: {note}" for note in notes if note not in warnings),
        f"Wrote {' and '.join(map(str, paths))}.",
        f"To track it: ssm track {shlex.quote(str(paths[0]))} --kind {kind}",
    ]
    click.echo("\n".join(lines + warnings), err=True)
