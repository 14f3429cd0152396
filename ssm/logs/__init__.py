"""Logs, anchor surveys and ground truth, read from files as people save them, and their tracks."""

from ssm.core.errors import LogError
from ssm.core.support.publishing import publish as _publish
from ssm.logs._aiding.read import Imu, Odometry, read_imu, read_odometry
from ssm.logs._cells.clock import LogClock
from ssm.logs._convert import write_logs
from ssm.logs._export import check_destination, write_tracks
from ssm.logs._follow import follow_log
from ssm.logs._live.track import track_live
from ssm.logs._live.write import write_live
from ssm.logs._log import Log
from ssm.logs._read import read_log, read_tags
from ssm.logs._tags import track_tags
from ssm.logs._track_log import track_log
from ssm.logs._tracking.result import LogTrack, join_tracks
from ssm.logs._truth import Truth, read_truth

__all__ = [
    "Imu",
    "Log",
    "LogClock",
    "LogError",
    "LogTrack",
    "Odometry",
    "Truth",
    "check_destination",
    "follow_log",
    "join_tracks",
    "read_imu",
    "read_log",
    "read_odometry",
    "read_tags",
    "read_truth",
    "track_live",
    "track_log",
    "track_tags",
    "write_live",
    "write_logs",
    "write_tracks",
]

_publish(__name__, formerly=["_clock", "_errors", "_result", "_track"], Clock=LogClock)
