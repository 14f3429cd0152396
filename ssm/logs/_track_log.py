"""From a log to a track, with no ground truth and no tuning."""

from typing import Any

from numpy.typing import ArrayLike

from ssm import RobustUpdate, SlowErrors
from ssm.logs._aiding.read import Imu, Odometry, read_imu, read_odometry
from ssm.logs._grid import checked_step
from ssm.logs._log import Log
from ssm.logs._read import Readable
from ssm.logs._tracking.follow import biases_of, follow
from ssm.logs._tracking.plan import Plan, plan_for
from ssm.logs._tracking.problem import Options
from ssm.logs._tracking.result import LogTrack


def track_log(
    log: Log,
    *,
    update: RobustUpdate | None = None,
    sigma: float | None = None,
    accel: float | None = None,
    epoch: float | None = None,
    height: float | None = None,
    near: ArrayLike | None = None,
    bias: float = 0.0,
    bias_time: float = 100.0,
    smooth: bool = False,
    recover: bool = True,
    calibrate: bool = True,
    every: float | None = None,
    progress: bool = False,
    imu: Imu | Readable | None = None,
    odometry: Odometry | Readable | None = None,
) -> LogTrack:
    """Track a log's target, inferring whichever settings are left out.

    Parameters
    ----------
    log : Log
        From `read_log`.
    update : RobustUpdate, optional
        By default a `MixtureUpdate` with `DelayNoise`.
    sigma : float, optional
        The standard deviation of one arrival or range, in metres. It replaces a sigma column.
    accel : float, optional
        The acceleration noise density, in m²/s³.
    epoch : float, optional
        Rows within this many seconds form one step. With 0, only those that share a time stamp.
    height : float, optional
        The target's z, if it is known and constant.
    near : array_like, optional
        A rough first position, to choose between mirror images.
    bias, bias_time : float
        Also estimate a slow bias for each anchor, of this standard deviation in metres, and with
        this lifetime in seconds.
    smooth : bool
        Use the whole log for every epoch.
    recover : bool
        As in `Filter`.
    calibrate : bool
        Correct the offsets, scale and gross mistakes that the readings show.
    every : float, optional
        Give the track at each multiple of this many seconds, through gaps too.
    progress : bool
        Show progress on standard error, if the work takes a while.
    imu, odometry : optional
        From `read_imu` and `read_odometry`, or files for them to read. They are followed wherever
        they agree with the readings, and the track gains `attitudes`.

    Raises
    ------
    LogError
        If the log cannot fix a position.
    """
    slow, step = biases_of(bias, bias_time), checked_step(every)
    files = aiding(log, imu, odometry, slow)
    settings: dict[str, Any] = {"sigma": sigma, "accel": accel, "epoch": epoch}
    plan = plan_for(
        log, height=height, near=near, calibrate=calibrate, progress=progress, **settings
    )
    options = Options(update, recover, slow)
    return carry_out(plan, files, options, smooth=smooth, step=step, progress=progress)


def aiding(
    log: Log,
    imu: Imu | Readable | None,
    odometry: Odometry | Readable | None,
    biases: SlowErrors | None,
) -> list[Imu | Odometry]:
    if isinstance(imu, Odometry) or isinstance(odometry, Imu):
        raise TypeError("imu and odometry are the wrong way round; exchange them")
    files: list[Imu | Odometry] = []
    if imu is not None:
        files.append(imu if isinstance(imu, Imu) else read_imu(imu, log))
    if odometry is not None:
        files.append(odometry if isinstance(odometry, Odometry) else read_odometry(odometry, log))
    if files and biases is not None:
        raise ValueError("--bias (bias=) cannot go with aiding, which estimates slow errors itself")
    return files


def carry_out(plan: Plan, files: list[Imu | Odometry], options: Options, **how: Any) -> LogTrack:
    if not files:
        return follow(plan, options, **how)
    from ssm.logs._navigation.navigate import navigate  # SciPy's rotations are slow to import.

    return navigate(plan, files, options, **how)
