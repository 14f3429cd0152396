"""From logs as they arrive to their track."""

import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from ssm import RobustUpdate
from ssm.logs._grid import checked_step
from ssm.logs._live.arrivals import Arrivals
from ssm.logs._live.tag import PAUSE, Common, Tag
from ssm.logs._live.watch import Silence
from ssm.logs._log import Log, joined
from ssm.logs._tracking.diagnostics import Code, Diagnostic
from ssm.logs._tracking.follow import biases_of
from ssm.logs._tracking.plan import checked
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack
from ssm.logs._wording import shown

Report = Callable[[str], object]


def track_live(
    logs: Iterable[Log],
    *,
    report: Report | None = None,
    update: RobustUpdate | None = None,
    sigma: float | None = None,
    accel: float | None = None,
    epoch: float | None = None,
    height: float | None = None,
    near: ArrayLike | None = None,
    bias: float = 0.0,
    bias_time: float = 100.0,
    recover: bool = True,
    calibrate: bool = True,
    every: float | None = None,
) -> Generator[LogTrack, None, None]:
    """Yield the track of each epoch as soon as it is whole, in constant memory.

    Each `LogTrack` has the new epochs of the one tag `track.log.tag`. The first comes after three
    seconds of readings. The settings are inferred again and again from recent rows, in a thread.

    Parameters
    ----------
    logs : iterable of Log
        From `follow_log`. It is read in a thread of its own.
    report : callable, optional
        Called with a sentence whenever an anchor goes bad or recovers, when no readings come, and
        with each new note.
    update, sigma, accel, epoch, height, near, bias, bias_time, recover, calibrate, every
        As in `track_log`.

    Raises
    ------
    LogError
        If reading fails, after the track up to there; or if the logs end with no position fixed.
    """
    settings: dict[str, Any] = checked(sigma=sigma, accel=accel, epoch=epoch)
    settings |= {"height": height, "near": near, "calibrate": calibrate}
    options = Options(update, recover, biases_of(bias, bias_time))
    return _tracks(logs, settings, options, checked_step(every), report or (lambda note: None))


def _tracks(
    logs: Iterable[Log],
    settings: dict[str, Any],
    options: Options,
    step: int | None,
    report: Report,
) -> Generator[LogTrack, None, None]:
    stopping, tags = threading.Event(), dict[str | None, Tag]()

    def tick() -> None:
        if stopping.is_set():
            raise CancelledError

    def tell(tag: str | None, said: Diagnostic) -> None:
        report(f"{said} (Tag {shown(tag)}.)" if tag and len(tags) > 1 else str(said))

    arrivals, worker = Arrivals(logs), ThreadPoolExecutor(1, "ssm-fit")
    common = Common(settings | {"tick": tick}, options, step, worker)
    silence = Silence()
    try:
        while (arrived := arrivals.take(PAUSE / 2)) is not None:
            if news := silence.change(now := time.monotonic(), bool(arrived)):
                report(str(news))
            for note in (note for log in arrived for note in log.notes):
                report(note)
            for name in dict.fromkeys(log.tag for log in arrived):
                if name not in tags:
                    tags[name] = Tag(common, partial(tell, name))
                tags[name].add(joined([log for log in arrived if log.tag == name]))
            for tag in tags.values():
                yield from tag.tracks(now)
        for tag in tags.values():
            yield from tag.tracks(0.0, ended=True)
    finally:
        stopping.set()
        arrivals.close()
        worker.shutdown(cancel_futures=True)
    arrivals.check()
    errors = {name: tag.error for name, tag in tags.items() if tag.error}
    if errors and len(errors) == len(tags):
        raise next(iter(errors.values()))
    for name, error in errors.items():
        report(str(Code.NO_TRACK(shown(name or ""), error=error)))
