"""From a prediction and a reading to a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Literal, Protocol

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.gaussian import Gaussian
from ssm.core.support import fields
from ssm.core.support.checks import Array, as_array, as_covariance
from ssm.core.support.keywords import check_flags, declare
from ssm.core.support.publishing import top_level


@top_level
@attrs.frozen(slots=False, field_transformer=fields.named)
class Correction:
    """What an update decided. Arrays have one entry for each channel of its `Innovation`.

    Parameters
    ----------
    posterior : Gaussian
    outliers : (m,) array_like, optional
        The belief, from 0 to 1, that each channel is an outlier. By default 0.
    weights : (m,) array_like, optional
        The share of its nominal precision that each channel kept. By default 1 − outliers.
    log_likelihood, nis : float, optional
        By default those of the last `Innovation.condition`, or of the nominal noise.
    memory : optional
        Any picklable object, handed back as the next step's `Innovation.memory`.
    faults : (k,) array_like, optional
        The probability that each of the sensor's fault sources is at fault, for `Track.faults`.
    learned : mapping of str to float, optional
        Up to 8 values, for `Track.learned`. Each stands until it is next given, and is NaN before.
    gain : (n, m) array_like, optional
        K, for `Track.gains` and for slow errors. It is needed only if the posterior does not come
        from `Innovation.condition`. Left out then, it is worked out, or there is a warning.
    """

    posterior: Gaussian = attrs.field(validator=attrs.validators.instance_of(Gaussian))
    outliers: Array | None = attrs.field(
        converter=fields.optional_vector, default=None, kw_only=True
    )
    weights: Array | None = attrs.field(
        converter=fields.optional_vector, default=None, kw_only=True
    )
    iterations: int = attrs.field(default=1, kw_only=True)
    converged: bool = attrs.field(default=True, kw_only=True)
    log_likelihood: float | None = attrs.field(default=None, kw_only=True)
    nis: float | None = attrs.field(default=None, kw_only=True)
    memory: Any = attrs.field(default=None, kw_only=True)
    faults: Array | None = attrs.field(converter=fields.optional_vector, default=None, kw_only=True)
    learned: Mapping[str, float] | None = attrs.field(default=None, kw_only=True)
    gain: Array | None = attrs.field(converter=fields.optional_matrix, default=None, kw_only=True)


Likelihood = Literal["marginal", "borrowed", "weighted", "own"]
"""Where a correction's comes from. The middle two hold under the weights that were settled on, by a
built-in update or by a user's; so they charge nothing for calling a channel an outlier."""


class Services(Protocol):
    """The running filter's own arithmetic, lent to an update that is written in Python."""

    def condition(
        self, innovation: "Innovation", noise: Array | None, weights: Array
    ) -> Gaussian: ...

    def scatter(self, posterior: Gaussian) -> Array: ...

    def slope(self) -> Array: ...

    def built_in(self, update: Any, innovation: "Innovation") -> Correction: ...

    def likelihood_of(self, result: Correction) -> Likelihood: ...


@top_level
@attrs.frozen(slots=False, kw_only=True, eq=False)
class Innovation:
    """A reading set against its prediction, over the channels that are present.

    The filter makes these, and each is valid during one call of `RobustUpdate.correct`.

    Attributes
    ----------
    prior : Gaussian
        The predicted state. Throughout an update, a rotation is written as this one's rotation
        vector plus the offset from it, so plain sums and differences are right.
    residual : (m,) ndarray
        y − E h(x), with angles wrapped.
    cov, cross, noise : ndarray
        Cov h(x), Cov(x, h(x)) and the nominal R.
    channels : (m,) ndarray
        Which of the sensor's channels these are.
    memory
        The previous `Correction.memory` for this sensor; None at first.
    reading : (m,) ndarray
        y. Under a common offset, each channel is less a reference channel, as `residual` is.
    time : float
        In seconds.
    """

    prior: Gaussian
    residual: Array
    cov: Array
    cross: Array
    noise: Array
    channels: NDArray[np.int64]
    memory: Any
    reading: Array
    time: float
    _kernels: Services = attrs.field(repr=False)

    @property
    def slope(self) -> Array:
        """(m, n): H, the integrator's line through the sensor, so that `cross` is P Hᵀ."""
        return self._kernels.slope()

    def condition(
        self, *, noise: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> Gaussian:
        """Return the Kalman posterior, always from `prior`.

        Parameters
        ----------
        noise : (m, m) array_like, optional
            Used in place of the nominal R.
        weights : float or (m,) array_like, optional
            Rᵢⱼ is divided by √(wᵢ wⱼ). Zero drops a channel.
        """
        size = len(self.residual)
        covariance = None if noise is None else as_covariance(noise, "noise")
        if covariance is not None and len(covariance) != size:
            raise ValueError(f"noise has shape {covariance.shape}, not ({size}, {size})")
        shares = as_array(1.0 if weights is None else weights, "weights")
        if shares.shape not in ((), (size,)) or not (shares >= 0).all():
            raise ValueError(f"weights must be one or {size} numbers from 0 up, not {shares}")
        return self._kernels.condition(self, covariance, np.broadcast_to(shares, size))

    def scatter(self, posterior: Gaussian) -> Array:
        """Return W = E[(y − h(x))(y − h(x))ᵀ] under `posterior`, by the filter's integrator."""
        return self._kernels.scatter(posterior)


@top_level
class RobustUpdate(ABC):
    """Turns a prediction and a reading into a posterior and diagnostics.

    An update holds settings only. What it learns travels in `Correction.memory`.

    Class keywords, as in ``class Gated(RobustUpdate, hindsight=True)``, say what else it can
    do. One that only hands each call on to a built-in update needs only `robust`.

    marginal : bool
        Its `log_likelihood` is the density of the reading, with outliers integrated out. `fit` then
        maximises it, and hypotheses are weighed by it. If False, `MixtureUpdate`'s stands in.
    hindsight : bool
        `smooth` calls `correct` again, with what all other readings say as the prior. The
        posterior must be ``innovation.condition(weights=w)``, for the `weights` that it reports.
    robust : bool
        Unless this is False, a channel that is infinite, or a million deviations out, is marked an
        outlier and cut before `correct` sees it. `StandardUpdate` trusts even those.
    """

    def __init_subclass__(
        cls,
        *,
        marginal: bool | None = None,
        hindsight: bool | None = None,
        robust: bool | None = None,
        **others: Any,
    ) -> None:
        super().__init_subclass__(**others)
        check_flags(cls, marginal=marginal, hindsight=hindsight, robust=robust)
        declare(cls, marginal=marginal, hindsight=hindsight, robust=robust)

    @abstractmethod
    def correct(self, innovation: Innovation) -> Correction:
        """Decide how far to trust each channel. Not called when no channel is present."""
