"""From a log to a track, with no ground truth and no tuning."""

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.support.checks import Array
from ssm.core.track import Track
from ssm.core.update import RobustUpdate
from ssm.logs._log import Log
from ssm.logs._progress import progress_bar
from ssm.logs._tracking.doubts import doubts
from ssm.logs._tracking.plan import Plan, plan_for
from ssm.logs._tracking.result import LogTrack
from ssm.logs._tracking.setup import MIXTURE, TWO_SIDED, Setup
from ssm.logs._tracking.tuning import Tuner, excerpt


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
    progress: bool = False,
) -> LogTrack:
    """Track a log's target at constant velocity, inferring whichever settings are left out.

    Parameters
    ----------
    log : Log
        From `read_log`.
    update : RobustUpdate, optional
        By default a `MixtureUpdate` that starts by expecting faults to lengthen a path, unless the
        log shows otherwise.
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
    progress : bool
        Show progress on standard error, if the work takes a while.

    Raises
    ------
    LogError
        If the log cannot fix a position.
    """
    levels = {"sigma": sigma, "accel": accel, "bias": bias, "bias_time": bias_time}
    plan = plan_for(log, epoch=epoch, height=height, near=near, progress=progress, **levels)
    return follow(plan, update, smooth=smooth, recover=recover, progress=progress)


def follow(
    plan: Plan, update: RobustUpdate | None = None, *, progress: bool = False, **options: bool
) -> LogTrack:
    """`options` are smooth and recover."""
    setup, batch = plan.setup, plan.batch
    if update is None:
        tuner, update = Tuner(setup, excerpt(setup, batch), plan.prior), MIXTURE
        if tuner.two_sided(attrs.evolve(plan.levels, bias=0.0)):
            note = "Many readings are too short, so faults of either sign were expected."
            plan, update = plan._replace(notes=(*plan.notes, note)), TWO_SIDED
    total = None if options.get("smooth") else len(batch.times)
    with progress_bar("Tracking", "epochs", progress, total) as bar:
        track = setup.run(batch, plan.prior, plan.levels, update, progress=bar.update, **options)
    result = _result(plan, track)
    return attrs.evolve(result, notes=(*result.notes, *doubts(result, setup)))


def _anchor_faults(setup: Setup, track: Track, outliers: Array) -> NDArray[np.float32]:
    log, epoch = setup.log, setup.epochs.epoch
    faults = np.full((len(track), len(log.names)), np.nan, np.float32)
    for anchor in (log.anchor, log.reference):
        if anchor is not None and track.faults.size:
            # A row that was set aside whole never reached the update's sources.
            aside = (outliers == 1) & (track.faults[epoch, anchor] == 0)
            beliefs = np.where(aside, 1.0, track.faults[epoch, anchor])
            np.fmin.at(faults, (epoch, anchor), beliefs.astype(np.float32))
        elif anchor is not None:
            np.fmin.at(faults, (epoch, anchor), outliers.astype(np.float32))
    return faults


def _result(plan: Plan, track: Track) -> LogTrack:
    setup, batch, _, levels, epoch, height, notes = plan
    rows, end = (setup.epochs.epoch, setup.epochs.slot), 2 * setup.dims
    known = int(height is not None)  # A height that the user gave is reported as z.
    outliers = track.outliers[rows]
    return LogTrack(
        log=setup.log,
        times=setup.epochs.times,
        positions=np.pad(
            track.means[:, 0:end:2], [(0, 0), (0, known)], constant_values=height or 0
        ),
        velocities=np.pad(track.means[:, 1:end:2], [(0, 0), (0, known)]),
        covs=np.pad(track.covs[:, 0:end:2, 0:end:2], [(0, 0), (0, known), (0, known)]),
        faults=_anchor_faults(setup, track, outliers),
        locked_out=track.locked_out,
        residuals=setup.residuals(batch, track)[rows],
        outliers=outliers,
        epoch=epoch,
        sigma=levels.sigma * setup.unit,
        accel=levels.accel,
        notes=notes,
        on_earth=setup.in_orbit,
    )
