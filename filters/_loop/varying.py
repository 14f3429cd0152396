"""An R that depends on the reading's time, control or context."""

from ssm.core.algebra.linalg import cholesky, copy
from ssm.core.binding.methods import Evaluation
from ssm.core.errors import ModelError
from ssm.core.native import Entry, Hook, Matrix, Struct, call

from .observe import Reading
from .predict import Estimate

_SINGULAR = 1e-11
"""As in `is_invertible`: the least share of its variance that a channel must have to itself."""


class Varying(Struct):
    """`retune` tells the update of the new R, if it measures faults in units of that."""

    covariance: Hook
    evaluation: Evaluation
    prediction: Estimate
    inverted: bool
    root: Matrix
    retune: Hook


@Entry
def renew_noise(varying: Varying, reading: Reading) -> None:
    """Ask the sensor for this reading's R, unless the reading has brought its own."""
    if not reading.brings_noise:
        varying.evaluation.time = varying.prediction.time
        call(varying.covariance, varying.evaluation)
        copy(varying.evaluation.values, reading.nominal)
        reading.stale = True
    if varying.inverted:
        cholesky(reading.nominal, varying.root)
        for i in range(varying.root.rows):
            if not varying.root[i, i] ** 2 > _SINGULAR * reading.nominal[i, i]:
                raise ModelError(
                    "{sensor}.covariance is singular here, but this filter needs the inverse of R; "
                    "give every channel some noise of its own"
                )
    call(varying.retune, reading)
