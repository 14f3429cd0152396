"""Running an update that is written in Python inside the compiled loop."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from ssm.core.binding.methods import call_user, returned
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian
from ssm.core.native import Matrix, python_hook
from ssm.core.spec.update import UpdateSpec, check_noise
from ssm.core.support.checks import Array, frozen, warn
from ssm.core.support.keywords import keyword
from ssm.core.support.values import trusted
from ssm.core.update import Correction, Innovation, Likelihood

from .._gaussian.context import UpdateContext
from .._step.single import Pipeline
from .._updates.base import BoundUpdate, most_fault_columns
from .reports import Reports, inferred_gain
from .services import (
    COV,
    CROSS,
    GAIN,
    NOISE,
    NOMINAL,
    POSTERIOR,
    PRIOR,
    READING,
    RESIDUAL,
    SCATTER,
    SLOPE,
    new_services,
)

BORROW_LIMIT = 16
"""How many built-in updates are remembered, for an update that makes a new one at every step."""
Borrowed = tuple[tuple[Any, Any], ...]
"""Pairs of a built-in update and what is kept for it. Not a dict: its noise may have no hash."""


def _kept_for(update: Any, pairs: Borrowed, default: Any = None) -> Any:
    return next((kept for key, kept in pairs if key is update or key == update), default)


def _keeping(update: Any, kept: Any, pairs: Borrowed) -> Borrowed:
    others = [pair for pair in pairs if pair[0] is not update and pair[0] != update]
    return ((update, kept), *others)[:BORROW_LIMIT]


class _Call(NamedTuple):
    """The last service that gave the update a posterior."""

    posterior: Gaussian
    weights: Array
    noise_is_nominal: bool = True
    borrowed: tuple[Any, BoundUpdate] | None = None
    result: Correction | None = None
    written: list[tuple[Matrix, Array]] | None = None
    """What a built-in update left in the step, if it got the innovation as the filter made it."""


class PythonUpdate:
    """Calls `update.correct`, and serves it through the same kernels as a compiled update.

    Like a kernel's, its memory is replaced only once a step has succeeded. It is a pair: the
    update's own, and the memories of the built-in updates that it calls.

    An update that hands every call of a run on to one built-in, its `delegate`, is that built-in to
    the rest of the filter.
    """

    def __init__(
        self,
        update: Any,
        spec: UpdateSpec,
        context: UpdateContext,
        inherited: BoundUpdate,
        needs_gain: bool,
    ) -> None:
        self.update, self.context, self.step = update, context, context.step
        self._spec, self._label = spec, f"{type(update).__name__}.correct"
        self.services, self.hook = new_services(context, needs_gain), python_hook(self._step)
        sources = context.sources.shape[1]
        self.reports = Reports(self.services, sources, inherited)
        self.first_learned = self.reports.first_learned
        self.fault_columns = sources if spec.compiled else most_fault_columns(context)
        self._bound: Borrowed = ()
        self._borrowed: Borrowed = ()
        self._memory: tuple[Any, Borrowed] = (None, ())
        self._pending: tuple[int, int, tuple[Any, Borrowed]] | None = None
        self._chosen: tuple[int, int, tuple[Any, Borrowed]] | None = None
        self._last: _Call | None = None
        self._told_by_weights = True
        self.handed_on: tuple[Any, BoundUpdate] | None = None
        """The built-in update whose result the last call returned, and its kernels."""
        self.start_afresh()

    def attach(self, pipeline: Pipeline, show: Callable[[int, Mapping[str, float]], None]) -> None:
        self._pipeline, self.reports.show = pipeline, show
        self.reports.announce(False, {})

    def start_afresh(self) -> None:
        self.delegate: tuple[Any, BoundUpdate] | None = None
        self.was_called, self._has_handed_on = self._spec.compiled, False

    @property
    def memory(self) -> tuple[Any, Borrowed]:
        if self._pending and self._pending[0] < self._pipeline.watch.steps:
            _, recoveries, (own, borrowed) = self._pending
            if self.delegate:  # Several hypotheses have averaged what it learned in each.
                borrowed = _keeping(self.delegate[0], self.step.memory.kept.array.copy(), borrowed)
            lost = recoveries != self._pipeline.recovery.count
            self.memory = (None, ()) if lost else (own, borrowed)
        return self._memory

    @memory.setter
    def memory(self, memory: tuple[Any, Borrowed]) -> None:
        self._memory, self._pending = memory, None

    def choose(self, latest: bool) -> None:
        """Among a step's hypotheses, keep the memory of the latest, or of that chosen before."""
        if self._spec.compiled and len(self.step.memory.next.array):
            raise ModelError(
                f"{type(self.update).__name__} has a memory, which compiled code cannot keep "
                "under several components or modes; remove @compiled"
            )
        self._chosen = self._pending = self._pending if latest else self._chosen

    def retune(self, covariance: Array) -> None:
        self.context = self.context._replace(covariance=covariance, noise_parts=None)
        for update, bound in self._bound:
            check_noise(update, covariance, "the sensor's covariance")
            if bound.retune:
                bound.retune(covariance)

    def _step(self) -> None:
        memory = self.correct(*self.memory).memory, self._borrowed
        self._pending = self._pipeline.watch.steps, self._pipeline.recovery.count, memory

    def correct(self, own: Any, borrowed: Borrowed) -> Correction:
        """Call the update with these memories, and write its result to the step."""
        observation = self.step.observation
        inputs = observation.joint.residual, observation.reading
        self._inputs = [(matrix, matrix.array.copy()) for matrix in inputs]
        result = self._call(own, borrowed)
        self._accept(result)
        if self._lacks_gain(result):
            gain = self._inferred_gain(result, own, borrowed)
            self.restore_inputs()
            self._accept(result := attrs.evolve(self._call(own, borrowed), gain=gain))
        self._note(result)
        return result

    def restore_inputs(self) -> None:
        """Undo what the update has done to the reading."""
        for matrix, values in self._inputs:
            matrix.fill(values)
        self.step.observation.version += len(self._inputs) > 2

    def _buffer(self, row: int, *shape: int) -> Array:
        return self.services.buffers.array[row, : math.prod(shape)].reshape(shape)

    def _gaussian(self, row: int) -> Gaussian:
        rows = self._buffer(row, self.context.size + 2, self.context.size).copy()
        return trusted(Gaussian, mean=rows[0], cov=rows[2:])  # type: ignore[no-any-return]

    def _innovation(self, memory: Any) -> Innovation:
        self.services.show.run(self.services)
        observation, size = self.step.observation, self.context.size
        count = len(channels := observation.channels.vector.copy())
        return Innovation(
            prior=self._gaussian(PRIOR),
            residual=self._buffer(RESIDUAL, count).copy(),
            cov=self._buffer(COV, count, count).copy(),
            cross=self._buffer(CROSS, size, count).copy(),
            noise=self._buffer(NOISE, count, count).copy(),
            channels=channels,
            memory=memory,
            reading=self._buffer(READING, count).copy(),
            time=observation.time,
            kernels=self,
        )

    def _call(self, own: Any, borrowed: Borrowed, residual: Array | None = None) -> Correction:
        innovation = self._innovation(copy.deepcopy(own))
        if residual is not None:
            reading = innovation.reading + residual - innovation.residual
            innovation = attrs.evolve(innovation, residual=residual, reading=reading)
        self._borrowed, self._last = tuple(borrowed), None
        result = call_user(self.update, "correct", innovation)
        if not isinstance(result, Correction):
            raise ModelError(f"{self._label} must return a Correction, not {type(result).__name__}")
        return result

    def _accept(self, result: Correction) -> None:
        """The checks here word what the kernel would only refuse."""
        step, services, last, name = self.step, self.services, self._last, self._label
        decisions, posterior = step.decisions, step.posterior
        borrowed = last.borrowed if last else None
        self.handed_on = borrowed if last and last.written and _same(result, last.result) else None
        posterior.is_marginal = self._spec.marginal is None and bool(
            self.handed_on and keyword(self.handed_on[0], "marginal")
        )
        if last and self.handed_on:  # The step holds it all, and what a smoother needs beside.
            for matrix, array in last.written or ():
                matrix.fill(array)
            firsts = self.handed_on[1].learned
            self.reports.keep(result.faults is not None, result.learned or {}, firsts, name)
            return
        if not borrowed:
            services.score.run(services)
        for field in ("outliers", "weights"):
            values = getattr(result, field)
            if values is not None:
                returned(values, step.observation.channels.vector.shape, f"{name}, for {field},")
            getattr(decisions, field).fill([] if values is None else values)
        decisions.iterations, decisions.converged = int(result.iterations), bool(result.converged)
        for field, impossible in (("log_likelihood", -math.inf), ("nis", math.inf)):
            if (value := getattr(result, field)) is not None:
                if not np.array_equal(value, impossible):
                    value = returned(value, (), f"{name}, for {field},")
                setattr(posterior, field, float(value))
        self._hand_over(result.posterior, name)
        self.reports.write(result, borrowed[1].learned if borrowed else {}, name)
        inherited = last and last.result and np.array_equal(result.gain, last.result.gain)  # type: ignore[arg-type]
        if result.gain is not None and not inherited:
            shape = self.context.size, len(step.observation.channels.vector)
            decisions.gain.fill(returned(result.gain, shape, f"{name}, for gain,").T)
        explained = decisions.explained
        services.accept.run(services)
        if not services.valid:
            raise ModelError(f"{name} must return outliers from 0 to 1, and weights from 0 up")
        decisions.explained = explained if borrowed else decisions.explained

    def _lacks_gain(self, result: Correction) -> bool:
        last, services = self._last, self.services
        if not services.check_gain.code or len(self.step.decisions.gain.array):
            return False
        if last and last.borrowed and result.posterior is last.posterior:
            return False
        services.check_gain.run(services)
        return not services.valid

    def _inferred_gain(self, result: Correction, own: Any, borrowed: Borrowed) -> Array:
        def mean_for(residual: Array) -> Array:
            self.restore_inputs()
            return self._call(own, borrowed, residual).posterior.mean

        settled = self._gain()
        self.restore_inputs()
        innovation = self._innovation(None)
        return inferred_gain(innovation, result.posterior, settled, mean_for, self._label)

    def _note(self, result: Correction) -> None:
        """Keep count of what the smoother may do with this run's decisions."""
        last, handed_on = self._last, self.handed_on
        if handed_on and not self.was_called:
            self.delegate = handed_on
            self._pipeline.recovery.first_memory.fill(handed_on[1].memory)
        elif self.delegate and not (handed_on and handed_on[1] is self.delegate[1]):
            self.delegate = None
        self.was_called, self._has_handed_on = True, self._has_handed_on or bool(handed_on)
        if handed_on:
            return
        weights = self.step.decisions.weights.vector
        told = bool(
            last
            and not last.borrowed
            and last.noise_is_nominal
            and result.posterior is last.posterior
            and np.abs(last.weights - weights).max() <= 1e-9
        )
        self._told_by_weights &= told
        if self._spec.hindsight and not told:
            raise ModelError(
                f"{self._label} is declared with hindsight=True, so it must return "
                "Correction(innovation.condition(weights=w), weights=w), for the smoother to repeat"
            )

    def check_keeps_to_weights(self) -> bool:
        """For an update with hindsight and no delegate: whether its steps can be repeated."""
        if self._has_handed_on:
            warn(
                f"{self._label} hands only some of its steps on to one built-in update, so the "
                "smoother keeps the filter's decisions; hand on all or none, or drop hindsight=True"
            )
        return not self._has_handed_on

    def check_told_by_weights(self) -> None:
        if not (self.delegate or self._told_by_weights):
            warn(
                "with modes or components, smoothed slow_errors go by the weights that "
                f"{self._label} reports, which do not tell its gain; have it return "
                "innovation.condition(weights=w) and those weights"
            )

    def _hand_over(self, posterior: Gaussian, name: str) -> None:
        self.services.mean.fill(returned(posterior.mean, (self.context.size,), name))
        self.step.posterior.cov.fill(posterior.cov)
        self.services.checked = True

    def _gain(self) -> Array:
        self.services.gain.run(self.services)
        count = len(self.step.observation.channels.vector)
        return self._buffer(GAIN, count, self.context.size).T.copy()

    def _take_edits(self, innovation: Innovation) -> bool:
        """Copy the residual and the noise to the buffers, and return whether they are as made."""
        count = len(self.step.observation.channels.vector)
        residual = self._buffer(RESIDUAL, count)
        residual[:] = returned(innovation.residual, (count,), "residual")
        noise = self._buffer(NOISE, count, count)
        noise[:] = innovation.noise
        if noise.tobytes() == self._buffer(NOMINAL, count, count).tobytes():
            return True
        returned(innovation.noise, (count, count), "noise")
        return False

    def condition(self, innovation: Innovation, noise: Array | None, weights: Array) -> Gaussian:
        nominal = self._take_edits(innovation) and noise is None
        self.step.decisions.noise.fill([] if noise is None else noise)
        self.step.decisions.weights.fill(weights)
        self.services.condition.run(self.services)
        if not self.services.valid:
            raise ValueError("noise must be positive semi-definite")
        self._last = _Call(self._gaussian(POSTERIOR), weights.copy(), nominal)
        return self._last.posterior

    def scatter(self, posterior: Gaussian) -> Array:
        self._hand_over(posterior, "posterior")
        self.services.scatter.run(self.services)
        count = len(self.step.observation.channels.vector)
        return self._buffer(SCATTER, count, count).copy()

    def slope(self) -> Array:
        self.services.slope.run(self.services)
        count = len(self.step.observation.channels.vector)
        return self._buffer(SLOPE, count, self.context.size).copy()

    def built_in(self, update: Any, innovation: Innovation) -> Correction:
        """Run a built-in update's kernel, on the innovation's own residual and noise."""
        step, decisions, posterior = self.step, self.step.decisions, self.step.posterior
        if (bound := _kept_for(update, self._bound)) is None:
            check_noise(update, self.context.covariance, "the sensor's covariance")
            bound = update._hook(self.context)
            self._bound = _keeping(update, bound, self._bound)
        nominal = self._take_edits(innovation)
        untouched = nominal and innovation.residual.tobytes() == self._inputs[0][1].tobytes()
        if not nominal or self._last:
            count = len(innovation.noise)
            self._inputs[2:] = [
                (step.observation.noise, self._buffer(NOMINAL, count, count).copy())
            ]
            step.observation.noise.fill(innovation.noise)
            step.observation.version += 1
            self._pipeline.observer.reading.stale = True
        first = _kept_for(update, self.memory[1], bound.memory)
        for memory in (step.memory.kept, step.memory.next):
            memory.fill(first)
        reported, self.services.borrowed = decisions.learned.vector.copy(), bound.correct
        self.services.borrow.run(self.services)
        learned = dict(zip(bound.learned, decisions.learned.vector.tolist(), strict=False))
        decisions.learned.fill(reported)
        self._borrowed = _keeping(update, step.memory.next.array.copy(), self._borrowed)
        sources = self.context.sources.shape[1]
        result: Correction = trusted(
            Correction,
            posterior=self._gaussian(POSTERIOR),
            outliers=frozen(decisions.outliers.vector),
            weights=frozen(decisions.weights.vector),
            iterations=decisions.iterations,
            converged=bool(decisions.converged),
            log_likelihood=posterior.log_likelihood,
            nis=posterior.nis,
            memory=None,
            faults=frozen(decisions.faults.vector[:sources]) if bound.fault_columns else None,
            learned=learned,
            gain=frozen(self._gain()),
        )
        weights = decisions.weights.vector.copy()
        outputs = (posterior.mean, posterior.cov) if untouched else ()
        written = [(matrix, matrix.array.copy()) for matrix in outputs]
        self._last = _Call(result.posterior, weights, nominal, (update, bound), result, written)
        return result

    def likelihood_of(self, result: Correction) -> Likelihood:
        last, given = self._last, result.log_likelihood
        if last and last.borrowed and last.result and given in (None, last.result.log_likelihood):
            return "marginal" if keyword(last.borrowed[0], "marginal") else "borrowed"
        if given is None and last and (last.weights != 1).any():
            return "weighted"
        return "marginal" if given is None and (not last or last.noise_is_nominal) else "own"


def _same(result: Correction, theirs: Correction | None) -> bool:
    """Whether an update has returned what a built-in one did, but for a memory of its own."""
    if theirs is None or result is theirs:
        return theirs is not None
    names = ("outliers", "weights", "faults", "gain", "log_likelihood", "nis", "iterations")
    return (
        result.posterior is theirs.posterior
        and (result.learned, result.converged) == (theirs.learned, theirs.converged)
        and all(np.array_equal(getattr(result, name), getattr(theirs, name)) for name in names)
    )
