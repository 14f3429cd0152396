"""Drawing runs of a scenario."""

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, overload

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.algebra.space import normalized, summed
from ssm.core.binding.methods import check_declarations, noise_of, returned, values_of, wanted
from ssm.core.binding.signature import NO_INPUTS, Inputs
from ssm.core.errors import ModelError
from ssm.core.gaussian import Gaussian, matrix_root
from ssm.core.modes import Switching, modes_of, new_chain, switching_hook, switching_of
from ssm.core.sensor import SensorModel
from ssm.core.spec.dynamics import (
    check_control,
    check_dynamics_methods,
    control_noise_owner,
    has_control_noise,
)
from ssm.core.spec.legacy import ready_for_control
from ssm.core.spec.parts import declared, declared_rotations
from ssm.core.spec.sensor import channel_count, fault_sources, reading_angles, reading_rotations
from ssm.core.support.checks import Array, check_count, frozen
from ssm.core.support.values import Value, contents, trusted
from ssm.core.track import Track
from ssm.filters import Filter
from ssm.study._diffusion import continuous_parts
from ssm.study._outliers import Outliers
from ssm.study._scenario import Scenario

Seed = int | np.random.Generator


@attrs.frozen(slots=False, kw_only=True, repr=False)
class Simulation(Value):
    """One run of a scenario. Its arrays are read-only, since several filters share them.

    Attributes
    ----------
    scenario : Scenario
    run : int
        Its number.
    prior : Gaussian
        To start a filter from.
    states : (T, n) ndarray
        The truth.
    readings : (T, m) ndarray
    outliers : (T, m) ndarray of bool
    modes : (T,) ndarray of int
        The mode of a `SwitchingDynamics` on the way to each reading. None for other dynamics.
    """

    scenario: Scenario
    run: int
    prior: Gaussian
    states: Array = attrs.field(eq=contents)
    readings: Array = attrs.field(eq=contents)
    outliers: NDArray[np.bool_] = attrs.field(eq=contents)
    modes: NDArray[np.int64] | None = attrs.field(default=None, eq=contents)

    @property
    def times(self) -> Array:
        """(T,): when the readings were taken."""
        return self.scenario.times

    def track(self, tracker: Filter, *, smooth: bool = False) -> Track:
        """Filter or smooth the readings from the prior, with all that the scenario says of them."""
        process, scenario = tracker.smooth if smooth else tracker.run, self.scenario
        when: dict[str, Any] = {"times": scenario.times, "start": scenario.start}
        return process(
            self.prior,
            self.readings,
            controls=scenario.controls,
            contexts=scenario.contexts,
            **when,
        )

    def __repr__(self) -> str:
        corrupted = f"{self.outliers.sum()} of {self.outliers.size} values corrupted"
        return f"<Simulation: run {self.run}, {len(self.states)} steps, {corrupted}>"


@overload
def simulate(scenario: Scenario, *, rng: Seed = 0, run: int = 0) -> Simulation: ...
@overload
def simulate(scenario: Scenario, *, rng: Seed = 0, run: Iterable[int]) -> list[Simulation]: ...
def simulate(scenario: Scenario, *, rng: Seed = 0, run: Any = 0) -> Any:
    """Draw one run of a scenario, or a list of them.

    Parameters
    ----------
    scenario : Scenario
    rng : int or numpy.random.Generator
        A seed, or a generator to draw one from.
    run : int, or several such as ``range(100)``
        Run i depends only on the seed and i, and is run i of `compare`. Its true states and its
        prior do not depend on the sensor or the noise. Several at once are faster.
    """
    check_scenario(scenario)
    several = isinstance(run, Iterable)
    seed, runs = as_seed(rng), list(run) if several else [run]
    for number in runs:
        check_count(number, "run", 0)
    drawn = _draw(scenario, seed, runs) if runs else []
    return drawn if several else drawn[0]


def oracle(simulation: Simulation, *, smooth: bool = False) -> Track:
    """Run the standard unscented filter, told the true models and which channels to leave out.

    It gains nothing from a corrupted channel, so a filter that does can beat it.
    """
    clean = np.where(simulation.outliers, np.nan, simulation.readings)
    track = attrs.evolve(simulation, readings=clean).track(
        simulation.scenario._standard, smooth=smooth
    )
    informed: Track = trusted(Track, **vars(track) | {"outliers": simulation.outliers * 1.0})
    return informed


def check_scenario(scenario: Any) -> None:
    if not isinstance(scenario, Scenario):
        raise TypeError(
            "scenario must be a Scenario(dynamics, sensor, initial, times=...), "
            f"not {type(scenario).__name__}"
        )


