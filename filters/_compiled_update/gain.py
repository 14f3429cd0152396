"""Working out the gain of an update that has computed its posterior by itself."""

from collections.abc import Callable

import numpy as np

from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array, warn
from ssm.core.update import Innovation

_NUDGE = 1e-2
"""In deviations of the innovation."""


def inferred_gain(
    innovation: Innovation,
    posterior: Gaussian,
    nominal: Array,
    mean_for: Callable[[Array], Array],
    label: str,
) -> Array:
    """Return K. `mean_for` runs the update on another residual, and `nominal` is a first guess.

    A Kalman step under any noise has K [Cᵀ e] = [P − P⁺, m⁺ − m], which may settle K. Failing that,
    an update that is linear in e has its slope for a gain.
    """
    prior, residual = innovation.prior, innovation.residual
    units = np.sqrt(np.abs(np.diagonal(innovation.cov + innovation.noise))) + 1e-150
    spreads, shift = prior.std + 1e-150, posterior.mean - prior.mean
    slack = 1e-6 * (np.abs(shift) + spreads) + 1e-13 * np.abs(prior.mean)

    def fits(gain: Array) -> bool:
        return bool((np.abs(gain @ residual - shift) <= slack).all())

    seen = np.column_stack([innovation.cross.T / spreads, residual]) / units[:, None]
    made = np.column_stack([(prior.cov - posterior.cov) / spreads, shift])
    change, _, rank, _ = np.linalg.lstsq(seen.T, (made - nominal * units @ seen).T, rcond=1e-9)
    nearest: Array = nominal + change.T / units
    is_kalman = (np.abs(nearest * units @ seen - made) <= slack[:, None]).all()
    if is_kalman and rank == len(residual) == np.linalg.matrix_rank(seen[:, :-1], 1e-9):
        return nearest
    means = np.column_stack([mean_for(residual + step) for step in np.diag(_NUDGE * units)])
    slope: Array = (means - posterior.mean[:, None]) / (_NUDGE * units)
    if fits(slope):
        return slope
    if not (is_kalman and rank == len(residual)):
        warn(
            f"{label} computes a posterior whose gain cannot be worked out, so gains and "
            "slow_errors are approximate; return it as Correction(..., gain=K)"
        )
    return nearest
