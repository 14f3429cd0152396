"""Components are values: they compare, hash, print, copy and pickle."""

import copy
import pickle

import attrs
import numpy as np
import pytest

from ssm import Gaussian, Measurement, SlowErrors
from ssm.core.support.values import FORMAT
from ssm.filters import EMORF2, Unscented
from ssm.models import (
    BinaryIndicatorNoise,
    BoundedMotion,
    Clock,
    ConstantAcceleration,
    ConstantVelocity,
    CoordinatedTurn,
    DelayNoise,
    FaultNoise,
    GammaIndicatorNoise,
    GaussMarkov,
    LinearDynamics,
    Periodic,
    RandomWalk,
    StackedDynamics,
    Strapdown,
    SwitchingDynamics,
    Unicycle,
)
from ssm.sensors import TDOA, TOA, Bearing, LinearSensor, Pseudorange, Range, StackedSensor
from tests.filters.catalog import ANCHORS, BUILT_IN_INTEGRATORS, UNIT, UPDATES, each, room, walk

VALUES = [
    GaussMarkov(2, [1, 2], 3),
    Gaussian([1, 2], [3, 4]),
    Measurement(1, [2, np.nan], Range(ANCHORS[:2], 1), noise=[1, 2], control=3),
    RandomWalk(2, 1),
    ConstantVelocity(2, [1, 2]),
    ConstantAcceleration(1, 1),
    CoordinatedTurn(1, 2),
    Clock(1, 2),
    LinearDynamics(1, 1, control=2, angles=[0]),
    Periodic(LinearDynamics(0.9, 1), 0.1),
    StackedDynamics([RandomWalk(1, 1), Clock(1, 2)]),
    SwitchingDynamics([RandomWalk(1, 1), RandomWalk(1, 9)], [[0.9, 0.1], [0.3, 0.7]], period=2),
    Unicycle(2, 0.1, 0.2, axes=[[0, 1], [-1, 0]]),
    Strapdown(0.1, 0.2),
    GammaIndicatorNoise(inlier_probability=[0.5, 0.9]),
    BinaryIndicatorNoise(),
    FaultNoise(),
    DelayNoise(delay_probability=0.2),
    BoundedMotion([1, 2], [3, 4], 5),
    SlowErrors([1, 2], 3),
    *(kind(ANCHORS, 1) for kind in (TDOA, Range, TOA, Bearing, Pseudorange)),
    StackedSensor([LinearSensor(1, 1), LinearSensor(2, 1)]),
    *BUILT_IN_INTEGRATORS,
    *UPDATES,
    room(EMORF2(), relinearize=2),
]


@each("value", VALUES)
def test_copies_are_equal_and_nothing_else_is(value):
    for twin in (pickle.loads(pickle.dumps(value)), copy.deepcopy(value), attrs.evolve(value)):
        assert (twin, hash(twin), repr(twin)) == (value, hash(value), repr(value))
    assert VALUES.count(value) == 1
    assert repr(value).startswith(f"{type(value).__name__}(")


@each("value", VALUES)
def test_nothing_can_be_changed(value):
    for each_one in (value, pickle.loads(pickle.dumps(value))):
        with pytest.raises(AttributeError):
            each_one.anything = 1
        arrays = [field for field in vars(each_one).values() if isinstance(field, np.ndarray)]
        assert not any(array.flags.writeable for array in arrays)


def test_arrays_are_copied_and_compared_by_content():
    anchors = ANCHORS.copy()
    sensor = Range(anchors, 1)
    anchors[0, 0] = 1e-9
    assert sensor == Range(ANCHORS.tolist(), [1.0]) != Range(anchors, 1)
    assert hash(Gaussian(0.0, 1)) == hash(Gaussian(-0.0, 1))


def test_a_used_filter_pickles():
    tracker = walk()
    track = tracker.run(UNIT, [1, 2])
    assert pickle.loads(pickle.dumps(tracker)).run(UNIT, [1, 2]) == track


def _reloaded(value, edit):
    state, blank = value.__getstate__(), object.__new__(type(value))
    edit(state)
    blank.__setstate__(state)
    return blank


@pytest.mark.parametrize(
    ("value", "field"), [(Unscented(), "kappa"), (TDOA(ANCHORS, 1), "channel_variance")]
)
def test_a_field_that_an_older_pickle_lacks_gets_its_default(value, field):
    assert _reloaded(value, lambda state: state["fields"].pop(field)) == value


@each("value", [Unscented(), walk().stream(UNIT)])
def test_a_newer_pickle_is_refused(value):
    with pytest.raises(ValueError, match="newer robust-ssm; upgrade"):
        _reloaded(value, lambda state: state.update(format=FORMAT + 1))


@attrs.frozen
class Slotted(Range):
    bias: float = 0.0


@attrs.frozen(slots=False)
class Unslotted(Range):
    bias: float = 0.0


@pytest.mark.parametrize("kind", [Slotted, Unslotted])
def test_a_subclass_keeps_its_own_fields(kind):
    sensor = kind(ANCHORS, 1, bias=2.0)
    assert pickle.loads(pickle.dumps(sensor)) == sensor != kind(ANCHORS, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Gaussian([0, 0], 1), r"cov has shape \(1, 1\).*needs \(2, 2\)"),
        (lambda: Gaussian([], []), "mean is empty"),
        (lambda: Gaussian([np.inf], 1), "mean must be finite"),
        (lambda: Gaussian(np.eye(2), [1, 1]), "mean must be a vector"),
        (lambda: Gaussian([1j], 1), "mean must hold real numbers"),
        (lambda: Gaussian([10**400], 1), "mean must be a rectangular array"),
        (lambda: Gaussian([0, [1, 2]], 1), "mean must be a rectangular array"),
        (lambda: Measurement(np.nan, 1), "time must be finite"),
        (lambda: Measurement(np.datetime64("NaT", "s"), 1), "time holds NaT"),
        (lambda: Measurement(0, [1, 2], noise=1), r"noise has shape \(1, 1\)"),
        (lambda: Measurement(0, 1, control=np.nan), "control must be finite"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
