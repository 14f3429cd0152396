"""Logs, anchor surveys and ground truth, read from files as people save them, and their tracks."""

from ssm.core.errors import LogError
from ssm.core.support.publishing import publish as _publish
from ssm.logs._cells.clock import LogClock
from ssm.logs._log import Log, read_log
from ssm.logs._tracking.result import LogTrack
from ssm.logs._tracking.track import track_log
from ssm.logs._truth import Truth, read_truth

__all__ = [
    "Log",
    "LogClock",
    "LogError",
    "LogTrack",
    "Truth",
    "read_log",
    "read_truth",
    "track_log",
]

_publish(__name__, formerly=["_clock", "_errors", "_result", "_track"], Clock=LogClock)
