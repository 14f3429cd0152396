"""The belief about a state."""

import attrs
import numpy as np

from ssm.core.support import fields
from ssm.core.support.checks import Array
from ssm.core.support.publishing import top_level
from ssm.core.support.values import Value

COVERS_95 = 5.991
"""The squared distance within which a Gaussian in two dimensions has 95% of its mass."""


@top_level
@attrs.frozen(slots=False, field_transformer=fields.named)
class Gaussian(Value):
    """A normal distribution. Its arrays are read-only copies.

    Parameters
    ----------
    mean : (n,) array_like
    cov : (n, n) array_like
        Symmetric and positive semi-definite; it may be singular. A vector is a diagonal.
    """

    mean: Array = attrs.field(converter=fields.vector)
    cov: Array = attrs.field(converter=fields.covariance)

    def __attrs_post_init__(self) -> None:
        size = len(self.mean)
        if len(self.cov) != size:
            raise ValueError(
                f"cov has shape {self.cov.shape}, but a mean of shape ({size},) "
                f"needs ({size}, {size})"
            )

    @property
    def std(self) -> Array:
        """The standard deviation of each component."""
        return np.sqrt(np.diagonal(self.cov))


def matrix_root(covariance: Array) -> Array:
    """Return L with L Lᵀ = covariance, for drawing samples. The covariance may be singular."""
    deviations = np.sqrt(np.diagonal(covariance))
    units = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    # The symmetric root is unique, so that a seed gives the same draws on every machine.
    root: Array = deviations[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return root
