"""What is believed of a sensor's constants beforehand, and what evidence makes of that."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ssm.core.support import fields
from ssm.core.support.checks import Array
from ssm.core.support.values import Value

MOST_COMBINATIONS = 1000
NEGLIGIBLE = 0.01
"""An estimate whose square is under this share of its variance, and which the readings would not
miss, is given as the prior's mean itself."""


@attrs.frozen(slots=False, field_transformer=fields.named)
class Constant(Value):
    """The prior of one unknown of a sensor, or of several like ones, for `estimate_constants`.

    Parameters
    ----------
    std : float or sequence of float
        Its standard deviation about `mean`. Give several if its size is itself in doubt; they are
        averaged by how well each explains the readings. A 0 among them says that it may be exact.
    chances : sequence of float, optional
        The prior weight of each `std`. By default they are equal.
    mean : float or (size,) array_like
        With a vector, the constant is a vector, whose entries share one `std`.
    loadings : (k, size) array_like, optional
        If it only adds ``loadings @ value`` to the sensor's k fault sources, saying so saves
        finding its slopes.
    positive : bool
        Whether it cannot be below `mean`, as a squared height cannot be below 0.
    """

    std: Array = attrs.field(converter=fields.variances)
    chances: Array | None = attrs.field(
        converter=fields.optional_vector, default=None, kw_only=True
    )
    mean: Array = attrs.field(converter=fields.vector, default=0.0, kw_only=True)
    loadings: Array | None = attrs.field(
        converter=fields.optional_matrix, default=None, kw_only=True
    )
    positive: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.std.any():
            raise ValueError("std must hold a deviation above 0; a known value needs no Constant")
        if self.chances is not None and (
            self.chances.shape != self.std.shape or self.chances.min() <= 0
        ):
            raise ValueError(f"chances must be {len(self.std)} positive numbers, one for each std")
        if self.loadings is not None and self.loadings.shape[1] != len(self.mean):
            raise ValueError(
                f"loadings has shape {self.loadings.shape}, but mean has {len(self.mean)} entries; "
                "give a column for each"
            )
        if self.positive and len(self.mean) > 1:
            raise ValueError("positive is for a single number; give each its own Constant")


class Posterior(NamedTuple):
    """Of all the constants in one vector, counted from their prior means."""

    mean: Array
    cov: Array
    chances: Array
    """For each constant, the probability that it is not exact."""
    log_evidence: float


def posterior_of(priors: Sequence[Constant], information: Array, pull: Array) -> Posterior:
    """Average over every choice of the deviations, under exp(θᵀ pull − θᵀ information θ / 2).

    With S the diagonal of one choice: C = S (I + S information S)⁻¹ S and m = C pull, and the
    choice gains the weight exp(mᵀ pull / 2) / √|I + S information S|.

    The estimate averages each choice's mode, under the squares of those weights. It so leans to the
    likeliest choice without a jump, and a constant that is probably exact stays nearly so. The
    covariance is its expected square error, under the weights themselves.
    """
    sizes = [len(prior.mean) for prior in priors]
    stds = np.array(list(itertools.product(*(prior.std for prior in priors))))
    if len(stds) > MOST_COMBINATIONS:
        raise ValueError(
            f"constants has {len(stds):,} combinations of std, over {MOST_COMBINATIONS:,}; give "
            "like constants one Constant, with a vector for its mean"
        )
    weights = (np.ones(len(p.std)) if p.chances is None else p.chances for p in priors)
    logs = np.log(list(itertools.product(*(each / each.sum() for each in weights)))).sum(axis=1)
    roots = np.repeat(stds, sizes, axis=1)
    outer = roots[:, :, None] * roots[:, None]
    scaled = np.eye(len(pull)) + outer * information
    covs = outer * np.linalg.inv(scaled)
    means = covs @ pull
    logs += (means @ pull - np.linalg.slogdet(scaled)[1]) / 2
    modes = means.copy()
    for index in np.flatnonzero(np.repeat([prior.positive for prior in priors], sizes)):
        for choice in np.flatnonzero(roots[:, index]):
            column = covs[choice, index]
            modes[choice] -= min(modes[choice, index], 0.0) * column / max(column[index], 1e-300)
            logs[choice] += _keep_positive(means[choice], covs[choice], int(index))
    total = float(np.logaddexp.reduce(logs))
    chances = np.exp(logs - total)
    gaps = means - (mean := chances**2 @ modes / (chances @ chances))
    cov = np.tensordot(chances, covs, 1) + gaps.T * chances @ gaps
    for own in np.split(np.arange(len(mean)), np.cumsum(sizes)[:-1]):
        part = mean[own]
        slight = (part**2 < NEGLIGIBLE * cov[own, own]).all()
        if slight and part @ information[np.ix_(own, own)] @ part < 10 * NEGLIGIBLE:
            mean[own] = 0.0
    return Posterior(mean, (cov + cov.T) / 2, chances @ (stds > 0), total)


def _keep_positive(mean: Array, cov: Array, index: int) -> float:
    """Give a Gaussian the moments of its part above 0. Returns the log of twice that part."""
    std = math.sqrt(max(cov[index, index], 1e-300))
    z, column = mean[index] / std, cov[index] / std
    if z > -20:
        log_mass = math.log(math.erfc(-z / math.sqrt(2)) / 2)
        hazard = math.exp(-z * z / 2 - log_mass) / math.sqrt(math.tau)
    else:
        hazard = -z - 1 / z
        log_mass = -z * z / 2 - math.log(hazard * math.sqrt(math.tau))
    mean += hazard * column
    cov -= min(hazard * (hazard + z), 1.0) * np.outer(column, column)
    return log_mass + math.log(2)
