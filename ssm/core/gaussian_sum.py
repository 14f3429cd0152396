"""The family of noise models in which each source's error is drawn from a sum of Gaussians."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.binding.methods import call_user, covariance_from
from ssm.core.binding.sources import source_units
from ssm.core.gaussian import matrix_root
from ssm.core.noise import NoiseModel
from ssm.core.sensor import SensorModel
from ssm.core.spec.sensor import fault_sources
from ssm.core.support.checks import Array, as_number, finite
from ssm.core.support.publishing import top_level

TERM_LIMIT = 16


@top_level
class Terms(NamedTuple):
    """The L terms of a Gaussian sum. An array is (L,), or (k, L) for a prior on each of k sources.

    Means and deviations are in the source's own nominal deviations, and come on top of the nominal
    noise, so a sound source is the term with both 0. Shares sum to 1. A source stays on a term that
    is `lasting`, (L,); any other term replaces it for one reading only.
    """

    shares: ArrayLike
    means: ArrayLike
    stds: ArrayLike
    lasting: ArrayLike = True


@top_level
class GaussianSumNoise(NoiseModel, ABC):
    """Each of a sensor's fault sources adds an error from one of several Gaussians.

    Write `terms`; `MixtureUpdate` then runs the model compiled, and learns the shares.

    Attributes
    ----------
    lifetime : float
        The seconds after which a source draws its lasting term anew, on average. By default 0.
    threshold : float
        A term counts as a fault if its root mean square exceeds this. By default 3.
    forgetting : float or None
        Discounts the learned shares at each reading; those of lasting terms, at each lifetime.
        By default 0.999. None learns nothing.
    """

    if TYPE_CHECKING:  # As in DynamicsModel.

        @property
        def lifetime(self) -> float: ...
        @property
        def threshold(self) -> float: ...
        @property
        def forgetting(self) -> float | None: ...

    else:
        lifetime, threshold, forgetting = 0.0, 3.0, 0.999

    @abstractmethod
    def terms(self) -> Terms:
        """Return the terms, with the shares that learning starts from."""

    def sample(
        self, sensor: SensorModel, steps: int, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Draw the errors of `steps` readings, a second apart, and which of them are outliers."""
        covariance = covariance_from(sensor, "covariance")
        sources = fault_sources(sensor, len(covariance))
        table = tabulate(self, sources.shape[1])
        shape, each = (steps, sources.shape[1]), np.arange(sources.shape[1])

        def draw(shares: Array) -> NDArray[np.intp]:
            ends = shares.cumsum(axis=1)
            chosen: NDArray[np.intp] = (rng.random((*shape, 1)) * ends[:, -1:] > ends).sum(axis=2)
            return chosen

        terms, passing = draw(table.shares[:, : table.lasting]), draw(table.shares)
        stays = rng.exponential(table.lifetime, shape) > 1.0
        for step in range(1, steps):
            terms[step, stays[step]] = terms[step - 1, stays[step]]
        terms = np.where(passing >= table.lasting, passing, terms)
        sizes = rng.normal(table.means[each, terms], table.stds[each, terms])
        nominal = rng.standard_normal((steps, len(covariance))) @ matrix_root(covariance).T
        errors = nominal + sizes * source_units(covariance, sources) @ sources.T
        return errors, table.faulty[each, terms] @ (sources != 0).T


class TermTable(NamedTuple):
    """A model's terms, checked: a row for each source, and the `lasting` terms first."""

    shares: Array
    means: Array
    stds: Array
    faulty: NDArray[np.bool_]
    lasting: int
    lifetime: float
    forgetting: float


def tabulate(noise: GaussianSumNoise, sources: int) -> TermTable:
    name, terms = f"{type(noise).__name__}.terms", call_user(noise, "terms")
    if not isinstance(terms, tuple) or len(terms) not in (3, 4):
        raise ValueError(f"{name} must return Terms(shares, means, stds), not {terms!r}")
    arrays = [finite(part, f"the result of {name}") for part in Terms(*terms)]
    count = arrays[0].shape[-1] if arrays[0].ndim else 0
    shapes = ((), (count,), (1, count), (sources, count))
    if not 1 <= count <= TERM_LIMIT or arrays[3].ndim > 1 or {a.shape for a in arrays} - {*shapes}:
        raise ValueError(
            f"{name} gave the shapes {[array.shape for array in arrays]}; each must be (L,), or "
            f"({sources}, L) for the sensor's {sources} sources, with L from 1 to {TERM_LIMIT}"
        )
    lasting = np.broadcast_to(arrays[3] != 0, count)
    order = np.argsort(~lasting, kind="stable")
    shares, means, stds = (np.broadcast_to(a, (sources, count))[:, order] for a in arrays[:3])
    if shares.min() < 0 or np.abs(shares.sum(axis=1) - 1).max() > 1e-6:
        raise ValueError(f"{name} must give shares that are not negative and sum to 1: {arrays[0]}")
    if stds.min() < 0 or max(stds.max(), np.abs(means).max()) > 1e6:
        raise ValueError(f"{name} must give stds from 0 to 1e6, and means no larger")
    if not shares[:, : lasting.sum()].any(axis=1).all():
        raise ValueError(f"{name} must give every source a lasting term, such as the sound one")
    lifetime, threshold = (as_number(getattr(noise, key), key) for key in ("lifetime", "threshold"))
    forgetting = 0.0 if noise.forgetting is None else as_number(noise.forgetting, "forgetting")
    if lifetime < 0 or not 0 <= forgetting <= 1:
        raise ValueError(f"{type(noise).__name__} needs lifetime ≥ 0, and forgetting in (0, 1]")
    faulty = np.hypot(means, stds) > threshold
    return TermTable(shares, means, stds, faulty, int(lasting.sum()), lifetime, forgetting)
