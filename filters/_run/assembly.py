"""Wiring a filter to one sensor: all memory allocated, all parts turned into hooks."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ssm.core.algebra.space import Space, new_space
from ssm.core.binding.methods import Evaluation, bind, new_evaluation
from ssm.core.modes import modes_of
from ssm.core.native import Hook, Indices, Matrix, deferred_hook, python_hook
from ssm.core.spec.dynamics import ModeSpec
from ssm.core.spec.sensor import anchors_of, check_follows_anchors, with_anchors
from ssm.core.support.checks import Array
from ssm.core.support.keywords import keyword

from .._gaussian.context import UpdateContext
from .._gaussian.decisions import LEARNED_LIMIT, new_update_step
from .._gaussian.kalman import (
    Definiteness,
    Recentring,
    check_and_correct,
    check_exact,
    condition,
    correct_and_recentre,
    new_gain,
)
from .._gaussian.observation import new_projection
from .._gaussian.observe import (
    Observer,
    Reading,
    Varying,
    keep_rotations_whole,
    new_reading,
    new_screening,
    observe,
    renew_noise,
)
from .._gaussian.predict import Forecast, Motion, new_estimate, predict
from .._gaussian.transform import Transform
from .._integrators.audit import Audit, attach_audit
from .._integrators.control_noise import NoisyControl
from .._integrators.transforms import new_transform, rebind
from .._low_rank.ranks import may_be_indefinite
from .._low_rank.setup import on_whole_matrices, with_low_rank
from .._own_update.plain import PythonUpdate
from .._smooth.forward import KernelRecorder, new_kernel_recorder
from .._smooth.hindsight import hindsight_by_weights, replaying, revisiting_pass
from .._step.consider import (
    NO_CONSIDER,
    Sensitivity,
    carry_slow_errors,
    new_sensitivity,
    slow_effects,
)
from .._step.details import new_details, note_and_correct, write_details
from .._step.lockout import Inflation, LockoutMonitor, inflate
from .._step.relinearize import (
    HOPELESS,
    WIDE,
    Descent,
    Extent,
    Search,
    find_mode,
    locate,
    new_refit,
    relinearize,
    search_if_lost,
)
from .._step.single import Pipeline, Recovery
from .._updates.base import BoundUpdate
from .._updates.iteration import LATENT_COST
from .results import RowLayout
from .spec import FilterSettings, FilterSpec, filter_spec


class Assembly:
    """The `pipeline` that the loop runs, and the `layout` of the rows that it writes.

    Each mode has one of the `motions`, and a hook among `predicts` and `carries`. The pipeline's
    are the first mode's.
    """

    def __init__(self, tracker: FilterSettings, sensor: Any, spec: FilterSpec, width: int) -> None:
        size, channels = spec.dynamics.size, spec.sensor.channels
        states = new_space(size, spec.dynamics.angles, spec.dynamics.rotations)
        self._passes = tracker.relinearize
        # Splitting finds every image of a wide prior, where the search finds one.
        self._searches = (tracker.recover or tracker.relinearize) and tracker.components == 1
        self.context = _new_context(tracker, sensor, spec, states, width)
        self.forecast = Forecast(belief=new_estimate(size), prediction=new_estimate(size))
        self.watch = LockoutMonitor(
            patience=tracker.patience, streaks=Indices(1, channels), last_seen=Indices(1, channels)
        )
        self.spec, self._sensor, self._moves_anchors = spec, sensor, False
        self.extent = None
        if anchors := anchors_of(sensor):
            extent = Extent(position=Indices(1, 3), middle=Matrix(1, 3))
            self.extent = locate(extent, anchors.points, anchors.position)
        if cost := _latent_cost(tracker, spec):
            self.context = with_low_rank(self.context, cost)
        self._bind_update(tracker.update, tracker.details or bool(tracker.slow_errors))
        self.pipeline = self._new_pipeline(tracker, sensor, spec, states)
        faults = self.python.fault_columns if self.python else self.update.fault_columns
        self.context.step.decisions.faults.fill(np.zeros(faults))
        learned = LEARNED_LIMIT if self.python else len(self.update.learned)
        self.layout = RowLayout(
            spec.dynamics.names,
            spec.dynamics.angles,
            spec.dynamics.rotations,
            width,
            faults,
            learned,
            tracker.details,
            len(self.motions) if spec.dynamics.switching else 0,
        )
        shown = spec.sensor.sources.shape[1] if self.update.fault_columns else 0
        self.layout.show(shown, dict.fromkeys(self.update.learned, math.nan))
        if tracker.details:
            pipeline = self.pipeline
            details = new_details(pipeline.correct, pipeline.observer, pipeline.step)
            details.start = self.layout.first_detail
            pipeline.correct = Hook.to(note_and_correct, details)
            pipeline.write_details = Hook.to(write_details, details)
        if self.python:
            self.python.attach(self.pipeline, self.layout.show)
        self.keeps_notes = bool(self.python or self._audits or any(self._noisy))
        """Whether a run leaves anything for `start_afresh` to clear."""
        self._passes_found: tuple[Hook, Hook] | None = None

    def _bind_update(self, update: Any, needs_gain: bool) -> None:
        spec, self.update = self.spec.update, BoundUpdate(Hook.nothing())
        if spec.inherits_kernel:
            self.update = update._hook(self.context)
        self.python: PythonUpdate | None = None
        if spec.has_kernel:
            return
        self.python = PythonUpdate(update, spec, self.context, self.update, needs_gain)
        correct = self.python.hook
        if spec.compiled:
            from .._own_update.compiled import CompiledUpdate

            self._compiled = CompiledUpdate(self.python)
            correct = self._compiled.hook
        self.update = self.update._replace(correct=correct, hindsight=None, retune=None)

    def start_afresh(self) -> None:
        if self.python:
            self.python.start_afresh()
        for audit in self._audits:
            audit.widest.vector.fill(0.0)

    def _new_pipeline(
        self, tracker: FilterSettings, sensor: Any, spec: FilterSpec, states: Space
    ) -> Pipeline:
        context, sensing = self.context, self.context.projection.sensing
        self._noisy: list[NoisyControl | None] = []
        self._audits: list[Audit] = []
        self.motions = [
            self._new_motion(mode, tracker.integrator, states, sensing.evaluation)
            for mode in spec.dynamics.modes
        ]
        self.predicts = [Hook.to(predict, motion) for motion in self.motions]
        for transform in (sensing, *(motion.moving for motion in self.motions)):
            self._audit(tracker.integrator, transform)
        reading = new_reading(spec.sensor.covariance, context.width, sensing.evaluation.context)
        self._varying = self._new_varying(tracker, sensor, reading) if spec.sensor.varies else None
        grouped = sensing.outputs.rotates
        observer = Observer(
            prediction=self.forecast.prediction,
            reading=reading,
            renew_noise=Hook.to(renew_noise, self._varying) if self._varying else Hook.nothing(),
            group_channels=Hook.to(keep_rotations_whole) if grouped else Hook.nothing(),
            robust=spec.update.robust,
            common_offset=spec.sensor.common_offset,
            projection=context.projection,
            screening=new_screening(context.width),
        )
        inflation = Inflation(sensing=sensing, stretch=Matrix(1, context.size))
        slow = self._new_sensitivities(tracker, sensor, spec)
        self.carries = [Hook.to(carry_slow_errors, each) for each in slow]
        return Pipeline(
            slow=self.carries[0] if slow else Hook.nothing(),
            consider=slow[0].consider if slow else NO_CONSIDER,
            predict=self.predicts[0],
            motion=self.motions[0],
            forecast=self.forecast,
            anchors=_anchors(sensor, sensing.function),
            observe=Hook.to(observe, observer),
            observer=observer,
            correct=self._wrapped(self.update.correct),
            step=context.step,
            watch=self.watch,
            write_details=Hook.nothing(),
            recovery=Recovery(
                inflate=Hook.to(inflate, inflation) if tracker.recover else Hook.nothing(),
                inflation=inflation,
                first_memory=Matrix(*context.step.memory.next.array.shape).fill(self.update.memory),
            ),
        )

    def _audit(self, integrator: Any, transform: Transform) -> None:
        if audit := attach_audit(integrator, transform):
            self._audits.append(audit)

    def _new_motion(
        self, mode: ModeSpec, integrator: Any, states: Space, like: Evaluation
    ) -> Motion:
        dynamics, size, noisy = mode.model, self.context.size, None
        if mode.has_control_noise:
            noisy = NoisyControl(integrator, dynamics, states, like, self._audit)
            moving = noisy.moving
        else:
            moving = new_transform(integrator, dynamics, "propagate", states, states, like=like)
        self._noisy.append(noisy)
        noise = new_evaluation(size, size, size, like)
        noise.dt = math.nan
        return Motion(
            moving=moving,
            process_noise=bind(dynamics, "process_noise", noise),
            noise=noise,
            varies=mode.noise_varies,
            weighted=Matrix(*moving.spread.array.shape),
        )

    def _new_varying(self, tracker: FilterSettings, sensor: Any, reading: Reading) -> Varying:
        channels = len(self.context.covariance)
        like = self.context.projection.sensing.evaluation
        evaluation = new_evaluation(channels, channels, channels, like)
        retune = python_hook(lambda: self.retune(reading.nominal.array.copy()))
        borrows = self.python and not self.spec.update.compiled
        return Varying(
            covariance=bind(sensor, "covariance", evaluation),
            evaluation=evaluation,
            prediction=self.forecast.prediction,
            inverted=self.spec.update.inverts_noise or bool(tracker.slow_errors),
            root=Matrix(channels, channels),
            retune=retune if self.update.retune or borrows else Hook.nothing(),
        )

    def retune(self, covariance: Array) -> None:
        """Tell the update of another nominal R."""
        if self.update.retune:
            self.update.retune(covariance)
        if self.python:
            self.python.retune(covariance)

    def _new_sensitivities(
        self, tracker: FilterSettings, sensor: Any, spec: FilterSpec
    ) -> list[Sensitivity]:
        """The errors are those of the filter's own sensor. Other readings only wear them down."""
        if not tracker.slow_errors:
            return []
        own = sensor is tracker.sensor
        sources = (
            spec.sensor.sources
            if own
            else filter_spec(tracker, tracker.sensor, self.context.size).sensor.sources
        )
        effects, rates, grows = slow_effects(tracker.slow_errors, sources)
        if not len(rates):
            return []
        effects = effects if own else np.zeros((spec.sensor.channels + 1, len(rates)))
        usual, width = np.diagonal(spec.sensor.covariance), self.context.width
        every = [
            new_sensitivity(motion.moving, self.forecast, effects, rates, grows, usual, width)
            for motion in self.motions
        ]
        for sensitivity in every[1:]:
            sensitivity.consider = every[0].consider
        return every

    def forget_process_noise(self) -> None:
        """The Q that each motion holds may be out of date."""
        for motion in self.motions:
            motion.noise.dt = math.nan

    def rebind(self, sensor: Any, dynamics: Any) -> None:
        sensing = self.context.projection.sensing
        rebind(sensing, sensor, "measure")
        if self._varying:
            self._varying.covariance = bind(sensor, "covariance", self._varying.evaluation)
        self._sensor, self._moves_anchors = sensor, False
        if self.extent and (anchors := anchors_of(sensor)):
            locate(self.extent, anchors.points, anchors.position)
            self.pipeline.anchors = _anchors(sensor, sensing.function)
        modes = () if dynamics is None else modes_of(dynamics)
        for mode, motion, noisy in zip(modes, self.motions, self._noisy, strict=False):
            rebind(motion.moving, mode, "propagate")
            motion.process_noise = bind(mode, "process_noise", motion.noise)
            if noisy:
                noisy.rebind()

    def follow_anchors(self, moving: bool) -> None:
        """Have a user's sensor read the anchors that the table brings. A kernel does anyway."""
        sensor, sensing = self._sensor, self.context.projection.sensing
        if moving == self._moves_anchors or _kernel_anchors(sensing.function):
            return
        if moving:
            check_follows_anchors(sensor, self.context.size, self.spec.sensor.channels)
            sensor = with_anchors(sensor, self.pipeline.anchors.array.T)
        rebind(sensing, sensor, "measure", plain=moving)
        self._moves_anchors = moving

    def _wrapped(self, correct: Hook) -> Hook:
        if may_be_indefinite(self.context.projection.sensing):
            width = self.context.width
            check = Definiteness(correct=correct, square=Matrix(width, width))
            correct = Hook.to(check_and_correct, check)
        return self.recentred(self._refitted(correct))

    def recentred(self, correct: Hook) -> Hook:
        if not self.context.projection.sensing.inputs.rotates:
            return correct
        recentring = Recentring(correct=correct, shift=Matrix(1, self.context.size))
        return Hook.to(correct_and_recentre, recentring)

    def _refitted(self, correct: Hook) -> Hook:
        """Wrap an update in the further linearisations asked for, and in the search."""
        context, passes = self.context, self._passes
        if not (passes or self.extent):
            return correct
        refit = new_refit(correct, passes, self.forecast.prediction.cov, context)
        usual = Hook.to(relinearize, refit) if passes else correct
        if not self.extent:
            return usual
        shared: dict[str, Any] = {"extent": self.extent, "refit": refit, "watch": self.watch}
        home, best = Matrix(1, context.size), Matrix(1, context.size)
        descent = Descent(condition=context.condition, home=home, best=best, **shared)
        wide = WIDE if self._searches else HOPELESS
        search = Search(usual=usual, lost=deferred_hook(find_mode, descent), wide=wide, **shared)
        return Hook.to(search_if_lost, search)

    @cached_property
    def recorder(self) -> KernelRecorder:
        recorder = new_kernel_recorder(self.pipeline)
        recorder.redo = on_whole_matrices(recorder.redo, self.context)
        return recorder

    @property
    def has_decided(self) -> bool:
        """False if the update would only now show what it can do, since it was never called."""
        return not self.python or bool(self.spec.update.hindsight) or self.python.was_called

    def hindsight(self) -> tuple[Hook, Hook] | None:
        """Return the update's hooks that revisit and replay; None if its decisions stand."""
        said, own = self.spec.update.hindsight, self.update.hindsight
        if self.python and (delegate := self.python.delegate) and said is not False:
            said, own = said or keyword(delegate[0], "hindsight"), delegate[1].hindsight
        elif self.python and said:
            said = self.python.check_keeps_to_weights()
        if not said and self.has_decided:
            return None
        if own:
            return own()
        return hindsight_by_weights(self.pipeline, self.update.correct, self.context)

    def hindsight_passes(self) -> tuple[Hook, Hook] | None:
        """Return the pass that decides again, and the hook that replays those decisions."""
        if self.python or not self._passes_found:  # That of a built-in update never changes.
            hooks = self.hindsight()
            self._passes_found = hooks and (
                revisiting_pass(self.pipeline, hooks[0]),
                replaying(self.pipeline, self._wrapped(hooks[1])),
            )
        return self._passes_found