def as_seed(rng: Seed) -> int:
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    check_count(rng, "rng", 0, 2**128)
    return int(rng)


def _draw(scenario: Scenario, seed: int, runs: Sequence[int]) -> list[Simulation]:
    given, sensor, initial = scenario, scenario.sensor, scenario.initial
    if scenario.controls is not None:
        scenario = attrs.evolve(scenario, dynamics=ready_for_control(scenario.dynamics, sensor))
    steps, size = len(scenario.times), len(initial.mean)
    check_dynamics_methods(scenario.dynamics)
    check_declarations(sensor, "measure", "covariance")
    if scenario.controls is not None:
        check_control(scenario.dynamics, scenario.controls.shape[1], sensor)
    channels = channel_count(sensor, size)
    state_angles = declared(scenario.dynamics, "angles", size)
    angles, root = reading_angles(sensor, channels, state_angles), matrix_root(initial.cov)
    state_rotations = declared_rotations(scenario.dynamics, size)
    rotations = reading_rotations(sensor, channels, state_rotations)
    seeds = [np.random.SeedSequence(seed, spawn_key=[i]) for i in runs]
    rngs = list(map(np.random.default_rng, seeds))
    means = [
        summed(initial.mean, root @ rng.standard_normal(size), state_rotations) for rng in rngs
    ]
    shocks = np.array([rng.standard_normal((steps, size)) for rng in rngs])
    slips = None
    if scenario.controls is not None and has_control_noise(scenario.dynamics):
        slips = np.array([rng.standard_normal(scenario.controls.shape) for rng in rngs])
    modes = None
    if switching := switching_of(scenario.dynamics):
        draws = np.array([rng.random(1 + steps) for rng in rngs])
        modes = _switch(switching, scenario._intervals(), draws)
        modes.flags.writeable = False
    simulations: list[Simulation] = []
    paths = _move(scenario, shocks, slips, modes, state_angles, seeds)
    noises = [
        noise_of(sensor, "covariance", channels, 0.0, scenario._inputs(step))
        for step in range(steps if wanted(sensor, "covariance") else 0)
    ]
    readings = _measure(scenario, paths, channels)
    for run, rng, mean, states, exact in zip(runs, rngs, means, paths, readings, strict=True):
        errors, outliers = _errors(scenario, noises, exact.shape, rng)
        outliers.flags.writeable = False
        simulations.append(
            Simulation(
                scenario=given,
                run=int(run),
                prior=trusted(Gaussian, mean=frozen(mean), cov=initial.cov),
                states=frozen(states),
                readings=frozen(normalized(summed(exact, errors, rotations), angles)),
                outliers=outliers,
                modes=None if modes is None else modes[len(simulations)],
            )
        )
    return simulations


def _switch(switching: Switching, intervals: Array, draws: Array) -> NDArray[np.int64]:
    """Turn uniform draws, (B, 1 + T), into the mode on the way to each reading, (B, T)."""
    chain, hook = new_chain(switching), switching_hook(switching)
    modes = (draws * len(switching.modes)).astype(np.int64)
    for step, dt in enumerate(intervals.tolist()):
        chain.dt, chain.period = dt, chain.period or dt
        hook.run(chain)
        bounds = chain.transition.array.cumsum(axis=1)[modes[:, step], :-1]
        modes[:, step + 1] = (draws[:, step + 1, None] >= bounds).sum(axis=1)
    return modes[:, 1:]


def _move(
    scenario: Scenario,
    shocks: Array,
    slips: Array | None,
    modes: Any,
    angles: Sequence[int],
    seeds: list[np.random.SeedSequence],
) -> Array:
    """Turn unit normals, (B, T, n), into states. The runs in a mode share each call of it."""
    movers = [_Mover(mode, shocks.shape[2]) for mode in modes_of(scenario.dynamics)]
    rngs = np.full(len(seeds), None)
    if any(mover.diffusions for mover in movers):  # Their draws are not counted beforehand.
        rngs[:] = [np.random.default_rng(seed.spawn(1)[0]) for seed in seeds]
    paths, states = np.empty_like(shocks), np.tile(scenario.initial.mean, (len(shocks), 1))
    for step, dt in enumerate(scenario._intervals().tolist()):
        if dt:
            began = float(scenario.times[step - 1]) if step else scenario.start
            given = scenario._inputs(step)._replace(time=began, context=None)
            for mode in [0] if modes is None else np.unique(modes[:, step]):
                own = slice(None) if modes is None else modes[:, step] == mode
                slip = None if slips is None else slips[own, step]
                draws = shocks[own, step], slip, rngs[own]
                states[own] = movers[mode].move(states[own], *draws, dt, given)
        paths[:, step] = normalized(states, angles)
    return paths


