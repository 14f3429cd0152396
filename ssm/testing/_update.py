"""The contract of an update."""

import pickle
from typing import Any

import numpy as np
from hypothesis import strategies as st

from ssm.core.gaussian import Gaussian, matrix_root
from ssm.core.spec.parts import require_methods
from ssm.core.support.checks import Array, as_covariance, check_count
from ssm.core.support.values import contents
from ssm.core.track import Track
from ssm.core.update import Correction, Innovation, RobustUpdate
from ssm.filters import Filter
from ssm.models import RandomWalk
from ssm.sensors import LinearSensor
from ssm.testing._contract import as_failures, for_all, label, require, require_close
from ssm.testing._honesty import check_honesty
from ssm.testing._strategies import covariances, gaussians, generators, readings


class _Watched(RobustUpdate):
    """Passes each step on to an update, and looks at what it did."""

    def __init__(self, update: RobustUpdate) -> None:
        self.update = update

    def correct(self, innovation: Innovation) -> Correction:
        name, before = label(self.update, "correct"), _snapshot(innovation)
        result = self.update.correct(innovation)
        require(_snapshot(innovation) == before, f"{name} changes its arguments; work on a copy")
        if isinstance(result, Correction):
            slack = 1e-9 * innovation.prior.cov.max() * np.eye(len(result.posterior.cov))
            as_covariance(result.posterior.cov + slack, f"the posterior covariance of {name}")
            try:
                pickle.dumps(result.memory)
            except Exception as error:
                message = f"{name} keeps a memory that cannot be pickled, so no stream could be"
                raise AssertionError(f"{message} saved: {error}") from error
        return result


def _snapshot(innovation: Innovation) -> Any:
    arrays = {key: item for key, item in vars(innovation).items() if isinstance(item, np.ndarray)}
    return contents(arrays | vars(innovation.prior))


def check_update(
    update: RobustUpdate,
    channels: int | None = None,
    *,
    examples: int = 25,
    correlated: bool = False,
) -> None:
    """Check an update, and raise an AssertionError that says what is wrong.

    It filters linear problems with correlated noise, outliers, gaps and singular priors. It must
    return valid results, leave its `Innovation` alone, and keep what it learns in a memory that
    pickles. A reading that equals the prediction must narrow the estimate, and hardly move it.
    On clean readings it must move as the Kalman filter does, or else be less sure.

    Parameters
    ----------
    update : RobustUpdate
    channels : int, optional
        The size of the sensor. By default 1 to 4 are tried.
    examples : int
    correlated : bool
        It must heed the correlations in R. Some updates, such as `SOR`, are meant not to.
    """
    require_methods(update, "update", "correct")
    name = label(update, "correct")
    if channels is not None:
        check_count(channels, "channels")

    def test(prior: Gaussian, record: tuple[Array, Array], rng: np.random.Generator) -> None:
        (noise, errors), size = record, len(prior.mean)
        sensor = LinearSensor(rng.normal(size=(len(noise), size)), noise)
        values = sensor.matrix @ prior.mean + np.nan_to_num(errors) @ matrix_root(noise).T
        values[np.isnan(errors)] = np.nan

        def run(update: RobustUpdate, prior: Gaussian, values: Array) -> Track:
            return Filter(RandomWalk(size, 0.1), sensor, update=update).run(prior, values)

        track = run(update, prior, values)
        require(
            run(update, prior, values) == track,
            f"{name} gave two answers for the same record; it must not draw random numbers, "
            "and what it learns belongs in Correction.memory",
        )
        require_close(
            run(_Watched(update), prior, values).means,
            track.means,
            1e-6 * (1 + np.abs(track.means)),
            f"{name} gives another result when another update calls it",
        )
        wide = Gaussian(prior.mean, prior.cov + np.eye(size))
        step = run(update, wide, (sensor.matrix @ prior.mean)[None])[0]
        require_close(
            step.mean,
            prior.mean,
            0.5 * wide.std,
            f"{name} moves far on a reading that equals the prediction; the residual is y − E h(x)",
        )
        gained = np.linalg.eigvalsh(wide.cov - step.cov)
        require(
            gained[-1] > 1e-12,
            f"{name} learns nothing from a reading that equals the prediction; "
            "return the posterior, such as innovation.condition(), and not the prior",
        )

    def records(count: int) -> st.SearchStrategy[tuple[Array, Array]]:
        noise = covariances(count, condition=100, singular=False)
        return st.tuples(noise, readings(count, steps=4))

    counts = st.just(channels) if channels else st.integers(1, 4)
    priors = st.integers(1, 3).flatmap(gaussians)
    for_all(examples, test, prior=priors, record=counts.flatmap(records), rng=generators())
    with as_failures():
        for count in [channels] if channels else [1, 3]:
            check_honesty(update, count, correlated)