def _latent_cost(tracker: FilterSettings, spec: FilterSpec) -> float | None:
    """Details, slow errors, several Gaussians and an update in Python all read whole matrices."""
    several = tracker.components > 1 or spec.dynamics.switching
    if several or tracker.details or tracker.slow_errors:
        return None
    if spec.update.compiled:
        return LATENT_COST
    return tracker.update._latent_cost if spec.update.has_kernel else None


def _kernel_anchors(measure: Hook) -> Matrix | None:
    """Only the kernel of a built-in sensor with anchors has a `geometry`."""
    geometry = getattr(measure.settings, "geometry", None)
    return getattr(geometry, "anchors", None)


def _anchors(sensor: Any, measure: Hook) -> Matrix:
    """Return the matrix, with a row for each axis, into which a table writes moving anchors."""
    if own := _kernel_anchors(measure):
        return own
    anchors = anchors_of(sensor)
    return Matrix.of(anchors.points.T) if anchors else Matrix()


def _new_context(
    tracker: FilterSettings, sensor: Any, spec: FilterSpec, states: Space, width: int
) -> UpdateContext:
    size, gain = spec.dynamics.size, new_gain(spec.dynamics.size, width)
    gain.check_exact = deferred_hook(check_exact, gain)
    readings = new_space(spec.sensor.channels, spec.sensor.angles, spec.sensor.rotations)
    sensing = new_transform(tracker.integrator, sensor, "measure", states, readings)
    step = new_update_step(states, width, spec.sensor.sources.shape[1] + len(spec.sensor.strays))
    step.observation.space.group = readings.group
    return UpdateContext(
        covariance=spec.sensor.covariance,
        noise_parts=spec.sensor.noise_parts,
        sources=spec.sensor.sources,
        strays=spec.sensor.strays,
        size=size,
        width=width,
        step=step,
        projection=new_projection(sensing, width),
        condition=Hook.to(condition, gain),
        gain=gain,
    )
