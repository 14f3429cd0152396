"""Drawing the path of a stochastic differential equation, where a Gaussian step will not do."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm.core.algebra.space import summed
from ssm.core.binding.methods import (
    bind,
    call_model,
    is_built_in,
    new_evaluation,
    noise_of,
    set_inputs,
    wanted,
)
from ssm.core.binding.signature import NO_INPUTS, Inputs, is_solved
from ssm.core.errors import ModelError
from ssm.core.flow.hooks import run_flow
from ssm.core.gaussian import matrix_root
from ssm.core.spec.dynamics import state_size
from ssm.core.spec.parts import declared_rotations
from ssm.core.support.checks import Array, warn
from ssm.models import StackedDynamics

BENT = 0.02
"""The deviations by which curvature may move the end of a step that is still drawn as Gaussian."""
PACE = 0.15
"""The share of its own spread by which the drift, or the density, may change in a substep."""
FEWEST, MOST = 8, 20_000
"""Substeps in a step."""


def continuous_parts(dynamics: Any, size: int, first: int = 0) -> Iterator["Diffusion"]:
    """Yield the differential equations that a model is, or is stacked from."""
    if is_solved(dynamics, "propagate") and is_solved(dynamics, "process_noise"):
        yield Diffusion(dynamics, first, size)
    elif isinstance(dynamics, StackedDynamics) and is_built_in(
        dynamics, "propagate", "process_noise"
    ):
        for part in dynamics.parts:
            yield from continuous_parts(part, size := state_size(part), first)
            first += size


class Diffusion:
    """dx = f dt + √density dW, for the components in `block`."""

    def __init__(self, model: Any, first: int, size: int) -> None:
        self.block, self._model, self._size = slice(first, first + size), model, size
        self._rotations = declared_rotations(model, size)
        self._job = new_evaluation(1, size, size)
        self._flow = bind(model, "propagate", self._job)
        declares = wanted(model, "noise_density")
        self._follows_state = "state" in declares
        self._root = None if declares else self._root_at(np.zeros(size), NO_INPUTS)

    def _root_at(self, state: Array, given: Inputs) -> Array:
        given = given._replace(state=state)
        return matrix_root(noise_of(self._model, "noise_density", self._size, 0.0, given))

    def _drifts(self, state: Array, offsets: Array, given: Inputs) -> Array:
        """Return f(x ⊞ offset) − f(x) for each row, and 0 where the model has no value."""
        states = summed(state, np.vstack([0 * state, offsets]), self._rotations)
        with np.errstate(all="ignore"):
            values = np.asarray(call_model(self._model, "derivative", states, given=given), float)
        return np.asarray(np.nan_to_num(values[1:] - values[0], posinf=0.0, neginf=0.0))

    def _density_change(self, state: Array, offsets: Array, given: Inputs) -> float:
        """Return the largest share by which a deviation changes, at any of the offsets."""
        if not self._follows_state:
            return 0.0
        here = np.linalg.norm(self._root_at(state, given), axis=1)
        try:
            points = summed(state, offsets, self._rotations)
            there = np.linalg.norm([self._root_at(x, given) for x in points], axis=2)
        except ModelError:  # The spread reaches beyond where the density holds.
            return 1.0
        return float((np.abs(there - here) / (np.maximum(there, here) + 1e-300)).max())

    def is_gaussian(self, start: Array, end: Array, root: Array, dt: float, given: Inputs) -> bool:
        """Whether the equation is linear across the noise that gathers from `start` to `end`."""
        spreads, axes = np.linalg.norm(root, axis=1), np.vstack([root.T, root.sum(axis=1)])
        for state, at in ((start, given), (end, _later(given, dt))):
            ahead, behind, half = np.split(
                self._drifts(state, np.vstack([2 * axes, -2 * axes, axes]), at), 3
            )
            bend = np.abs(ahead + behind) + np.abs(ahead - 2 * half) - 1e-9 * np.abs(ahead)
            if (dt * bend > BENT * spreads + 1e-12 * np.abs(state)).any():
                return False
            if self._density_change(state, np.vstack([axes, -axes]), at) > BENT:
                return False
        return True

    def _substep(self, state: Array, root: Array, length: float, given: Inputs) -> float:
        """Return a length up to this, over which the drift and the density are nearly constant."""
        reach = 2 * math.sqrt(length) * np.linalg.norm(root, axis=1) + 1e-6 * np.abs(state) + 1e-9
        offsets = np.vstack([np.diag(reach), -np.diag(reach)])
        slopes = np.abs(self._drifts(state, offsets, given)).reshape(2, self._size, -1).max(axis=0)
        rate = np.abs(np.linalg.eigvals(slopes / reach[:, None])).max()
        change = self._density_change(state, offsets, given)
        return float(length / max(1.0, length * rate / PACE, (change / PACE) ** 2))

    def draw(self, state: Array, dt: float, given: Inputs, rng: np.random.Generator) -> Array:
        """Strang's splitting: half of a substep's noise, its drift, and the other half."""
        done, length, job, is_coarse = 0.0, dt / FEWEST, self._job, False
        job.control.fill([])
        while done < dt * (1 - 1e-12):
            now = _later(given, done)
            root = self._root_at(state, now) if self._root is None else self._root
            length = self._substep(state, root, min(2 * length, dt / FEWEST), now)
            is_coarse |= length < dt / MOST and not self._follows_state
            length = min(max(length, dt / MOST), dt - done)
            first, second = math.sqrt(length / 2) * rng.standard_normal((2, self._size))
            job.states.fill(summed(state, root @ first, self._rotations))
            job.dt, done = length, done + length
            set_inputs(job, now._replace(state=None))
            run_flow(self._flow, self._model, job)
            state = job.values.vector.copy()
            root = self._root_at(state, _later(given, done)) if self._root is None else root
            state = summed(state, root @ second, self._rotations)
        if is_coarse:
            warn(
                f"{type(self._model).__name__} moves too fast for {MOST:,} substeps of a step, so "
                "its fastest components are drawn with too much noise; simulate at closer times"
            )
        return state


def _later(given: Inputs, seconds: float) -> Inputs:
    return given._replace(time=(given.time or 0.0) + seconds)
