"""Running an update that is written in Python inside the compiled loop."""

import copy
import math
from typing import Any

import numpy as np

from ssm.core.binding.methods import call_user, returned
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.native import Hook, python_hook
from ssm.core.support.checks import Array
from ssm.core.support.values import trusted
from ssm.core.update import Correction, Innovation
from ssm.filters._conditioning.work import measure_scatter
from ssm.filters._engine.pairing import check_noise
from ssm.filters._loop.forward import Pipeline
from ssm.filters._updates.base import Binding, Setting

BORROW_LIMIT = 16
"""How many built-in updates are remembered, for an update that makes a new one at every step."""
Borrowed = tuple[tuple[Any, Any], ...]
"""Pairs of a built-in update and what is kept for it. Not a dict: its noise may have no hash."""


def _kept_for(update: Any, pairs: Borrowed, default: Any = None) -> Any:
    return next((kept for key, kept in pairs if key is update or key == update), default)


def _keeping(update: Any, kept: Any, pairs: Borrowed) -> Borrowed:
    others = [pair for pair in pairs if pair[0] is not update and pair[0] != update]
    return ((update, kept), *others)[:BORROW_LIMIT]


class PythonUpdate:
    """Calls `update.correct`, and lends it the filter's kernels.

    Like a kernel's, its memory is replaced only once a step has succeeded. It is a pair: the
    update's own, and the memories of the built-in updates that it calls.
    """

    def __init__(self, update: Any, setting: Setting) -> None:
        self.update, self.setting, self.work = update, setting, setting.work
        self.line: Pipeline
        self.hook = python_hook(self._correct)
        self._scatter = Hook.to(measure_scatter)
        self._bindings: Borrowed = ()
        self._memory: tuple[Any, Borrowed] = (None, ())
        self._pending: tuple[int, int, tuple[Any, Borrowed]] | None = None
        self._borrowed: Borrowed = ()
        self._conditioned = False

    @property
    def memory(self) -> tuple[Any, Borrowed]:
        if self._pending and self._pending[0] < self.line.watch.steps:
            _, recoveries, memory = self._pending
            self.memory = memory if recoveries == self.line.recoveries else (None, ())
        return self._memory

    @memory.setter
    def memory(self, memory: tuple[Any, Borrowed]) -> None:
        self._memory, self._pending = memory, None

    def _correct(self) -> None:
        work, joint, reading = self.work, self.work.joint, self.line.reading
        own, borrowed = self.memory
        self._borrowed, self._conditioned = tuple(borrowed), False
        innovation = Innovation(
            prior=trusted(Gaussian, mean=joint.mean.vector.copy(), cov=reading.cov.array.copy()),
            residual=joint.residual.vector.copy(),
            cov=joint.cov.array.copy(),
            cross=joint.cross.array.T.copy(),
            noise=work.noise.array.copy(),
            channels=work.channels.vector.copy(),
            memory=copy.deepcopy(own),
            kernels=self,
        )
        residual, noise = innovation.residual.copy(), innovation.noise.copy()
        result = call_user(self.update, "correct", innovation)
        name = f"{type(self.update).__name__}.correct"
        if not isinstance(result, Correction):
            raise ModelError(f"{name} must return a Correction, not {type(result).__name__}")
        if not self._conditioned:
            self.condition(residual, noise, np.ones(len(residual)))
        self._accept(result, name)
        self._pending = (
            self.line.watch.steps,
            self.line.recoveries,
            (result.memory, self._borrowed),
        )

    def _accept(self, result: Correction, name: str) -> None:
        work, shape = self.work, self.work.channels.vector.shape
        outliers = np.zeros(shape) if result.outliers is None else result.outliers
        outliers = returned(outliers, shape, f"{name}, for outliers,")
        weights = returned(1 - outliers if result.weights is None else result.weights, shape, name)
        if outliers.min() < 0 or outliers.max() > 1 or weights.min() < 0:
            raise ModelError(f"{name} must return outliers from 0 to 1, and weights from 0 up")
        work.mean.fill(returned(result.posterior.mean, work.mean.vector.shape, name))
        work.cov.fill(result.posterior.cov)
        work.outliers.fill(outliers)
        work.weights.fill(weights)
        work.iterations, work.converged = int(result.iterations), bool(result.converged)
        for field in ("log_likelihood", "nis"):
            if (value := getattr(result, field)) is not None:
                setattr(work, field, float(returned(value, (), f"{name}, for {field},")))

    def _posterior(self) -> Gaussian:
        self._conditioned, cov = True, self.work.cov.array
        return trusted(Gaussian, mean=self.work.mean.vector.copy(), cov=(cov + cov.T) / 2)  # type: ignore[no-any-return]

    def _set_residual(self, residual: Array) -> None:
        """An update that changes the residual changes the reading with it."""
        current = self.work.joint.residual.vector
        residual = returned(residual, current.shape, "residual")
        self.work.reading.vector[: len(current)] += residual - current
        current[:] = residual

    def condition(self, residual: Array, noise: Array, weights: Array) -> Gaussian:
        work = self.work
        self._set_residual(residual)
        work.effective.fill(noise)
        work.weights.fill(weights)
        work.condition.run(work)
        pivots = np.diagonal(work.joint.factor.array)
        work.log_likelihood = -work.nis / 2 - np.log(pivots[pivots > 0] * math.sqrt(math.tau)).sum()
        return self._posterior()

    def scatter(self, posterior: Gaussian) -> Array:
        work = self.work
        work.mean.fill(returned(posterior.mean, work.mean.vector.shape, "posterior"))
        work.cov.fill(posterior.cov)
        self._scatter.run(work)
        factor = work.scatter.array
        scatter: Array = factor * work.scatter_weights.vector @ factor.T
        return scatter

    def built_in(self, update: Any, innovation: Innovation) -> Correction:
        """Run a built-in update's kernel, on the innovation's own residual and noise."""
        work, count = self.work, len(self.work.channels.vector)
        binding: Binding | None = _kept_for(update, self._bindings)
        if binding is None:
            check_noise(update, self.setting.covariance, "the sensor's covariance")
            binding = update._hook(self.setting)
            self._bindings = _keeping(update, binding, self._bindings)
        self._set_residual(innovation.residual)
        work.noise.fill(returned(innovation.noise, (count, count), "noise"))
        work.noise_version += 1
        self.line.reading.stale = True
        for memory in (work.memory, work.next_memory):
            memory.fill(_kept_for(update, self.memory[1], binding.memory))
        binding.correct.run(work)
        self._borrowed = _keeping(update, work.next_memory.array.copy(), self._borrowed)
        return Correction(
            self._posterior(),
            outliers=work.outliers.vector,
            weights=work.weights.vector,
            iterations=work.iterations,
            converged=work.converged,
            log_likelihood=work.log_likelihood,
            nis=work.nis,
        )
