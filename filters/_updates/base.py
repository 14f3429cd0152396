"""What the built-in updates share: how they meet the engine, and the one iteration."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.algebra.linalg import copy, fill
from ssm.core.native import LANES, Entry, Hook, Matrix, Struct, call, kernel, load, store
from ssm.core.support.checks import POSITIVE, Array, counted
from ssm.core.support.values import Value
from ssm.core.update import Correction, Innovation, RobustUpdate
from ssm.filters._conditioning.work import Work, measure_scatter, score


class Setting(NamedTuple):
    """What an update may know of the sensor before any reading."""

    width: int
    """The most channels in one reading."""
    covariance: Array
    sources: Array
    strays: NDArray[np.intp]
    """The channels that need a fault source of their own."""
    work: Work


class Binding(NamedTuple):
    """An update, ready to run on one `Work`."""

    correct: Hook
    hindsight: Callable[[], tuple[Hook, Hook]] | None = None
    """Returns the smoother's hooks, revisit and replay. Deferred, so as to compile only if used."""
    learned: dict[str, float] = {}  # noqa: RUF012
    """Names and starting values."""
    memory: Array = np.zeros((0, 0))
    reports_faults: bool = False


class BuiltInUpdate(Value, RobustUpdate):
    _robust: ClassVar[bool] = True
    _inverts_noise: ClassVar[bool] = True

    @abstractmethod
    def _hook(self, setting: Setting) -> Binding:
        """Allocate this update's kernels."""

    def _check_sensor(self, channels: int, sources: int) -> None:
        """Refuse a sensor that this update cannot serve."""

    def correct(self, innovation: Innovation) -> Correction:
        return innovation._kernels.built_in(self, innovation)


class Rule(NamedTuple):
    """What an update adds to the iteration. Each hook's job is the `Work`."""

    assemble: Hook | None = None
    """From `weights` and `outliers` to the `effective` noise. Left out, it is the nominal one."""
    start: Hook | None = None
    """The first weights and outliers, if not all inliers."""
    reweigh: Hook | None = None
    """From the scatter W to new weights and outliers."""
    finish: Hook | None = None


class _Iteration(Struct):
    start: Hook
    assemble: Hook
    scatter: Hook
    reweigh: Hook
    finish: Hook
    cap: int
    relative: bool
    tolerance: float
    previous: Matrix


@kernel
def _has_converged(iteration: _Iteration, work: Work) -> bool:
    """‖Δm‖ ≤ tolerance · ‖previous m‖ if relative, else every |Δmᵢ| ≤ tolerance · √Pᵢᵢ."""
    limit, change, norm, within = iteration.tolerance**2, 0.0, 0.0, True
    for i in range(work.mean.cols):
        step = (work.mean[i] - iteration.previous[i]) ** 2
        change, norm = change + step, norm + iteration.previous[i] ** 2
        within &= step <= limit * work.cov[i, i] + 1e-30 * work.mean[i] ** 2
    return change <= limit * norm if iteration.relative else within


@Entry
def _iterate(iteration: _Iteration, work: Work) -> None:
    """Update the state; stop if it has settled; measure the scatter; reweigh; and again."""
    fill(work.weights, 1, work.channels.cols, 1.0)
    fill(work.outliers, 1, work.channels.cols, 0.0)
    copy(work.noise, work.effective)
    call(iteration.start, work)
    work.iterations = 0
    while True:
        call(iteration.assemble, work)
        call(work.condition, work)
        work.iterations += 1
        work.converged = not iteration.reweigh.code or (
            work.iterations > 1 and _has_converged(iteration, work)
        )
        if work.converged or work.iterations >= iteration.cap:
            break
        copy(work.mean, iteration.previous)
        call(iteration.scatter, work)
        call(iteration.reweigh, work)
    score(work)
    call(iteration.finish, work)


@Entry
def _revisit(iteration: _Iteration, work: Work) -> None:
    """One more reweighing, with W from the smoothed state. No iteration has led up to it."""
    work.iterations = 0
    call(iteration.scatter, work)
    call(iteration.reweigh, work)


@Entry
def _replay(iteration: _Iteration, work: Work) -> None:
    copy(work.noise, work.effective)
    call(iteration.assemble, work)
    call(work.condition, work)
    score(work)


def iterate(
    rule: Rule, work: Work, *, cap: int = 1, relative: bool = False, tolerance: float = 0.0
) -> Binding:
    """Bind a rule to the shared iteration. Without `reweigh` it makes one pass."""
    iteration = _Iteration(
        **{name: hook or Hook.nothing() for name, hook in rule._asdict().items()},
        scatter=Hook.to(measure_scatter) if rule.reweigh else Hook.nothing(),
        cap=cap,
        relative=relative,
        tolerance=tolerance,
        previous=Matrix(1, len(work.mean.vector)),
    )

    def hindsight() -> tuple[Hook, Hook]:
        return Hook.to(_revisit, iteration), Hook.to(_replay, iteration)

    return Binding(Hook.to(_iterate, iteration), hindsight if rule.reweigh else None)


def _check_stop(update: Any, field: Any, stop: Any) -> None:
    if stop not in ("sigma", "relative"):
        raise ValueError(f"stop must be 'sigma' or 'relative', not {stop!r}")


@attrs.frozen(slots=False, kw_only=True)
class IteratedUpdate(BuiltInUpdate):
    stop: Literal["sigma", "relative"] = attrs.field(default="sigma", validator=_check_stop)
    tolerance: float | None = attrs.field(
        default=None, validator=attrs.validators.optional(POSITIVE)
    )
    max_iterations: int = attrs.field(default=100, validator=counted(1, 100_000))

    def _iterate(self, rule: Rule, work: Work) -> Binding:
        relative = self.stop == "relative"
        tolerance = self.tolerance or (1e-4 if relative else 1e-2)
        return iterate(rule, work, cap=self.max_iterations, relative=relative, tolerance=tolerance)


class Isolation(Struct):
    every_channel: bool = False


@Entry
def isolate(isolation: Isolation, work: Work) -> None:
    """An outlier, or else every channel, loses its correlations and gets variance Rᵢᵢ / weight."""
    effective, noise, tied = work.effective, work.noise, work.tied
    for i in range(noise.rows):
        tied[i] = not (isolation.every_channel or work.outliers[i] > 0.0)
    for j in range(0, noise.cols, LANES):
        columns = load(tied, 0, j)
        for i in range(noise.rows):
            store(effective, i, j, tied[i] * columns * load(noise, i, j))
    for i in range(noise.rows):
        weight = work.weights[i] if tied[i] == 0.0 and work.weights[i] > 0.0 else 1.0
        effective[i, i] = noise[i, i] / weight
    effective.rows = effective.cols = noise.rows
