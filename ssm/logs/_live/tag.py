"""One tag's rows as they arrive: when an epoch is whole, when to start, and when to fit again."""

import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import attrs
import numpy as np

from ssm.core.errors import FilterError, LogError
from ssm.logs._live.fitting import Fit, first_fit, refit
from ssm.logs._live.tracker import Tracker
from ssm.logs._live.watch import Watch
from ssm.logs._log import Log, joined, rows_of
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.epochs import group
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack

FIRST, GROWTH, LONGEST = 3.0, 1.6, 600.0
"""The first fit is after this many seconds of readings, each next at this many times the age, and
none more than this many seconds after the last."""
NEWS = 0.1
"""A fit waits until its rows have grown by this share: a slow log may add few in that time."""
DELAYS = (2.0, 8.0)
"""A fit takes over after a quarter of the age, within these seconds."""
YOUNG = 60.0
"""Until this age, in seconds, a warning must come from two fits running."""
KEPT_ROWS, ROWS_AT_ONCE = 30_000, 2000
PAUSE, LATE = 0.1, 0.05
"""Seconds of silence that end an epoch; and by which a row may be out of order unremarked."""


class Common(NamedTuple):
    """What all the tags are given."""

    settings: dict[str, Any]
    options: Options
    step: int | None
    worker: Executor


class _Job(NamedTuple):
    result: Future[Fit]
    rows: int
    """How many the tag had had, and the fit has seen."""
    due: float
    hurried: float
    """If the readings are `due` before this time of the machine's, they are not in real time."""


class Tag:
    """Takes in small logs, and gives out the track of each epoch that is whole."""

    def __init__(self, common: Common, report: Callable[[Diagnostic], object]) -> None:
        self._common, self._report, self._watch = common, report, Watch()
        self._open: Log | None = None
        self._kept: list[Log] = []
        self._tracker: Tracker | None = None
        self._job: _Job | None = None
        self._rows, self._fitted, self._said = 0, 0, set[tuple[Code, str]]()
        self._first = self._next = self._latest = -math.inf
        self._tracked: float | None = None
        self._began = self._heard = time.monotonic()
        self._quiet, self._pending = 0.0, dict[tuple[Code, str], Diagnostic]()
        self.error: LogError | None = None
        """Why there is no track yet."""

    def add(self, log: Log) -> None:
        if self._first == -math.inf:
            self._first, self._next = log.times[0], log.times[0] + FIRST
        times = np.maximum.accumulate(np.maximum(log.times, self._latest))
        if (late := times - log.times).max() > LATE:
            self._say(Code.LATE_ROW(line=log.lines[late.argmax()], late=late.max()))
        log, self._latest, self._heard = attrs.evolve(log, times=times), times[-1], time.monotonic()
        self._open = joined([self._open, log]) if self._open else log

    def tracks(self, now: float, *, ended: bool = False) -> Iterator[LogTrack]:
        """Yield the track of all that can be tracked, if nothing more had come by `now`."""
        self._quiet = now - self._heard
        while self._open and not self._tracker and self._start(self._open, ended):
            pass
        while self._open and self._tracker:
            self._learn(self._open.times[0])
            if not (count := self._whole(self._open, self._tracker, ended)):
                return
            rows, rest = (rows_of(self._open, part) for part in (slice(count), slice(count, None)))
            self._open = rest if len(rest.times) else None
            epochs, *grid = self._tracker.run(rows, self._common.step, self._tracked)
            self._tracked, self._rows = float(epochs.times[-1]), self._rows + count
            self._kept.append(rows)
            if len(self._kept) > 200:
                self._recent()
            if len((track := grid[0] if grid else epochs).times):
                yield track
            for news in self._watch.changes(epochs, self._common.options):
                self._report(news)
        for said in self._pending.values() if ended else ():
            self._say(said)

    def _start(self, log: Log, ended: bool) -> bool:
        """Try the first fit, if it is time to. Returns whether it was tried on only some rows."""
        now, common = time.monotonic(), self._common
        waited = now - self._began > FIRST and self._quiet > PAUSE and self._heard > self._began
        if not (ended or waited or self._latest > self._next):
            return False
        count = int(np.searchsorted(log.times, self._next, "right")) or len(log.times)
        try:
            found = first_fit(rows_of(log, slice(count)), common.settings, common.options)
        except LogError as error:
            if self._latest - self._first > 3 * FIRST or now - self._began > 3 * FIRST:
                self._say(Code.NO_TRACK_YET(error=error))
            self.error, self._open = error, rows_of(log, slice(-KEPT_ROWS, None))
        else:
            self._adopt(found)
        if count < len(log.times):
            self._schedule(log.times[count])
        self._began = time.monotonic()
        return count < len(log.times)

    def _schedule(self, now: float) -> None:
        self._next = now + min((GROWTH - 1) * (now - self._first), LONGEST)

    def _adopt(self, found: Fit) -> None:
        self._tracker, self.error = found.tracker, None
        before, self._pending = self._pending, {}
        for said in found.diagnostics:
            # The doubts of a fit to the first few seconds often pass, so they wait for the next.
            young = (self._tracked or self._first) - self._first < YOUNG
            if said.code.warns and young and said[:2] not in before:
                self._pending[said[:2]] = said
            else:
                self._say(said)

    def _say(self, said: Diagnostic) -> None:
        """Report a finding once, though its numbers change."""
        if said[:2] not in self._said:
            self._said.add(said[:2])
            self._report(said)

    def _recent(self) -> Log:
        self._kept = [rows_of(joined(self._kept), slice(-KEPT_ROWS, None))]
        return self._kept[0]

    def _learn(self, now: float) -> None:
        """Take over a fit that is due, and start the next.

        Readings in real time never wait for a fit. Those replayed from a file do, so that their
        track does not depend on the speed of the machine.
        """
        job, common = self._job, self._common
        if job and now >= job.due and (job.result.done() or time.monotonic() < job.hurried):
            self._job = None
            try:
                found = job.result.result()
            except (LogError, FilterError):  # Too few anchors of late. The old fit stands.
                return
            if missed := self._rows - job.rows:
                found.tracker.run(rows_of(self._recent(), slice(-missed, None)))
            self._adopt(found)
        if self._job is None and now > self._next and self._kept:
            if self._rows - self._fitted < NEWS * min(self._fitted, KEPT_ROWS):
                self._schedule(now)
                return
            self._fitted = self._rows
            delay = float(np.clip((now - self._first) / 4, *DELAYS))
            result = common.worker.submit(refit, self._recent(), common.settings, common.options)
            self._job = _Job(result, self._rows, now + delay, time.monotonic() + 0.9 * delay)
            self._schedule(now)

    def _whole(self, log: Log, tracker: Tracker, ended: bool) -> int:
        """Return how many rows are in whole epochs, up to the next thing that `_learn` does."""
        epoch = group(rows_of(log, slice(ROWS_AT_ONCE)), tracker.epoch).epoch
        starts = np.flatnonzero(np.diff(epoch, prepend=-1))
        event = self._job.due if self._job else np.nextafter(self._next, np.inf)
        if len(later := starts[1:][log.times[starts[1:]] >= event]):
            return int(later[0])
        paused = self._quiet > max(PAUSE, min(tracker.epoch / 2, 1.0))
        # Arrival times of one emission say nothing apart, so they wait for any that may follow.
        full = len(epoch) - starts[-1] >= (len(log.names) if log.kind == "toa" else tracker.width)
        last = len(epoch) == len(log.times) and (ended or paused or full)
        return len(epoch) if last else int(starts[-1])
