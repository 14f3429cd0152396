"""Time differences of arrival."""

from collections.abc import Iterable

import attrs
import numpy as np

from ssm.core.binding.methods import Evaluation
from ssm.core.binding.sources import NoiseParts
from ssm.core.native import LANES, Entry, Hook, Indices, Matrix, Struct, load, store
from ssm.core.support import fields
from ssm.core.support.checks import Array, one_each

from ._anchored import AnchoredSensor, Geometry, distances


class _Differences(Struct):
    geometry: Geometry
    pairs: Indices
    """Without columns for the default pairs, (0, j)."""
    distances: Matrix


@Entry
def _differences(tdoa: _Differences, evaluation: Evaluation) -> None:
    """h = dᵢ − dⱼ for each pair (i, j)."""
    values, ranges, rows = evaluation.values, tdoa.distances, evaluation.states.rows
    distances(tdoa.geometry, evaluation.states, ranges)
    count = tdoa.pairs.cols or ranges.cols - 1
    for j in range(0, count - tdoa.pairs.cols, LANES):
        for row in range(rows):
            store(values, row, j, ranges[row, 0] - load(ranges, row, j + 1))
    for channel in range(tdoa.pairs.cols):
        i, j = tdoa.pairs[0, channel], tdoa.pairs[1, channel]
        for row in range(rows):
            values[row, channel] = ranges[row, i] - ranges[row, j]
    values.rows, values.cols = rows, count


def _as_pairs(
    value: Iterable[Iterable[int]] | None, name: str = ""
) -> tuple[tuple[int, int], ...] | None:
    if value is None:
        return None
    try:
        pairs = np.array([(i, j) for i, j in value])
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if not pairs.size or pairs.dtype.kind not in "iu":
        raise ValueError(f"{name} must list pairs of anchor indices, like [(0, 1), (1, 2)]")
    return tuple((i, j) for i, j in pairs.tolist())


@attrs.frozen(slots=False, field_transformer=fields.named)
class TDOA(AnchoredSensor, ranging=True):
    """Differences of the distances to anchors. Pair (i, j) reads dᵢ − dⱼ.

    R = D diag(variance) Dᵀ + diag(channel_variance), where D is the pair-by-anchor incidence
    matrix. Each anchor is a fault source.

    Parameters
    ----------
    anchors : (k, dims) array_like
    variance : float or (k,) array_like
        Of one anchor's arrival, as a distance.
    pairs : sequence of (int, int), optional
        By default (0, 1), (0, 2), ….
    channel_variance : float or (m,) array_like
        Independent noise in each difference. Without it, pairs that close a ring make R singular.
    position, height, biases, offsets, scale, calibration
        As in `Range`.
    """

    pairs: tuple[tuple[int, int], ...] | None = attrs.field(converter=_as_pairs, default=None)
    channel_variance: Array = attrs.field(converter=fields.variances, default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        count = len(self.anchors)
        if count < 2:
            raise ValueError("anchors has one row, but a difference needs at least two anchors")
        for i, j in self._pairs:
            if i == j or not (0 <= i < count and 0 <= j < count):
                raise ValueError(
                    f"pairs holds ({i}, {j}); a pair is two different anchors from 0 to {count - 1}"
                )
        one_each(self.channel_variance, self._channels, "channel_variance", "pair")

    @property
    def _pairs(self) -> tuple[tuple[int, int], ...]:
        return self.pairs or tuple((0, j) for j in range(1, len(self.anchors)))

    @property
    def _channels(self) -> int:
        return len(self.pairs) if self.pairs else len(self.anchors) - 1

    def _incidence(self) -> Array:
        first, second = np.array(self._pairs).T
        anchors = np.arange(len(self.anchors))
        incidence: Array = 1.0 * (anchors == first[:, None]) - (anchors == second[:, None])
        return incidence

    def fault_sources(self) -> Array:
        return self._incidence()

    def covariance(self) -> Array:
        incidence = self._incidence()
        # Row (i, j) of D diag(variance) Dᵀ is the difference of rows i and j of diag(variance) Dᵀ.
        (first, second), weighted = np.array(self._pairs).T, (incidence * self.variance).T
        covariance: Array = weighted[first] - weighted[second]
        covariance.flat[:: self._channels + 1] += self.channel_variance
        return covariance

    def _noise_parts(self) -> NoiseParts | None:
        own = np.broadcast_to(self.channel_variance, self._channels)
        if self.pairs:
            shared = self._incidence() * np.sqrt(self.variance)
        else:  # Only the first anchor is in more than one pair.
            variances = np.broadcast_to(self.variance, len(self.anchors))
            own, shared = own + variances[1:], np.full((len(own), 1), np.sqrt(variances[0]))
        return (own, shared) if own.min() > 1e-4 * self.variance.max() else None

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        tdoa = _Differences(
            geometry=self._geometry(),
            pairs=Indices.of(np.array(self.pairs).T) if self.pairs else Indices(),
            distances=Matrix(len(evaluation.states.array), len(self.anchors) + 1),
        )
        return Hook.to(_differences, tdoa)
