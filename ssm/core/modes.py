"""Dynamics that switch between modes, and the Markov chain that they follow."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from ssm.core.algebra.linalg import copy, multiply
from ssm.core.native import Entry, Hook, Matrix, Struct, kernel
from ssm.core.support.checks import Array, warn

_HALVINGS = 24
_ODD = 20.0


class Switching(NamedTuple):
    """What a model that switches says of itself."""

    modes: tuple[Any, ...]
    transition: Array
    period: float
    """The seconds in which `transition` acts once: 0 for the first step's, and NaN for any."""


def switching_of(dynamics: Any) -> Switching | None:
    return dynamics._switching if hasattr(type(dynamics), "_switching") else None


def modes_of(dynamics: Any) -> tuple[Any, ...]:
    """Return models that do not switch: the modes, or else the model itself."""
    switching = switching_of(dynamics)
    return switching.modes if switching else (dynamics,)


@functools.lru_cache(maxsize=16)
def _roots(transition: bytes, count: int) -> Array:
    """Stack Π, its square root, the root of that, …, for as long as they hold probabilities."""
    from scipy.linalg import sqrtm  # It takes a while to load.

    roots = [np.frombuffer(transition).reshape(count, count).copy()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of a singular matrix, whose root is checked below.
        while len(roots) <= _HALVINGS:
            root = np.real(sqrtm(roots[-1])).clip(0)
            if not np.abs(root @ root - roots[-1]).max() < 1e-11:
                break
            roots.append(root / root.sum(axis=1, keepdims=True))
    return np.vstack(roots)


def check_period(switching: Switching, times: Array) -> None:
    """Warn if the period is left to a first step that is nothing like the others."""
    steps = np.diff(np.unique(times))
    if switching.period == 0.0 and len(steps):
        usual = np.median(steps)
        if not 1 / _ODD < steps[0] / usual < _ODD:
            warn(
                f"transition is taken to hold for {steps[0]:g} s, the length of the first step, "
                f"but the usual step is {usual:g} s; give SwitchingDynamics a period"
            )


class ModeChain(Struct):
    """The job of `switching_hook`: from `dt` and `period` to the step's `transition`."""

    dt: float = 0.0
    period: float
    transition: Matrix


def new_chain(switching: Switching | None) -> ModeChain:
    period, count = (switching.period, len(switching.modes)) if switching else (math.nan, 1)
    return ModeChain(period=period, transition=Matrix.of(np.eye(count)))


class _Powers(Struct):
    roots: Matrix
    """Π to the powers 1, ½, ¼, …, one above another."""
    exponent: float = -1.0
    """That of the last step."""
    factor: Matrix
    product: Matrix


def switching_hook(switching: Switching) -> Hook:
    count, roots = len(switching.modes), switching.transition
    if not math.isnan(switching.period):
        roots = _roots(roots.tobytes(), count)
    factor, product = Matrix(count, count), Matrix(count, count)
    return Hook.to(_switch, _Powers(roots=Matrix.of(roots), factor=factor, product=product))


@kernel
def _load_root(powers: _Powers, level: int, share: float) -> None:
    """factor = (1 − share) I + share · that root."""
    factor, count = powers.factor, powers.factor.rows
    for i in range(count):
        for j in range(count):
            factor[i, j] = share * powers.roots[level * count + i, j]
        factor[i, i] += 1.0 - share


@kernel
def _apply(powers: _Powers, matrix: Matrix) -> None:
    """matrix ← matrix · factor, with rows that sum to 1 however often it is done."""
    multiply(matrix, powers.factor, powers.product)
    for i in range(matrix.rows):
        total = 0.0
        for j in range(matrix.rows):
            total += powers.product[i, j]
        for j in range(matrix.rows):
            matrix[i, j] = powers.product[i, j] / total


@Entry
def _switch(powers: _Powers, chain: ModeChain) -> None:
    """Π to the power x = dt / period, by the binary digits of x.

    What is left of x below the last root is interpolated between that root and I.
    """
    exponent = min(chain.dt / chain.period, 1e18) if chain.period > 0.0 else 1.0 * (chain.dt > 0.0)
    if abs(exponent - powers.exponent) <= 1e-10 * exponent:
        return
    powers.exponent, whole, level = exponent, int(exponent), 0
    _load_root(powers, 0, 0.0)
    copy(powers.factor, chain.transition)
    _load_root(powers, 0, 1.0)
    rest = exponent - whole
    while whole:
        if whole & 1:
            _apply(powers, chain.transition)
        _apply(powers, powers.factor)
        whole >>= 1
    while rest > 0.0 and (level + 1) * powers.factor.rows < powers.roots.rows:
        level, rest = level + 1, 2.0 * rest
        if rest >= 1.0:
            _load_root(powers, level, 1.0)
            _apply(powers, chain.transition)
            rest -= 1.0
    _load_root(powers, level, rest)
    _apply(powers, chain.transition)
