"""Running an update that is written in Python inside the compiled loop."""

import copy
import math
from typing import Any

import numpy as np

from ssm.core.algebra.space import difference, rotations_in, summed
from ssm.core.binding.methods import call_user, returned
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.native import Hook, python_hook
from ssm.core.spec.update import check_noise
from ssm.core.support.checks import Array
from ssm.core.support.values import trusted
from ssm.core.update import Correction, Innovation

from .._conditioning.scatter import measure_scatter, new_scatter
from .._loop.forward import Pipeline
from .._updates.base import BoundUpdate, UpdateContext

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

    The update adds and subtracts plainly. So it sees a rotation as the prior's plus the offset.
    """

    def __init__(self, update: Any, context: UpdateContext) -> None:
        self.update, self.context, self.step = update, context, context.step
        self.pipeline: Pipeline
        self._scatter = new_scatter(context.projection, context.width)
        self._measure_scatter = Hook.to(measure_scatter, self._scatter)
        self._bound: Borrowed = ()
        self._memory: tuple[Any, Borrowed] = (None, ())
        self._pending: tuple[int, int, tuple[Any, Borrowed]] | None = None
        self._chosen: tuple[int, int, tuple[Any, Borrowed]] | None = None
        self._borrowed: Borrowed = ()
        self._conditioned = False
        self._rotations = rotations_in(context.projection.sensing.inputs)
        self.is_compiled = hasattr(update.correct, "_compiler")
        if self.is_compiled:
            from .._compiled_update.binding import CompiledUpdate  # Few need wait for it to load.

            self._compiled = CompiledUpdate(self)
        self.hook = self._compiled.hook if self.is_compiled else python_hook(self._step)

    @property
    def memory(self) -> tuple[Any, Borrowed]:
        if self._pending and self._pending[0] < self.pipeline.watch.steps:
            _, recoveries, memory = self._pending
            self.memory = memory if recoveries == self.pipeline.recovery.count else (None, ())
        return self._memory

    @memory.setter
    def memory(self, memory: tuple[Any, Borrowed]) -> None:
        self._memory, self._pending = memory, None

    def choose(self, latest: bool) -> None:
        """Among a step's hypotheses, keep the memory of the latest, or of that chosen before."""
        if self.is_compiled and len(self.step.memory.next.array):
            raise ModelError(
                f"{type(self.update).__name__} has a memory, which compiled code cannot keep "
                "under several components or modes; remove @compiled"
            )
        self._chosen = self._pending = self._pending if latest else self._chosen

    def retune(self, covariance: Array) -> None:
        self.context = self.context._replace(covariance=covariance, noise_parts=None)
        self._bound = ()

    def _step(self) -> None:
        memory = self.correct(*self.memory).memory, self._borrowed
        self._pending = self.pipeline.watch.steps, self.pipeline.recovery.count, memory

    def correct(self, own: Any, borrowed: Borrowed) -> Correction:
        """Call the update with these memories, and write its result to the step."""
        observation, joint = self.step.observation, self.step.observation.joint
        prior_cov = joint.prior_cov.array
        self._borrowed, self._conditioned = tuple(borrowed), False
        innovation = Innovation(
            prior=trusted(Gaussian, mean=joint.mean.vector.copy(), cov=prior_cov.copy()),
            residual=joint.residual.vector.copy(),
            cov=joint.cov.array.copy(),
            cross=joint.cross.array.T.copy(),
            noise=observation.noise.array.copy(),
            channels=observation.channels.vector.copy(),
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
        return result

    def _accept(self, result: Correction, name: str) -> None:
        decisions, posterior = self.step.decisions, self.step.posterior
        shape = self.step.observation.channels.vector.shape
        outliers = np.zeros(shape) if result.outliers is None else result.outliers
        outliers = returned(outliers, shape, f"{name}, for outliers,")
        weights = returned(1 - outliers if result.weights is None else result.weights, shape, name)
        if outliers.min() < 0 or outliers.max() > 1 or weights.min() < 0:
            raise ModelError(f"{name} must return outliers from 0 to 1, and weights from 0 up")
        self._set_mean(result.posterior.mean, name)
        posterior.cov.fill(result.posterior.cov)
        decisions.outliers.fill(outliers)
        decisions.weights.fill(weights)
        decisions.iterations, decisions.converged = int(result.iterations), bool(result.converged)
        for field in ("log_likelihood", "nis"):
            if (value := getattr(result, field)) is not None:
                setattr(posterior, field, float(returned(value, (), f"{name}, for {field},")))

    def _set_mean(self, mean: Array, name: str) -> None:
        prior = self.step.observation.joint.mean.vector
        mean = returned(mean, prior.shape, name)
        if self._rotations:
            mean = summed(prior, mean - prior, self._rotations)
        self.step.posterior.mean.fill(mean)

    def _posterior(self) -> Gaussian:
        self._conditioned, cov = True, self.step.posterior.cov.array
        mean = self.step.posterior.mean.vector.copy()
        if self._rotations:
            prior = self.step.observation.joint.mean.vector
            mean = prior + difference(mean, prior, (), self._rotations)
        return trusted(Gaussian, mean=mean, cov=(cov + cov.T) / 2)  # type: ignore[no-any-return]

    def _set_residual(self, residual: Array) -> None:
        """An update that changes the residual changes the reading with it."""
        current = self.step.observation.joint.residual.vector
        residual = returned(residual, current.shape, "residual")
        reading = self.step.observation.reading.vector[: len(current)]
        if not (rotations := rotations_in(self.step.observation.space)):
            reading += residual - current
        elif (residual != current).any():
            reading[:] = summed(summed(reading, -current, rotations), residual, rotations)
        current[:] = residual

    def condition(self, residual: Array, noise: Array, weights: Array) -> Gaussian:
        decisions, posterior = self.step.decisions, self.step.posterior
        self._set_residual(residual)
        decisions.noise.fill(noise)
        decisions.weights.fill(weights)
        self.context.condition.run(self.step)
        pivots = np.diagonal(self.context.gain.root.array)
        normalizer = np.log(pivots[pivots > 0] * math.sqrt(math.tau)).sum()
        posterior.log_likelihood = -posterior.nis / 2 - normalizer
        return self._posterior()

    def scatter(self, posterior: Gaussian) -> Array:
        own = self.step.posterior
        self._set_mean(posterior.mean, "posterior")
        own.cov.fill(posterior.cov)
        self._measure_scatter.run(self.step)
        factor = self._scatter.factor.array
        scatter: Array = factor * self._scatter.weights.vector @ factor.T
        return scatter

    def built_in(self, update: Any, innovation: Innovation) -> Correction:
        """Run a built-in update's kernel, on the innovation's own residual and noise."""
        step, observation, decisions = self.step, self.step.observation, self.step.decisions
        posterior, count = step.posterior, len(observation.channels.vector)
        bound: BoundUpdate | None = _kept_for(update, self._bound)
        if bound is None:
            check_noise(update, self.context.covariance, "the sensor's covariance")
            bound = update._hook(self.context)
            self._bound = _keeping(update, bound, self._bound)
        self._set_residual(innovation.residual)
        observation.noise.fill(returned(innovation.noise, (count, count), "noise"))
        observation.version += 1
        self.pipeline.observer.reading.stale = True
        for memory in (step.memory.kept, step.memory.next):
            memory.fill(_kept_for(update, self.memory[1], bound.memory))
        bound.correct.run(step)
        self._borrowed = _keeping(update, step.memory.next.array.copy(), self._borrowed)
        return Correction(
            self._posterior(),
            outliers=decisions.outliers.vector,
            weights=decisions.weights.vector,
            iterations=decisions.iterations,
            converged=decisions.converged,
            log_likelihood=posterior.log_likelihood,
            nis=posterior.nis,
        )
