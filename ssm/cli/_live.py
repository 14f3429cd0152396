"""`ssm track --live`."""

from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from ssm.logs import Log


def _report(note: str) -> None:
    plain = note.startswith(("Warning:", "At t = "))
    click.echo(note if plain else f"Note: {note}", err=True)


def _introduced(logs: "Iterator[Log]") -> "Iterator[Log]":
    """Say how the log is read, as soon as that is known."""
    for number, log in enumerate(logs):
        for line in log.account.splitlines()[:-1] if number == 0 else ():
            label, _, text = line.partition(": ")
            click.echo(f"{label + ':':15}{text}", err=True)
        yield log


def run_live(
    sources: tuple[str, ...],
    anchors: str | None,
    out: str,
    reading: dict[str, Any],
    settings: dict[str, Any],
) -> None:
    from ssm.logs import follow_log, track_live, write_live

    if len(sources) > 1:
        raise click.UsageError("--live follows one log; join several with a pipe.")
    logs = _introduced(follow_log(sources[0], anchors, **reading))
    with closing(track_live(logs, report=_report, **settings)) as tracks:
        write_live(tracks, out, tagged=reading["tag"] is None)
