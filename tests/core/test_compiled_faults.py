"""A `@compiled` method gives Python's answer or a short error, and never a crash."""

import math
import pickle
import sys
import types

import numpy as np
import pytest
from numba import njit
from numba.extending import register_jitable

from ssm import Filter, Gaussian, ModelError, compiled
from ssm.core.jit import adapter
from ssm.filters import StandardUpdate
from ssm.models import ConstantVelocity
from ssm.sensors import LinearSensor
from tests.core.test_compiled import Cart, scalar
from tests.filters.catalog import UNIT, close, same_states

TABLE = np.arange(12.0)
LIGHT = 299792458
WIDE = Gaussian([0, 1], [1, 1])


def sensor(measure, **attributes):
    members = {"measure": measure, "covariance": lambda self: 1.0}
    return compiled(type("Own", (), members | attributes))()


def fails_later(own, message):
    """The first call is compared with Python, so the fault is made to wait for a later one."""
    live = scalar(Cart(), own).stream(UNIT, start=0)
    before = live.step(1, 0)
    with pytest.raises(ModelError, match=message):
        live.step(2, 0, control=1e13)
    assert live.state == before.state


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda self, x: x + 10**self.e, r"line \d+, a power of an integer .* 10\.0 \*\* k"),
        (lambda self, x: x + self.c**3, "a power of an integer"),
        (lambda self, x: x + self.huge, "self.huge does not fit in 64 bits. Store it as a float"),
        (lambda self, x: x + (self.small * 3)[0], "another result compiled than in Python"),
        (lambda self, x: x + (2 * self.pair)[1], "arithmetic on a list. Store that as an array"),
    ],
)
def test_integers_at_the_first_call(measure, message):
    small = np.array([100], np.int8)
    own = sensor(measure, e=-3, c=LIGHT, huge=2**63, small=small, pair=[1, 2])
    with pytest.raises(ModelError, match=message):
        scalar(sensor=own).run(UNIT, [0])


@register_jitable
def cubed(n):
    return n * n * n


def arithmetic(self, x):
    n, which = int(x[0, 0]), self.which
    total = 1
    if which == 0:
        total = n * LIGHT
    elif which == 1:
        total = 10**-n if n else 1
    elif which == 2:
        total = n + self.largest
    elif which == 3:
        total = -self.largest - n
    elif which == 4:
        total = n << 30
    elif which == 5:
        total = math.floor(x[0, 0] ** 2)
    elif which == 6:
        total = 1 // (n < 5)
    elif which == 7:
        total = (10 ** (-self.ones * n))[0]
    elif which == 8:
        total = cubed(n)
    elif which == 9:
        for _ in range(2):
            total *= n
    elif which == 10:
        total = self.listed[0] ** (1 + (n > 0) * 2)
    elif which == 11:
        total = pow(n, 2)
    return x + 1e-30 * total


@pytest.mark.parametrize("which", range(12))
def test_integers_on_a_later_step(which):
    own = sensor(
        arithmetic, which=which, largest=2**63 - 10**6, ones=np.ones(2, int), listed=[LIGHT]
    )
    fails_later(own, r"(Overflow|ZeroDivision)Error: at test_compiled_faults.py, line \d+")


def test_sound_integer_arithmetic_is_left_alone():
    def measure(self, x):
        n = self.n
        whole = n**2 + (n << 2) + (n >> 1) + abs(-n) + n // 2 + n % 2 + round(2.5) + (True + True)
        return np.column_stack([x[:, 0] + whole + (2**self.ones + self.ones**2)[0]])

    close(scalar(sensor=sensor(measure, n=3, ones=np.ones(2, int))).run(UNIT, [0]).innovations, -34)


@njit
def look_up(index):
    return TABLE[index]


@njit("float64(int64)")
def declared(index):
    return look_up(index) if index >= 0 else 0.0


@njit
def recursive(index, depth):
    return recursive(index, depth - 1) if depth else TABLE[index]


tables = types.ModuleType("tables")
tables.look_up = look_up


def indexing(self, x):
    n, which = int(x[0, 0]), self.which
    if which == 0:
        return x + look_up(n)
    if which == 1:
        return x + declared(x[0, 0])
    if which == 2:
        return x + tables.look_up(n)
    if which == 3:
        return x + recursive(n, 2)
    if which == 4:
        return x + TABLE.flat[n]
    if which == 5:
        x.copy().flat[n] = 0.0
        return x
    return x + np.take(TABLE.reshape(3, 4), np.array([n]), axis=1)[0, 0]


