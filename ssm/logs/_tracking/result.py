"""The track of a log, with its verdict on every row and anchor."""

import itertools
import os
from collections.abc import Iterable
from typing import IO, TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.gaussian import COVERS_95
from ssm.core.support.checks import Array
from ssm.core.support.outputs import check_outputs
from ssm.core.support.values import Value
from ssm.logs._earth import earth_columns
from ssm.logs._log import Log, joined
from ssm.logs._tracking.geometry import east_north_up
from ssm.logs._truth import Truth
from ssm.logs._wording import WARNING
from ssm.logs._write import write_table
from ssm.study import Calibration

if TYPE_CHECKING:
    import pandas as pd

Destination = str | os.PathLike[str] | IO[str]
ATTITUDE = ("qx", "qy", "qz", "qw")


@attrs.frozen(slots=False, kw_only=True, eq=False, repr=False)
class LogTrack(Value):
    """What `track_log` found: T epochs in 2 or 3 dimensions, from a log of k anchors.

    Attributes
    ----------
    log : Log
    times : (T,) ndarray
        Seconds on the log's clock.
    positions, velocities : (T, dims) ndarray
    covs : (T, dims, dims) ndarray
        Of the position, allowing for slow errors and for the doubt in the calibration.
    faults : (T, k) ndarray
        The probability that each of `log.names` was at fault; NaN where it was not heard. For an
        update without fault sources, the least outlier belief among the anchor's rows.
    locked_out : (T,) ndarray
    residuals, outliers : (rows,) ndarray
        For each row of the log: its value less what the track would read, and the belief that it
        is an outlier.
    epoch, sigma, accel : float
        The settings used, given or inferred. With a sigma column, `sigma` is a typical row's.
    slow : float
        The part of `sigma` that lasts for seconds, as a standard deviation.
    calibration : Calibration or None
        The corrections made, with an offset for each of `log.names`. They come on top of the
        repair of any gross mistake that a warning names.
    suspects : tuple of str
        The anchors that seem misplaced or swapped.
    attitudes : (T, 4) ndarray or None
        With aiding: the quaternions, x, y, z and w, that turn the body's axes into the track's.
        NaN where the aiding was missing or set aside, which a warning then says.
    notes : tuple of str
        What was inferred or assumed, beyond `log.notes`. Those that start with "Warning:" say why
        the track may be wrong.
    """

    log: Log
    times: Array
    positions: Array
    velocities: Array
    covs: Array
    faults: NDArray[np.float32]
    locked_out: NDArray[np.bool_]
    residuals: Array
    outliers: Array
    epoch: float
    sigma: float
    accel: float
    notes: tuple[str, ...]
    _on_earth: bool
    slow: float = 0.0
    calibration: Calibration | None = None
    suspects: tuple[str, ...] = ()
    attitudes: Array | None = None

    @property
    def stds(self) -> Array:
        """(T, dims): the position's standard deviations."""
        return np.sqrt(np.diagonal(self.covs, axis1=1, axis2=2))

    @property
    def radii(self) -> Array:
        """(T,): the longer half-axis of the horizontal 95% region."""
        variances: Array = np.linalg.eigvalsh(self._level_covs())[:, 1].clip(0)
        return np.sqrt(COVERS_95 * variances)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the track may be wrong: those of its notes, and the log's, that are warnings."""
        return tuple(note for note in (*self.log.notes, *self.notes) if note.startswith(WARNING))

    @property
    def fault_shares(self) -> dict[str, float]:
        """Each anchor's mean fault probability, worst first."""
        shares = np.nansum(self.faults, 0, np.float64) / np.isfinite(self.faults).sum(0).clip(1)
        return {self.log.names[j]: float(shares[j]) for j in np.argsort(-shares, kind="stable")}

    def errors(self, truth: Truth) -> Array:
        """Return position less interpolated truth, (T, 2 or 3); NaN outside the truth's time span.

        The first two columns are horizontal: with satellites, the axes are east, north and up.
        """
        dims = min(self.positions.shape[1], truth.positions.shape[1])
        if self._on_earth and dims < 3:
            raise ValueError("truth needs x, y and z in ECEF to score a satellite track")
        columns = [
            np.interp(self.times, truth.times, column, left=np.nan, right=np.nan)
            for column in truth.positions.T[:dims]
        ]
        gaps = self.positions[:, :dims] - np.column_stack(columns)
        return np.asarray(gaps @ self._axes()[:dims, :dims].T)

    def score(self, truth: Truth) -> dict[str, float]:
        """Return "rmse", "horizontal_rmse" and "horizontal_median", within the truth's span."""
        squares = self._spanned(truth)[1] ** 2
        return {
            "rmse": float(np.sqrt(squares.sum(axis=1).mean())),
            "horizontal_rmse": float(np.sqrt(squares[:, :2].sum(axis=1).mean())),
            "horizontal_median": float(np.median(np.sqrt(squares[:, :2].sum(axis=1)))),
        }

    def coverage(self, truth: Truth) -> float:
        """Return the share of the truth's epochs at which the horizontal 95% region holds it."""
        rows, errors = self._spanned(truth)
        precisions = np.linalg.pinv(self._level_covs()[rows], hermitian=True)
        squares = np.einsum("ti,tij,tj->t", errors[:, :2], precisions, errors[:, :2])
        return float(np.mean(squares <= COVERS_95))

    def _spanned(self, truth: Truth) -> tuple[NDArray[np.bool_], Array]:
        errors = self.errors(truth)
        if not (rows := ~np.isnan(errors[:, 0])).any():
            raise ValueError("truth spans none of the track's epochs; give a longer stretch of it")
        return rows, errors[rows]

    def _level_covs(self) -> Array:
        level = self._axes()[:2]
        return np.asarray(level @ self.covs @ level.T)

    def _axes(self) -> Array:
        """Rows: the directions in which to show positions. East, north and up on the Earth."""
        on_earth, dims = self._on_earth, self.positions.shape[1]
        return east_north_up(np.median(self.positions, axis=0)) if on_earth else np.eye(dims)

    def _columns(self) -> dict[str, NDArray[Any]]:
        columns: dict[str, NDArray[Any]] = {}
        for name, block in (
            ("{}", self.positions),
            ("{}_std", self.stds),
            ("v{}", self.velocities),
        ):
            columns |= {name.format(axis): part for axis, part in zip("xyz", block.T, strict=False)}
        columns["locked_out"] = self.locked_out
        for i, j in itertools.combinations(range(self.positions.shape[1]), 2):
            columns[f"{'xyz'[i]}{'xyz'[j]}_cov"] = self.covs[:, i, j]
        columns |= earth_columns(self.log, self.positions)
        if self.attitudes is not None:
            columns |= dict(zip(ATTITUDE, self.attitudes.T, strict=True))
        return columns

    def to_frame(self) -> "pd.DataFrame":
        """Return the columns that `write` writes, indexed by `times`."""
        import pandas as pd

        return pd.DataFrame(self._columns(), index=pd.Index(self.times, name="t"))

    def write(self, destination: Destination) -> None:
        """Write CSV, one row an epoch, to a path (whole or not at all), "-" or a text stream."""
        self._write(destination, self._columns())

    def write_faults(self, destination: Destination) -> None:
        """Write `faults` likewise, in a column fault_NAME for each anchor; empty if unheard."""
        names = [f"fault_{name}" for name in self.log.names]
        self._write(destination, dict(zip(names, self.faults.T, strict=True)))

    def _write(self, destination: Destination, columns: dict[str, NDArray[Any]]) -> None:
        if isinstance(destination, str | os.PathLike):
            check_outputs([destination], [self.log.source])
        write_table(destination, self.log.clock, self.times, columns)

    def __repr__(self) -> str:
        flagged = f"{(self.outliers > 0.5).sum()} of {len(self.outliers)} rows flagged"
        return f"<LogTrack of {self.log.source}: {len(self.times)} epochs, {flagged}>"


def join_tracks(tracks: Iterable[LogTrack]) -> LogTrack:
    """Return one tag's pieces from `track_live` as one track, with the settings of the last."""
    if not (pieces := list(tracks)):
        raise ValueError("tracks is empty; give at least one LogTrack")
    if len({piece.log.tag for piece in pieces}) > 1:
        raise ValueError(
            "tracks are of several tags; join those of each track.log.tag by themselves"
        )
    names = ("times", "positions", "velocities", "covs", "locked_out", "residuals", "outliers")
    arrays: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in pieces]) for n in names}
    log = joined([piece.log for piece in pieces])
    # Anchors that were first heard later have no column in the earlier pieces.
    missing = ((p.faults, [(0, 0), (0, len(log.names) - p.faults.shape[1])]) for p in pieces)
    faults = np.vstack([np.pad(*each, constant_values=np.nan) for each in missing])
    return attrs.evolve(pieces[-1], log=log, faults=faults, **arrays)
