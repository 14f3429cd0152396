"""A sensor's unknown constants, estimated jointly with the path from a whole record."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.gaussian import Gaussian
from ssm.core.sensor import SensorModel
from ssm.core.slow import SlowErrors
from ssm.core.sparse import SparseReadings, as_sparse
from ssm.core.spec.sensor import nominal_covariance
from ssm.core.support.checks import Array, as_matrix, as_number, as_vector
from ssm.core.support.dates import seconds_of
from ssm.core.support.values import Value, contents
from ssm.core.track import Track
from ssm.sensors import residuals
from ssm.study._constants.adjustment import Adjustment
from ssm.study._constants.keyframes import Index, keyframes
from ssm.study._constants.prior import Constant


@attrs.frozen(slots=False, kw_only=True)
class Constants(Value):
    """What `estimate_constants` found.

    Attributes
    ----------
    values : dict of str to float or ndarray
        The estimates, as keywords for `build`.
    cov : ndarray
        Of all their entries together, in order.
    chances : dict of str to float
        The probability that each differs from its prior mean at all.
    slow_variance : float
        Of a fault source's error that remains, and lasts for seconds.
    misfit : float
        The negative log-likelihood of a second of readings, on average. Of two solutions for the
        same readings, such as mirror images, the likelier has the less.
    """

    values: dict[str, Any] = attrs.field(eq=contents)
    cov: Array = attrs.field(eq=contents, repr=False)
    chances: dict[str, float] = attrs.field(eq=contents)
    slow_variance: float
    misfit: float
    _effects: Array = attrs.field(eq=contents, repr=False)

    @property
    def stds(self) -> dict[str, Any]:
        """The posterior standard deviations, in the shape of `values`."""
        return _named(self.values, np.sqrt(np.diagonal(self.cov).clip(0)))

    @property
    def doubt(self) -> SlowErrors:
        """What is still unknown of them, for the `slow_errors` of a filter that uses `values`."""
        sizes, axes = np.linalg.eigh(self.cov)
        root = self._effects @ axes * np.sqrt(sizes.clip(0))
        return SlowErrors(root @ root.T)

    def indices(self, name: str) -> NDArray[np.intp]:
        """Return the rows of `cov` that belong to one constant."""
        return np.atleast_1d(_named(self.values, np.arange(len(self.cov)))[name])

    def given(self, name: str, belief: Gaussian) -> Self:
        """Return them with one constant's distribution replaced, as other records have found it.

        The rest follow, by their regression on it.
        """
        own, mean = self.indices(name), np.hstack(list(self.values.values()))
        if belief.mean.shape != own.shape:
            raise ValueError(f"belief has {len(belief.mean)} entries, but {name} has {len(own)}")
        block = self.cov[np.ix_(own, own)]
        gain = self.cov[:, own] @ np.linalg.pinv(block, 1e-12, hermitian=True)
        gain[own] = np.eye(len(own))
        mean = mean + gain @ (belief.mean - mean[own])
        mean[own], cov = belief.mean, self.cov + gain @ (belief.cov - block) @ gain.T
        return attrs.evolve(self, values=_named(self.values, mean), cov=(cov + cov.T) / 2)


def _named(like: Mapping[str, Any], vector: NDArray[Any]) -> dict[str, Any]:
    parts = np.split(vector, np.cumsum([np.size(each) for each in like.values()])[:-1])
    return {
        name: part if len(part) > 1 else part.item() for name, part in zip(like, parts, strict=True)
    }


def estimate_constants(
    build: Callable[..., SensorModel],
    constants: Mapping[str, Constant],
    readings: ArrayLike | SparseReadings,
    path: Track | ArrayLike,
    *,
    reach: float,
    times: ArrayLike | None = None,
) -> Constants:
    """Estimate a sensor's constants together with the path, with no ground truth.

    Parameters
    ----------
    build : callable
        Takes a value for each of `constants` as a keyword, and returns the sensor.
    constants : mapping of str to Constant
    readings : (T, m) array_like or SparseReadings
    path : Track, or (T, n) array_like
        A rough state for each reading, such as a filter gives with the constants at their means.
    reach : float
        How far the state must move, in its own units, for the sensor's slow errors to be new ones.
        Readings closer than this share their errors, so a rest or a second lap adds little.
    times : (T,) array_like, optional
        In seconds, if `path` is an array. By default they are 1 s apart.

    Notes
    -----
    Each second of readings gets a state of its own, so a constant is found only from what no
    state could explain: there must be more channels than components that the sensor reads.
    Otherwise it keeps its prior. Delays and wild readings are allowed for.
    """
    if not isinstance(constants, Mapping) or {type(each) for each in constants.values()} != {
        Constant
    }:
        raise TypeError(
            'constants must map names to Constants, like {"gain": Constant(0.1, mean=1)}'
        )
    if not 0 < as_number(reach, "reach") < np.inf:
        raise ValueError(f"reach must be a positive distance, not {reach}")
    means = {name: prior.mean for name, prior in constants.items()}
    centre = np.concatenate(list(means.values()))

    def sensor_at(theta: Array) -> SensorModel:
        return build(**_named(means, centre + theta))

    sensor = sensor_at(0 * centre)
    variances = np.diagonal(nominal_covariance(sensor))
    readings = as_sparse(readings, len(variances))
    states, seconds = _states_of(path, times)
    if not len(readings) == len(states) == len(seconds):
        raise ValueError(
            f"readings has {len(readings)} rows, path {len(states)} and times {len(seconds)}; "
            "give a state and a time for each reading"
        )
    if not np.isfinite(readings.values).any():
        raise ValueError("readings is empty; constants can only be found from some")
    reads = _components_read(sensor, readings, states, reach)
    frames = keyframes(sensor, variances, readings, seconds, states, reads)
    found = Adjustment(sensor_at, list(constants.values()), frames, reads, reach).solve()
    return Constants(
        values=_named(means, centre + found.posterior.mean),
        cov=found.posterior.cov,
        chances=dict(zip(constants, found.posterior.chances.tolist(), strict=True)),
        slow_variance=found.slow,
        misfit=found.misfit,
        effects=found.effects,
    )


def _states_of(path: Track | ArrayLike, times: ArrayLike | None) -> tuple[Array, Array]:
    if not isinstance(path, Track):
        states = as_matrix(path, "path")
        seconds = (
            np.arange(len(states), dtype=float) if times is None else as_vector(times, "times")
        )
        if (np.diff(seconds) < 0).any():
            raise ValueError("times must never decrease")
        return states, seconds
    states = path.means.copy()
    states[:, path.angles] = np.unwrap(states[:, path.angles], axis=0)
    return states, seconds_of(path.times)


def _components_read(sensor: Any, readings: SparseReadings, states: Array, reach: float) -> Index:
    rows = np.flatnonzero(np.isfinite(readings.values).any(axis=1))
    rows, size = rows[:: len(rows) // 8 + 1], states.shape[1]
    nudged = states[rows] + 0.1 * reach * np.eye(size + 1, size)[:, None]
    gaps = residuals(sensor, readings[np.tile(rows, size + 1)], nudged.reshape(-1, size))
    gaps = np.nan_to_num(gaps).reshape(size + 1, -1)
    if not len(reads := np.flatnonzero((gaps[:-1] != gaps[-1]).any(axis=1))):
        raise ValueError("build gave a sensor that reads no component of the path's states")
    return reads