class _Mover:
    def __init__(self, dynamics: Any, size: int) -> None:
        self._dynamics, self._size, self._slips = dynamics, size, has_control_noise(dynamics)
        self._varies = wanted(dynamics, "process_noise")
        self._rotations = declared_rotations(dynamics, size)
        self._roots: dict[float, Array] = {}
        self.diffusions = list(continuous_parts(dynamics, size))

    def move(
        self, states: Array, shocks: Array, slips: Any, rngs: Any, dt: float, given: Inputs
    ) -> Array:
        """Only `slips`, the unit normals of a noisy control, take a call for each run."""
        dynamics, size, roots, varies = self._dynamics, self._size, self._roots, self._varies
        if varies or dt not in roots:
            each = [given._replace(state=x) for x in states] if "state" in varies else [given]
            noises = (noise_of(dynamics, "process_noise", size, dt, own) for own in each)
            roots[dt] = np.array([matrix_root(noise) for noise in noises])
        # Not a matrix product, whose rounding depends on how many runs there are.
        noise = (shocks[:, None] * roots[dt]).sum(axis=2)
        if slips is None or not self._slips or given.control is None:
            true = [given] * len(states)
            moved = values_of(dynamics, "propagate", states, size, dt, given)
        else:
            true = [
                _slipped(dynamics, *pair, dt, given) for pair in zip(states, slips, strict=True)
            ]
            moved = np.vstack(
                [
                    values_of(dynamics, "propagate", state[None], size, dt, own).copy()
                    for state, own in zip(states, true, strict=True)
                ]
            )
        ends = summed(moved, noise, self._rotations)
        for part, run in itertools.product(self.diffusions, range(len(states))):
            start, root = states[run, part.block], roots[dt][run, part.block, part.block]
            if not part.is_gaussian(start, moved[run, part.block], root, dt, true[run]):
                ends[run, part.block] = part.draw(start, dt, true[run], rngs[run])
        return ends


def _slipped(dynamics: Any, state: Array, slip: Array, dt: float, given: Inputs) -> Inputs:
    """Return the true control: that which the filter is told, plus its noise."""
    owner, first, size = control_noise_owner(dynamics, len(state))
    own = given._replace(state=state[first : first + size])
    error = matrix_root(noise_of(owner, "control_noise", len(slip), dt, own)) @ slip
    return given._replace(control=error + np.asarray(given.control))


def _measure(scenario: Scenario, paths: Array, channels: int) -> Array:
    """Return the noiseless readings, (B, T, m)."""
    sensor = scenario.sensor
    if not wanted(sensor, "measure"):
        return np.array(
            [values_of(sensor, "measure", x, channels, 0.0, NO_INPUTS).copy() for x in paths]
        )
    by_step = [
        values_of(sensor, "measure", paths[:, step], channels, 0.0, scenario._inputs(step)).copy()
        for step in range(paths.shape[1])
    ]
    return np.stack(by_step, axis=1)


class _AtOneStep(SensorModel):
    """A sensor whose R varies, as a noise model must see it: with one R."""

    def __init__(self, sensor: SensorModel, noise: Array) -> None:
        self._sensor, self._noise = sensor, noise

    def measure(self, states: Array) -> Array:
        return self._sensor.measure(states)

    def covariance(self) -> Array:
        return self._noise

    def fault_sources(self) -> Array:
        return fault_sources(self._sensor, len(self._noise))


def _errors(
    scenario: Scenario, noises: list[Array], shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Array, NDArray[np.bool_]]:
    """Under `noises`, step t is that of a whole draw under its R. One seed keeps bursts whole."""
    if not noises:
        return _sample(scenario, scenario.sensor, shape, rng)
    errors, outliers = np.empty(shape), np.zeros(shape, bool)
    for step, noise in enumerate(noises):
        if scenario.noise is None:
            errors[step] = matrix_root(noise) @ rng.standard_normal(shape[1])
        else:
            drawn = _sample(scenario, _AtOneStep(scenario.sensor, noise), shape, copy.deepcopy(rng))
            errors[step], outliers[step] = drawn[0][step], drawn[1][step]
    return errors, outliers


def _sample(
    scenario: Scenario, sensor: SensorModel, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Array, NDArray[np.bool_]]:
    noise = Outliers(0.0, size=0.0) if scenario.noise is None else scenario.noise
    name, drawn = f"{type(noise).__name__}.sample", noise.sample(sensor, shape[0], rng)
    if not isinstance(drawn, tuple | list) or len(drawn) != 2:
        raise ModelError(f"{name} must return a pair: the errors, and which of them are outliers")
    outliers = returned(drawn[1], shape, name) != 0
    return returned(drawn[0], shape, name), outliers
