"""Readings of a few channels at a time, out of many."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.support import fields
from ssm.core.support.checks import CHANNEL_LIMIT, Array, as_array, frozen
from ssm.core.support.publishing import top_level
from ssm.core.support.values import Value


def _floats(value: ArrayLike, name: str = "") -> Array:
    return as_array(value, name)


def _optional_floats(value: ArrayLike | None, name: str = "") -> Array | None:
    return None if value is None else as_array(value, name)


def _numbers(value: ArrayLike, name: str = "") -> NDArray[np.int64]:
    array: Any = value
    # Floats, which may mark an empty slot with NaN, are checked once the values are known.
    whole = type(value) is np.ndarray and value.dtype.kind == "i"
    return array if whole else as_array(value, name)  # type: ignore[return-value]


@top_level
@attrs.frozen(slots=False, field_transformer=fields.named)
class SparseReadings(Value):
    """T readings of at most k channels each, of a sensor that has many. `Filter.run` takes them.

    Slot j of row t holds a value of channel ``channels[t, j]``. A step then costs what k channels
    do, and the `innovations`, `outliers` and `weights` of the track are by slot, (T, k). A slice,
    mask or list of indices selects rows. The arrays are read-only copies.

    Parameters
    ----------
    values : (T, k) array_like
        NaN marks an empty slot. What the other arrays hold for it is ignored.
    channels : (T, k) array_like of int
        Counted from 0, in any order, and each at most once in a row.
    variances : (T, k) array_like, optional
        They replace the diagonal of the sensor's R, and leave its correlations.
    anchors : (T, k, dims) array_like, optional
        Where each slot's anchor, or satellite, is. For sensors with one anchor a channel.
    """

    values: Array = attrs.field(converter=_floats)
    channels: NDArray[np.int64] = attrs.field(converter=_numbers)
    variances: Array | None = attrs.field(converter=_optional_floats, default=None, kw_only=True)
    anchors: Array | None = attrs.field(converter=_optional_floats, default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        self._check_shapes()
        empty = np.isnan(self.values)
        channels = np.where(empty, 0, self.channels)
        if not ((channels >= 0) & (channels < 2**31) & (channels == np.floor(channels))).all():
            raise ValueError("channels must hold whole numbers from 0 up wherever there is a value")
        channels = np.ascontiguousarray(channels, np.int64)
        channels.flags.writeable = False
        vars(self).update(values=frozen(self.values), channels=channels)
        if not self._ascending():
            ordered = np.sort(np.where(empty, -1, channels), axis=1)
            twice = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)
            for row, slot in np.argwhere(twice)[:1]:
                raise ValueError(
                    f"channels lists {ordered[row, slot]} twice in row {row}; "
                    "put the second value in a row of its own, at the same time"
                )
        if self.variances is not None:
            variances = vars(self)["variances"] = frozen(np.where(empty, 1.0, self.variances))
            if not ((variances > 0) & (variances < np.inf)).all():
                raise ValueError("variances must be positive and finite wherever there is a value")
        if self.anchors is not None:
            if not (np.isfinite(self.anchors).all(axis=2) | empty).all():
                raise ValueError("anchors must be finite wherever there is a value")
            vars(self)["anchors"] = frozen(np.where(empty[:, :, None], np.nan, self.anchors))

    def _check_shapes(self) -> None:
        shape = self.values.shape
        if len(shape) != 2 or not 1 <= shape[1] <= CHANNEL_LIMIT:
            raise ValueError(
                f"values has shape {shape}, but must have (T, k), with k from 1 to {CHANNEL_LIMIT}"
            )
        for name, more in (("channels", 0), ("variances", 0), ("anchors", 1)):
            array = getattr(self, name)
            if array is not None and (array.shape[:2] != shape or array.ndim != 2 + more):
                raise ValueError(
                    f"{name} has shape {array.shape}, but values of shape {shape} "
                    f"need ({shape[0]}, {shape[1]}{', dims' * more})"
                )

    def _ascending(self) -> bool:
        """Whether the channels that have a value rise along every row."""
        empty = np.isnan(self.values)
        highest = np.maximum.accumulate(np.where(empty, -1, self.channels), axis=1)
        return bool((empty[:, 1:] | (self.channels[:, 1:] > highest[:, :-1])).all())

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | list[int] | NDArray[Any]) -> "SparseReadings":
        if not isinstance(rows, slice) and np.ndim(rows) != 1:
            raise TypeError(f"select rows with a slice, a mask or a list, not with {rows!r}")
        arrays = {name: array[rows] for name, array in vars(self).items() if array is not None}
        return SparseReadings(**arrays)


def as_sparse(readings: ArrayLike | SparseReadings, channels: int) -> SparseReadings:
    """Accept an array too, with a column for each of a sensor's `channels`."""
    if isinstance(readings, SparseReadings):
        if (highest := readings.channels.max(initial=0)) >= channels:
            raise ValueError(f"readings has channel {highest}, but the sensor has {channels}")
        return readings
    values = as_array(readings, "readings")
    values = values[:, None] if values.ndim == 1 == channels else values
    if values.ndim != 2 or values.shape[1] != channels:
        raise ValueError(f"readings has shape {values.shape}, but must have (T, {channels})")
    return SparseReadings(values, np.broadcast_to(np.arange(channels), values.shape))
