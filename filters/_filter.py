"""The five abstractions, composed."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs
from numpy.typing import ArrayLike

from ssm.core.dynamics import DynamicsModel
from ssm.core.gaussian import Gaussian
from ssm.core.integrator import GaussianIntegrator
from ssm.core.jit.ownership import needs_python
from ssm.core.measurement import Measurement
from ssm.core.sensor import SensorModel
from ssm.core.slow import SlowErrors
from ssm.core.sparse import SparseReadings
from ssm.core.spec.dynamics import size_is_open
from ssm.core.spec.parts import integrator_spec, require_methods
from ssm.core.support.checks import check_count, counted
from ssm.core.support.dates import Duration, Time, Times
from ssm.core.support.parallel import map_in_order, worker_count
from ssm.core.support.publishing import top_level
from ssm.core.support.values import Value
from ssm.core.track import Track
from ssm.core.update import RobustUpdate

from ._fusion.record import process_measurements
from ._integrators.rules import Unscented
from ._integrators.transforms import checked_rule
from ._run.batch import Extras, as_start, from_arrays, from_sparse
from ._run.dates import holds_measurements, timing_of
from ._run.engine import Pool
from ._run.many import Record, run_records
from ._run.run import Run, pieces
from ._run.spec import check_models, filter_spec, for_controls
from ._step.consider import as_slow_errors, slow_effects
from ._stream import Stream

Readings = ArrayLike | SparseReadings | Sequence[Measurement]


@top_level
@attrs.frozen(slots=False)
class Filter(Value):
    """A Gaussian filter and smoother. It holds no state, so threads and runs can share one.

    Parameters
    ----------
    dynamics : DynamicsModel
    sensor : SensorModel
        A `Measurement` may bring another.
    integrator : GaussianIntegrator
        By default `Unscented()`.
    update : RobustUpdate
    relinearize : int
        Fit the sensor again about the posterior, up to this many times a step. It helps when the
        prior is wide compared with the distance to the anchors.
    patience : int
        A lock-out is reported once half the channels have each missed their prediction by over 3σ,
        on the same side, this many times running.
    recover : bool
        On a lock-out, widen the covariance to cover the readings and forget what was learned.
    slow_errors : SlowErrors, or a list of them
        Errors of `sensor` that last. They change no mean, and every covariance allows for them.
    details : bool
        Also record each step's prediction, innovation covariance and gain, and in `smooth` the
        lag-one covariances. See `Track`.
    components : int
        Carry up to this many Gaussians from step to step, for each mode of the dynamics. They hold
        mirror images, and `MixtureUpdate`'s patterns of faults, until the readings settle them.
        `means` and `covs` are then the moments of their sum.

    Notes
    -----
    When the predicted position is over 30 times as uncertain as a sensor's array of anchors is
    large, as after a long silence, the update searches for the mode by Gauss-Newton until the
    target is found. With `relinearize` or `recover` it does so from half the array's radius, unless
    it has `components` to split the prediction into.
    """

    dynamics: DynamicsModel
    sensor: SensorModel
    integrator: GaussianIntegrator = attrs.field(factory=Unscented, kw_only=True)
    update: RobustUpdate = attrs.field(kw_only=True)
    relinearize: int = attrs.field(default=0, kw_only=True, validator=counted(0, 1000))
    patience: int = attrs.field(default=10, kw_only=True, validator=counted())
    recover: bool = attrs.field(default=False, kw_only=True)
    slow_errors: tuple[SlowErrors, ...] = attrs.field(
        default=(), kw_only=True, converter=as_slow_errors
    )
    details: bool = attrs.field(default=False, kw_only=True)
    components: int = attrs.field(default=1, kw_only=True, validator=counted(1, 1024))
    _pool: Pool = attrs.field(init=False, factory=Pool, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        require_methods(self.dynamics, "dynamics", "propagate", "process_noise")
        require_methods(self.integrator, "integrator", "moments")
        require_methods(self.update, "update", "correct")
        if size_is_open(self.dynamics):  # The other checks wait for a prior.
            check_models(self.dynamics, self.sensor)
            return
        spec = filter_spec(self, self.sensor)
        if self.slow_errors:
            slow_effects(self.slow_errors, spec.sensor.sources)
        if (integrator := integrator_spec(self.integrator)).has_kernel and integrator.has_rule:
            checked_rule(self.integrator, spec.dynamics.size, spec.sensor.channels)

    def run(
        self,
        prior: Gaussian,
        readings: Readings,
        *,
        times: Times | None = None,
        start: Time | None = None,
        controls: ArrayLike | None = None,
        contexts: ArrayLike | None = None,
        noises: ArrayLike | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Track:
        """Filter a record.

        Parameters
        ----------
        prior : Gaussian
        readings : (T, m) array_like, SparseReadings, or sequence of Measurement
            NaN marks a missing channel; a row of NaN is a forecast. Measurements bring their own
            times and controls, and are taken in time order. How those of one time are listed does
            not affect the estimate after them.
        times : (T,) array_like, optional
            Seconds, dates or durations, never decreasing. By default the index of a pandas table,
            if it holds those; or else steps of 1 s, from `start` if that is given. For dates, a
            model's `time` counts seconds from when the prior holds.
        start : float or date, optional
            When the prior holds. By default at the first reading.
        controls : (T, c) array_like, optional
            Row t acts on the way to reading t; or from it on, if the dynamics hold their control.
        contexts : (T, k) array_like, optional
            Row t is the `context` of reading t, for a sensor that declares one.
        noises : (T, m, m) or (T, m) array_like, optional
            An R for each reading, or its diagonal, in place of the sensor's.
        progress : callable, optional
            Called about ten times a second with the number of steps done since its last call, as
            tqdm's `update` expects. In `smooth`, every pass over the record counts.

        Raises
        ------
        FilterError
            If a step fails; `ModelError` if a component is to blame.
        """
        extras = Extras(controls, contexts, noises)
        return self._process(prior, readings, times, start, extras, progress, smooth=False)

    def run_in_pieces(
        self,
        prior: Gaussian,
        readings: ArrayLike | SparseReadings,
        *,
        steps: int = 10_000,
        times: Times | None = None,
        start: Time | None = None,
        controls: ArrayLike | None = None,
        contexts: ArrayLike | None = None,
        noises: ArrayLike | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Iterator[Track]:
        """Yield the track of `run`, so many `steps` at a time, working each piece out when asked.

        It is for records whose whole track would not fit in memory. It takes no Measurements.
        """
        check_count(steps, "steps")
        if holds_measurements(readings):
            raise TypeError(
                "readings holds Measurements, which run_in_pieces does not take; "
                "give them to a stream, one at a time"
            )
        _check_progress(progress)
        timing = timing_of(self.dynamics, readings, times, start)
        tracker = self if controls is None else for_controls(self)
        return pieces(tracker, prior, timing, Extras(controls, contexts, noises), steps, progress)

    def smooth(
        self,
        prior: Gaussian,
        readings: Readings,
        *,
        times: Times | None = None,
        start: Time | None = None,
        controls: ArrayLike | None = None,
        contexts: ArrayLike | None = None,
        noises: ArrayLike | None = None,
        progress: Callable[[int], object] | None = None,
    ) -> Track:
        """Estimate every step from the whole record. The arguments are those of `run`.

        Rauch-Tung-Striebel, after which an update with `hindsight` decides its outliers again:
        `MixtureUpdate`, and the iterated ones but for `GeneralVBKF`. Innovations, likelihoods and
        iteration counts remain those of the filter. Nothing is carried back over a recovery.
        """
        extras = Extras(controls, contexts, noises)
        return self._process(prior, readings, times, start, extras, progress, smooth=True)

    def stream(
        self,
        prior: Gaussian,
        *,
        start: Time | None = None,
        window: Duration = 0.0,
        lag: Duration = 0.0,
    ) -> Stream:
        """Start filtering one reading at a time.

        Parameters
        ----------
        prior, start
            As in `run`.
        window : float or timedelta
            How many seconds late a reading may be. The readings since are kept and replayed.
        lag : float or timedelta
            How many seconds back `Stream.smoothed` reaches.
        """
        return Stream(self, prior, start=start, window=window, lag=lag)

    def run_many(
        self,
        priors: Gaussian | Sequence[Gaussian],
        readings: Any,
        *,
        times: Times | None = None,
        start: Time | None = None,
        controls: Any = None,
        contexts: Any = None,
        noises: Any = None,
        workers: int | None = None,
        executor: Any = None,
    ) -> list[Track]:
        """Filter B independent records in parallel. The results equal those of `run`.

        Parameters
        ----------
        priors : Gaussian, or one for each record
        readings : (B, T, m) array_like, or B records of any kind that `run` takes
        times, start
            As in `run`, for all records.
        controls, contexts, noises : optional
            As in `run`, one for each record.
        workers : int, optional
            Threads. By default all cores, or one if a part runs in Python.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Runs the records instead.
        """
        count = len(readings)
        priors = [priors] * count if isinstance(priors, Gaussian) else priors
        extras = Extras(*([None] * count if x is None else x for x in (controls, contexts, noises)))
        for name, values in (("priors", priors), *extras._asdict().items()):
            if len(values) != count:
                raise ValueError(
                    f"{name} has length {len(values)}, but readings has {count} records"
                )
        if workers is None and executor is None and needs_python(self):
            workers = 1
        workers = worker_count(workers, executor)
        records = list(map(Record, range(count), priors, readings, map(Extras, *extras)))
        steps = max((len(record) for record in readings), default=1) or 1
        size = max(1, min(count // (4 * workers), 2500 // steps))
        chunks = (records[first : first + size] for first in range(0, count, size))
        task = functools.partial(run_records, self, times, start)
        return [track for done in map_in_order(task, chunks, workers, executor) for track in done]

    def _process(
        self,
        prior: Gaussian,
        readings: Any,
        times: Any,
        start: Any,
        extras: Extras,
        progress: Any,
        *,
        smooth: bool,
    ) -> Track:
        timing = timing_of(self.dynamics, readings, times, start)
        readings, times, start = timing.readings, timing.times, as_start(timing.start)
        _check_progress(progress)
        sparse = isinstance(readings, SparseReadings)
        signature, engine = self._pool.take(
            self, prior, readings.values.shape[1] if sparse else None
        )
        spec = engine.spec
        listed = holds_measurements(readings)
        driven = listed or extras.controls is not None
        if driven and not (spec.dynamics.takes_control or spec.sensor.sees_control):
            adapted: Filter = self._for_record(readings)
            if adapted is not self:
                track = adapted._process(
                    prior, readings, times, start, extras, progress, smooth=smooth
                )
                return timing.shown(track)
        if listed:
            if times is not None or extras.controls is not None:
                raise ValueError(
                    "times and controls must be left out: Measurements carry their own"
                )
            if extras.contexts is not None or extras.noises is not None:
                raise ValueError(
                    "contexts and noises must be left out: Measurements carry their own"
                )
            track = process_measurements(self, engine, prior, readings, start, progress, smooth)
        else:
            batch = (from_sparse if sparse else from_arrays)(
                self, spec, readings, times, start, extras
            )
            run = Run(prior, start, [(engine, batch)], progress)
            track = (run.smooth() if smooth else run.filter()).track()
            if engine.counts_steps:
                engine.check_steps(batch.controls)
        self._pool.give_back(signature, engine)
        return timing.shown(track)

    def _for_record(self, readings: Any) -> Any:
        if not holds_measurements(readings):
            return for_controls(self)
        items = [item for item in readings if isinstance(item, Measurement)]
        if all(item.control is None for item in items):
            return self
        return for_controls(self, *{type(item.sensor): item.sensor for item in items}.values())


def _check_progress(progress: object) -> None:
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function of a number of steps, not {progress!r}")
