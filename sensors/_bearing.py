"""Directions of arrival."""

import math

import attrs

from ssm.core.binding.methods import Evaluation
from ssm.core.native import Entry, Hook, Struct

from ._anchored import AnchoredSensor, Geometry, add_biases


class _Bearings(Struct):
    geometry: Geometry


@Entry
def _bearings(settings: _Bearings, evaluation: Evaluation) -> None:
    """hⱼ = atan2(y − aⱼ_y, x − aⱼₓ)."""
    states, anchors, position = (
        evaluation.states,
        settings.geometry.anchors,
        settings.geometry.position,
    )
    for row in range(states.rows):
        x, y = states[row, position[0]], states[row, position[1]]
        for j in range(anchors.cols):
            evaluation.values[row, j] = math.atan2(y - anchors[1, j], x - anchors[0, j])
    evaluation.values.rows, evaluation.values.cols = states.rows, anchors.cols
    add_biases(settings.geometry, states, evaluation.values)


@attrs.frozen(slots=False)
class Bearing(AnchoredSensor):
    """The direction from each anchor to the target, in radians anticlockwise from the x axis.

    Parameters
    ----------
    anchors : (k, 2) array_like
    variance : float or (k,) array_like
        In rad².
    position, biases, offsets
        As in `Range`.
    """

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self._dims != 2:
            raise ValueError(f"anchors has shape {self.anchors.shape}, but must have (k, 2)")
        if self.scale != 1:
            raise ValueError(f"scale is {self.scale}, but a direction has none; leave it out")

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple(range(len(self.anchors)))

    def _hook(self, method: str, evaluation: Evaluation) -> Hook:
        return Hook.to(_bearings, _Bearings(geometry=self._geometry()))
