"""Errors that last, and so do not average out."""

import math

import attrs
import numpy as np

from ssm.core.support import fields
from ssm.core.support.checks import Array, within
from ssm.core.support.publishing import top_level
from ssm.core.support.values import Value


@top_level
@attrs.frozen(slots=False, field_transformer=fields.named)
class SlowErrors(Value):
    """Errors in a sensor's fault sources that the filter does not estimate, but owns up to.

    Given to `Filter(..., slow_errors=)`, they leave the means as they are. The covariances gain
    the error that they cause, through the gains that the filter and the smoother really used.

    Parameters
    ----------
    cov : float, (k,) or (k, k) array_like
        Their variance, in the unit of the readings squared; or the covariance of the k sources.
        With one more row, the last is a relative error in the scale of the whole reading.
    lifetime : float
        The seconds in which their correlation with the past falls to 1/e. By default they are
        constant, as a doubt about the calibration is.
    proportional : bool
        Whether they grow with a reading's own deviation, where that is not the sensor's usual one:
        a weak signal has more multipath as well as more noise. `augment` takes the usual size.
    """

    cov: Array = attrs.field(converter=fields.variances_or_covariance)
    lifetime: float = attrs.field(default=math.inf, validator=within(0, ends="(]"))
    proportional: bool = attrs.field(default=False, kw_only=True)


def loadings(errors: SlowErrors, sources: int) -> Array:
    """Return rows, of the sources and then the scale, whose outer products sum to `cov`."""
    cov = errors.cov
    if len(cov) not in (1, sources, sources + 1):
        raise ValueError(
            f"slow_errors has a cov of shape {cov.shape}, but the sensor has {sources} fault "
            f"sources; give one number, {sources} rows, or {sources + 1} with the scale"
        )
    cov = np.full(sources, cov.item()) if cov.size == 1 else cov
    if cov.ndim == 1:
        rows = np.diag(np.sqrt(cov))[cov > 0]
    else:
        units = np.sqrt(np.where(np.diagonal(cov) > 0, np.diagonal(cov), 1.0))
        values, vectors = np.linalg.eigh(cov / units / units[:, None])
        rows = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12] * units
    return np.pad(rows, [(0, 0), (0, sources + 1 - len(cov))])
