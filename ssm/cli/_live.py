"""`ssm track --live`."""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from ssm.cli._summary import WARNING, summary
from ssm.cli._tags import picture_of

if TYPE_CHECKING:
    from ssm.logs import Log, LogTrack

KEPT_EPOCHS, PIECES = 20_000, 200
"""The picture and the summary are of a tag's last epochs. So many pieces are joined at once."""
REDRAW, IDLE = 2.0, 4.0
"""Between pictures pass these seconds, or this many times as long as the last took."""
KEPT_WARNINGS = 8
"""The summary repeats this many of the first warnings, and of the last."""


class Outputs(NamedTuple):
    track: str
    form: str | None
    plot: str | None


class _Run:
    """What has been tracked and said so far, in constant memory."""

    def __init__(self) -> None:
        self._recent = defaultdict["str | None", deque["LogTrack"]](deque)
        self._new = defaultdict["str | None", list["LogTrack"]](list)
        self._lock, self._warnings = threading.Lock(), list[str]()
        self.skipped = self.epochs = 0

    def report(self, note: str) -> None:
        if note.startswith(WARNING):
            self._warnings.append(note)
            del self._warnings[KEPT_WARNINGS:-KEPT_WARNINGS]
        click.echo(note if note.startswith((WARNING, "At t = ")) else f"Note: {note}", err=True)

    def read(self, logs: "Iterable[Log]") -> "Iterator[Log]":
        """Say how the log is read, as soon as that is known."""
        for number, log in enumerate(logs):
            for line in log.account.splitlines()[:-1] if number == 0 else ():
                label, _, text = line.partition(": ")
                click.echo(f"{label + ':':15}{text}", err=True)
            self.skipped += log.skipped
            yield log

    def kept(self, tracks: "Iterable[LogTrack]") -> "Iterator[LogTrack]":
        from ssm.logs import join_tracks

        for track in tracks:
            with self._lock:
                recent, new = self._recent[track.log.tag], self._new[track.log.tag]
                new.append(track)
                self.epochs += len(track.times)
                if len(new) == PIECES or len(track.times) > PIECES:
                    recent.append(join_tracks(new))
                    new.clear()
                    while sum(len(each.times) for each in list(recent)[1:]) > KEPT_EPOCHS:
                        recent.popleft()
            yield track

    def tracks(self) -> "dict[str, LogTrack]":
        from attrs import evolve

        from ssm.logs import join_tracks

        with self._lock:
            pieces = {tag or "": [*each, *self._new[tag]] for tag, each in self._recent.items()}
        joined, notes = {tag: join_tracks(each) for tag, each in pieces.items()}, (*self._warnings,)
        for tag, track in joined.items():
            account = track.log.account.rpartition("\n")[0]
            log = evolve(track.log, notes=(), skipped=self.skipped, account=account)
            joined[tag] = evolve(track, log=log, notes=notes)
        return joined

    def draw(self, plot: str) -> None:
        from ssm.cli._picture import save
        from ssm.plot import report

        for tag, track in (tracks := self.tracks()).items():
            save(report(track), picture_of(plot, tag) if len(tracks) > 1 else plot)

    def keep_drawing(self, plot: str, ended: threading.Event) -> None:
        wait, drawn = REDRAW, 0
        while not ended.wait(wait):
            if drawn < (drawn := self.epochs):
                start = time.monotonic()
                try:
                    self.draw(plot)
                except ValueError as error:
                    self.report(f"{WARNING} {error}")
                    return
                wait = max(REDRAW, IDLE * (time.monotonic() - start))

    def summarise(self, given: list[str]) -> None:
        tracks = self.tracks()
        if (kept := sum(len(track.times) for track in tracks.values())) < self.epochs:
            click.echo(f"\nThe last {kept:,} of {self.epochs:,} epochs:", err=True)
        for tag, track in tracks.items():
            title = f"Tag {tag!r}\n" if len(tracks) > 1 else ""
            click.echo(f"\n{title}{summary(track, None, given)}", err=True)


def run_live(
    sources: tuple[str, ...],
    anchors: str | None,
    outputs: Outputs,
    reading: dict[str, Any],
    settings: dict[str, Any],
) -> None:
    from ssm.logs import follow_log, track_live, write_live

    if len(sources) > 1:
        raise click.UsageError("--live follows one log; join several with a pipe.")
    run, ended = _Run(), threading.Event()
    logs = run.read(follow_log(sources[0], anchors, report=run.report, **reading))
    painter = threading.Thread(target=run.keep_drawing, args=(outputs.plot, ended), daemon=True)
    if outputs.plot:
        painter.start()

    def finish() -> None:
        ended.set()
        if outputs.plot:
            painter.join()
            run.draw(outputs.plot)
        run.summarise([name for name, value in settings.items() if value is not None])

    try:
        with closing(track_live(logs, report=run.report, **settings)) as tracks:
            tagged = reading["tag"] is None
            write_live(run.kept(tracks), outputs.track, tagged=tagged, format=outputs.form)
    except KeyboardInterrupt:  # The only end that a port has.
        finish()
        raise
    finally:
        ended.set()
    finish()
