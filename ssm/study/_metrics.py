"""Scoring a track: its error, the honesty of its covariance, and its outlier flags."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.algebra.space import difference
from ssm.core.sensor import SensorModel
from ssm.core.support.checks import Array, as_indices, as_number, finite
from ssm.core.support.values import Value, contents
from ssm.core.track import Track, common_offsets

_SINGULAR = 1e-12
"""An eigenvalue of a correlation matrix below this is rounding."""


@attrs.frozen(slots=False, repr=False)
class Consistency(Value):
    """Normalised squared errors, each χ² if the filter's covariance is honest.

    Attributes
    ----------
    values : (T,) ndarray
    degrees : (T,) ndarray of int
        The degrees of freedom of each. Steps with none count for nothing.
    """

    values: Array = attrs.field(eq=contents)
    degrees: NDArray[np.int64] = attrs.field(eq=contents)

    @property
    def mean(self) -> float:
        """The mean per degree of freedom: 1 is honest, and more is overconfident."""
        counted = self._counted()
        return float(self.values[counted].sum() / self.degrees.sum())

    def bounds(self, probability: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper end, each (T,), of every value's central χ² interval."""
        return _interval(self.degrees, probability)

    def mean_bounds(self, probability: float = 0.95) -> tuple[float, float]:
        """Return the interval of `mean` for independent steps.

        Innovations are independent. State errors are not, so for NEES this is too narrow.
        """
        total = self.degrees[self._counted()].sum(keepdims=True)
        lower, upper = _interval(total, probability)
        return (lower / total).item(), (upper / total).item()

    def coverage(self, probability: float = 0.95) -> float:
        """Return the share of steps within `bounds`, ideally `probability`."""
        lower, upper = self.bounds(probability)
        return float(((lower <= self.values) & (self.values <= upper))[self._counted()].mean())

    def _counted(self) -> NDArray[np.bool_]:
        if not self.degrees.any():
            raise ValueError("no step has a degree of freedom, so there is nothing to average")
        return self.degrees > 0

    def __repr__(self) -> str:
        mean = f", mean {self.mean:.3g} per degree of freedom" if self.degrees.any() else ""
        return f"<Consistency: {len(self.values)} steps{mean}>"


def _interval(degrees: NDArray[np.int64], probability: float) -> tuple[Array, Array]:
    from scipy.special import chdtri

    if not 0 < as_number(probability, "probability") < 1:
        raise ValueError(f"probability must lie in (0, 1), not be {probability}")
    lower, upper = (
        np.where(degrees > 0, chdtri(np.maximum(degrees, 1.0), (1 + side * probability) / 2), 0.0)
        for side in (1, -1)
    )
    return lower, upper


def _errors(
    track: Track, truth: ArrayLike, position: Sequence[int] | None
) -> tuple[Array, list[int]]:
    """Return estimate minus truth in the chosen components, and which those are."""
    steps, size = track.means.shape
    chosen = list(range(size) if position is None else as_indices(position, "position"))
    if not chosen or max(chosen) >= size:
        raise ValueError(f"position must list components from 0 to {size - 1}, not {position!r}")
    if not steps:
        raise ValueError("track is empty, so there is nothing to score")
    states = finite(truth, "truth")
    states = states[:, None] if states.ndim == 1 else states
    if states.shape == (steps, size):
        errors = difference(track.means, states, track.angles, track.rotations)
        return errors[:, chosen], chosen
    if states.shape != (steps, len(chosen)):
        raise ValueError(
            f"truth has shape {states.shape}, but must have ({steps}, {size}), "
            "or a column for each component listed in position"
        )
    full = track.means.copy()
    full[:, chosen] = states
    if any(len({*chosen} & {*range(first, first + 3)}) in (1, 2) for first in track.rotations):
        raise ValueError("position takes part of a rotation, so truth must hold every component")
    return difference(track.means, full, track.angles, track.rotations)[:, chosen], chosen


def rmse(track: Track, truth: ArrayLike, *, position: Sequence[int] | None = None) -> float:
    """Return the root mean square error, over all steps and all components.

    Angles are wrapped, and the error of a rotation is the small rotation from the truth to it.

    Parameters
    ----------
    track : Track
    truth : (T, n) array_like
        With `position`, it may hold those components alone.
    position : sequence of int, optional
        Return the root mean square *distance* in these components instead.
    """
    squares = np.square(_errors(track, truth, position)[0])
    return float(np.sqrt(squares.mean() if position is None else squares.sum(axis=1).mean()))


def nees(track: Track, truth: ArrayLike, *, position: Sequence[int] | None = None) -> Consistency:
    """Return the normalised estimation error squared, eᵀ P⁻¹ e. The arguments are as in `rmse`.

    A singular P has as many degrees of freedom as its rank.
    """
    errors, chosen = _errors(track, truth, position)
    stds = track.stds[:, chosen]
    units = np.where(stds > 0, stds, 1.0)
    errors = errors / units
    correlations = track.covs[:, chosen][:, :, chosen] / units[:, None] / units[:, :, None]
    # No eigenvalue is below det / e. Solving costs a fraction of decomposing.
    if np.linalg.det(correlations).min() > np.e * _SINGULAR:
        values = (errors * np.linalg.solve(correlations, errors[..., None])[..., 0]).sum(axis=1)
        return Consistency(values, np.full(len(values), len(chosen)))
    spreads, axes = np.linalg.eigh(correlations)
    values = (np.einsum("ti,tij->tj", errors, axes) ** 2 / spreads.clip(_SINGULAR)).sum(axis=1)
    return Consistency(values, (spreads > _SINGULAR).sum(axis=1))


def nis(track: Track, sensor: SensorModel) -> Consistency:
    """Return the normalised innovation squared, which needs no truth.

    A step has a degree of freedom for each channel with any weight, and one fewer if the sensor
    has a `common_offset`. A track of `Measurement`s knows that of each row's own sensor. Outliers
    that keep a little weight make the χ² law approximate.
    """
    offsets: Any = common_offsets(track)
    if offsets is None:
        offsets = bool(getattr(sensor, "common_offset", False))
    degrees = (track.weights > 0).sum(axis=1) - offsets
    return Consistency(track.nis, degrees.clip(0))


def precision_recall(
    track: Track, outliers: ArrayLike, *, threshold: float = 0.5
) -> tuple[float, float]:
    """Return the share of flags that were outliers, and the share of outliers that were flagged.

    With no flags the precision is 1, and with no outliers so is the recall.

    Parameters
    ----------
    track : Track
    outliers : (T, m) array_like of bool
        The truth. An outlier in a missing channel cannot be overlooked.
    threshold : float
        A channel is flagged where `track.outliers` exceeds this.
    """
    actual = finite(outliers, "outliers") != 0
    if actual.shape != track.outliers.shape:
        raise ValueError(f"outliers has shape {actual.shape}, but needs {track.outliers.shape}")
    if not 0 <= as_number(threshold, "threshold") < 1:
        raise ValueError(f"threshold must lie in [0, 1), not be {threshold}")
    flagged = track.outliers > threshold
    hits, flags = int((flagged & actual).sum()), int(flagged.sum())
    present = hits + int((actual & ~flagged & ~track.missing).sum())
    return hits / flags if flags else 1.0, hits / present if present else 1.0