@pytest.mark.parametrize("which", range(7))
def test_an_index_out_of_range(which):
    own = sensor(indexing, which=which)
    fails_later(own, "IndexError")
    with pytest.raises(ModelError, match=r"Own\.measure raised IndexError"):
        scalar(sensor=own).run(Gaussian([1e13], [1]), [0])


def moving(process_noise, **attributes):
    def propagate(self, states, dt):
        return states @ np.array([[1, dt], [0, 1]]).T

    members = {"propagate": propagate, "process_noise": process_noise}
    model = compiled(type("Own", (), members | attributes))()
    return Filter(model, LinearSensor([[1, 0]], 1), update=StandardUpdate())


def white(self, dt):
    return np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


@pytest.mark.filterwarnings("error")
def test_q_stays_compiled_on_uneven_times():
    times, calls = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200)), []
    tracker, previous = moving(white), sys.getprofile()
    tracker.run(WIDE, times, times=times)
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        track = tracker.run(WIDE, times, times=times)
    finally:
        sys.setprofile(previous)
    assert calls.count(white.__code__) < 5
    built_in = Filter(ConstantVelocity(1, 1.0), tracker.sensor, update=StandardUpdate())
    same_states(track, built_in.run(WIDE, times, times=times))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "process_noise",
    [
        lambda self, dt: [[0, 0], [0, dt]],
        lambda self, dt: np.diag([0, dt]),
        lambda self, dt: (0, dt),
    ],
)
def test_q_may_be_written_as_in_python(process_noise):
    track = moving(process_noise).run(WIDE, [np.nan] * 2, times=[1, 3], start=0)
    close(track.covs[-1], [[14, 5], [5, 4]])


def turning(self, dt):
    return self.later.copy() if dt > 1.5 else np.ones((2, 2))


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ([[1, 0], [0, -1e-9]], "negative variance"),
        ([[1, 1.001], [1.001, 1]], "negative eigenvalue"),
        ([[0, 1], [1, 1]], "negative eigenvalue"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
    ],
)
def test_a_q_that_turns_bad_is_refused(later, message):
    live = moving(turning, later=np.array(later, float)).stream(WIDE, start=0)
    live.step(1, 0)
    for _ in range(2):
        with pytest.raises(ModelError, match=f"noise.*{message}"):
            live.step(3, 0)
    assert live.step(2, 0).time == 2


def plain_helper(x):
    return x


def two_types(self, x):
    values = 1.0
    if x[0, 0] < 5:
        values = x
    return values


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda self, x: np.polyval([1, 0], x), r"np\.polyval.*`: numba has no numpy\.polyval"),
        (lambda self, x: plain_helper(x), "cannot use plain_helper.*numba.njit"),
        (lambda self, x: self.gain(x), r"it calls self\.gain.*numba\.njit"),
        (lambda self, x: x * self.options["gain"], r"self\.options is a dict. Store it as"),
        (lambda self, x: np.linalg.norm(x, axis=1)[:, None], "no norm for.*leave out keywords"),
        (lambda self, x: np.array([x[:, 0]]).T, r"np\.column_stack"),
        (two_types, "two types"),
    ],
)
def test_a_refusal_is_short_and_has_the_line_and_the_remedy(measure, message):
    with pytest.raises(ModelError, match=message) as caught:
        scalar(sensor=sensor(measure, options={"gain": 1}, gain=np.abs)).run(UNIT, [0])
    text, first = str(caught.value), measure.__code__.co_firstlineno
    assert int(text.partition("test_compiled_faults.py, line ")[2].split(":")[0]) - first in range(
        5
    )
    assert len(text) < 450 and "\n" not in text and "or remove @compiled" in text


def test_a_class_that_is_sent_twice_compiles_once(monkeypatch):
    cloudpickle = pytest.importorskip("cloudpickle")
    compiles, compile_ = [], adapter._compile
    monkeypatch.setattr(adapter, "_compile", lambda *given: compiles.append(1) or compile_(*given))

    def sent(gain):
        helper = njit(lambda x: gain * x)
        own = sensor(lambda self, x: helper(x) + self.bias, bias=1.0)
        return pickle.loads(cloudpickle.dumps(own))

    runs = [scalar(sensor=sent(gain)).run(Gaussian([1], [1]), [0]) for gain in (2.0, 2.0, 3.0)]
    close([track.innovations.item() for track in runs], [-3, -3, -4])
    assert len(compiles) == 2
