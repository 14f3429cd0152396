"""Finding the one gross mistake that keeps readings from fitting their anchors."""

import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ssm.core.sensor import SensorModel
from ssm.core.sparse import SparseReadings, as_sparse
from ssm.core.support.checks import Array
from ssm.core.support.values import Value

from ._ranging import Range
from ._snapshots import Freedom, Layout, Snapshots, Solution, cauchy_costs
from ._tdoa import TDOA

DECISIVE = 1.0
"""The cost that a repair must save in each reading: that of one channel 2.6 deviations off."""
CHANCE = 3.0
"""What a repair may gain over an offset, in all the readings together, and mean nothing; or this
many standard errors, if that is more."""
LEAST_READINGS, SUSPECTS = 20, 8
GROSS = 0.15
"""A scale, or an offset as a share of the array, beyond this is a mistake and not a calibration."""
SLIGHT = 0.04
"""A misfit below this share of the array is that of real radios, and no sign of a wrong unit."""
TRAVEL = 5.0
"""A target that keeps within this many widths of the noise is at rest, and locates no anchor."""
Kind = Literal["sign", "unit", "offset", "swapped", "misplaced"]


@attrs.frozen(slots=False, kw_only=True)
class Mistake(Value):
    """What `check_survey` found.

    Attributes
    ----------
    kind : {"sign", "unit", "offset", "swapped", "misplaced"}
        The differences are negated; all readings have a gross scale, or offset; two anchors have
        each other's position; or one is not where it is said to be.
    anchors : tuple of tuple of int
        The anchors concerned. In a symmetric array, several swaps can fit equally well.
    sensor : SensorModel
        The sensor repaired, for the first of them. Its `anchors` say where a misplaced one is.
    """

    kind: Kind
    anchors: tuple[tuple[int, ...], ...]
    sensor: Range | TDOA


class _Repair(NamedTuple):
    kind: Kind | None
    anchors: tuple[int, ...]
    solution: Solution


def check_survey(sensor: SensorModel, readings: ArrayLike | SparseReadings) -> Mistake | None:
    """Look for a gross mistake in how readings and anchors were put together.

    Each reading gets a position of its own, so no model of the motion is needed. A mistake is
    returned only if repairing it makes the readings fit, and far better than a calibration or one
    blocked anchor would. Faults that come and go do no harm.

    Parameters
    ----------
    sensor : Range, TOA or TDOA
    readings : (T, m) array_like or SparseReadings
        Some 100 from all along the target's path, each with channels to spare. With under 20 such,
        nothing can be said, and the result is None.
    """
    if not isinstance(sensor, Range | TDOA):
        raise TypeError(f"sensor must be Range, TOA or TDOA, not {sensor!r}")
    shots = _snapshots(sensor, as_sparse(readings, sensor._channels))
    if len(shots.values) < LEAST_READINGS:
        return None
    offsets = np.broadcast_to(sensor.offsets, len(sensor.anchors))
    plain = shots.search(Layout(sensor.anchors, offsets, sensor.scale))
    if np.median(cauchy_costs(plain.residuals, 2 * shots.noise)) < DECISIVE:
        return None
    repairs = list(_repairs(shots, plain))
    width = 2 * max(min(_deviation(shots, repair.solution) for repair in repairs), shots.noise)
    each = np.array([cauchy_costs(repair.solution.residuals, width) for repair in repairs])
    costs, rivals = each.mean(axis=1), [j for j, repair in enumerate(repairs) if not repair.kind]
    # The simpler repair comes first, and wins a tie.
    first = int(np.flatnonzero(costs < costs.min() * 1.03 + 0.01 * min(costs.min(), 1))[0])
    best, kind = repairs[first], repairs[first].kind
    usual = min((j for j in rivals if not repairs[j].anchors), key=costs.item)
    gains, reach = each[usual] - each[first], np.ptp(sensor.anchors, axis=0).max()
    pinned = best.anchors and shots.redundant
    slight = SLIGHT * min(reach, 4 * np.nanmedian(np.abs(shots.values)))
    if (
        kind is None
        or width > max(6 * shots.noise, SLIGHT * reach)
        # A mistake spoils most readings, and a fault only some.
        or min(gains.mean(), 2 * np.median(gains)) < DECISIVE
        # A target at rest lets a wild repair explain a small misfit.
        or (_deviation(shots, repairs[usual].solution) < slight and not pinned)
        # An anchor that is moved can mimic one that is blocked.
        or not _beats(each[first], each[rivals[costs[rivals].argmin()]])
    ):
        return None
    equals = [
        repair.anchors
        for repair, cost in zip(repairs, costs, strict=True)
        if repair.kind == kind and cost < 1.1 * costs[first]
    ]
    moved = np.linalg.norm(best.solution.layout.anchors - sensor.anchors, axis=1).max()
    if kind == "misplaced" and (equals[1:] or moved < 3 * width):
        return None
    if best.anchors:  # Unless the target moves enough, the anchors' offsets explain anything.
        every = Freedom(offsets=tuple(range(len(sensor.anchors))))
        offset = shots.solve(plain.layout, plain.positions, every).residuals
        travel = np.linalg.norm(np.ptp(np.quantile(plain.positions, [0.1, 0.9], axis=0), axis=0))
        if cauchy_costs(offset, width).mean() < costs[first] or travel < TRAVEL * width:
            return None
    layout: Any = best.solution.layout._asdict()
    return Mistake(kind=kind, anchors=tuple(equals), sensor=attrs.evolve(sensor, **layout))


def _beats(costs: Array, rival: Array) -> bool:
    """Whether the readings' costs are lower by more than chance."""
    gains = rival - costs
    return bool(gains.sum() > CHANCE * max(1.0, gains.std() * np.sqrt(len(gains))))


def _snapshots(sensor: Range | TDOA, readings: SparseReadings) -> Snapshots:
    values = np.where(np.abs(readings.values) < 1e100, readings.values, np.nan)
    spare = (~np.isnan(values)).sum(axis=1) > sensor._dims + sensor.common_offset
    values, channels = values[spare], readings.channels[spare]
    if sensor.common_offset:
        values = values - np.nanmedian(values, axis=1, keepdims=True)
    pairs = isinstance(sensor, TDOA) and np.array(sensor._pairs).T
    ends = channels[None] if pairs is False else pairs[:, channels]
    noise = float(np.sqrt(np.median(sensor.variance) * len(ends))) or 1e-9
    return Snapshots(values, ends, sensor._dims, sensor.height or 0.0, sensor.common_offset, noise)


def _deviation(shots: Snapshots, solution: Solution) -> float:
    """Return a robust deviation of one channel, allowing for what the positions absorb."""
    count = np.count_nonzero(~np.isnan(shots.values))
    spare = count - len(shots.values) * (shots.dims + shots.clocked)
    return float(np.nanquantile(np.abs(solution.residuals), 0.68) * np.sqrt(count / spare))


def _repairs(shots: Snapshots, plain: Solution) -> Iterator[_Repair]:
    """Yield the explanations, simplest first. Those of no kind are no mistake."""
    layout, ranging = plain.layout, len(shots.ends) == 1 and not shots.clocked
    reach, every = np.ptp(layout.anchors, axis=0).max(), Freedom(scale=True, common=ranging)
    yield _Repair(None, (), plain)
    if not ranging:
        yield _Repair("sign", (), shots.search(layout._replace(scale=-layout.scale)))
    middle = np.tile(
        layout.anchors[:, : shots.dims].mean(axis=0) + 0.01 * reach, (len(shots.values), 1)
    )
    # Wrong units leave no usable position, so the scale starts from the readings' size.
    size = np.nanmedian(np.abs(shots.values)) / (reach / (2 if ranging else 4))
    common = ranging * (np.nanmedian(shots.values) - reach / 2)
    for free, start in (
        (Freedom(common=ranging), layout),
        (Freedom(common=ranging), layout._replace(offsets=layout.offsets + common)),
        (every, layout),
        (Freedom(scale=True), layout._replace(scale=size or 1.0)),
    ):
        found = shots.solve(start, middle, free)
        scaled = abs(found.layout.scale / layout.scale - 1) > GROSS
        shifted = np.abs(found.layout.offsets - layout.offsets).max() > GROSS * reach
        yield _Repair("unit" if scaled else "offset" if shifted else None, (), found)
    costs = np.log1p((np.nan_to_num(plain.residuals) / (2 * shots.noise)) ** 2)
    blame = sum(np.bincount(end.ravel(), costs.ravel(), len(layout.anchors)) for end in shots.ends)
    suspects = np.argsort(-np.asarray(blame), kind="stable")[:SUSPECTS].tolist()
    for pair in itertools.combinations(sorted(suspects), 2):
        anchors = layout.anchors.copy()
        anchors[list(pair)] = anchors[list(pair[::-1])]
        yield _Repair("swapped", pair, shots.solve(layout._replace(anchors=anchors), middle))
    for anchor in suspects if shots.redundant else ():
        found = shots.solve(layout, plain.positions, Freedom(shifted=anchor))
        yield _Repair("misplaced", (anchor,), found)
    for anchor in suspects:
        found = shots.solve(layout, plain.positions, Freedom(offsets=(anchor,)))
        yield _Repair(None, (anchor,), found)
