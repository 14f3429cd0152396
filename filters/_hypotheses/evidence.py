"""How likely a reading is under one hypothesis, for an update that only weighs channels.

Such an update reports the density under the noise that it settled on. That will not do to compare
hypotheses: it charges nothing for calling a channel an outlier, so the one that rejects a turn
would never lose to the one that follows it.
"""

import math

from ssm.core.algebra.linalg import copy, log_normalizer, whiten
from ssm.core.native import Entry, Matrix, Struct

from .._gaussian.decisions import UpdateStep
from .._gaussian.kalman import Gain, factor_sum, new_gain

ODDS = 0.25
"""The prior odds of an outlier."""
RATE = 10.0
"""An outlier's weight is Gamma(1, this), as in EMORF-II."""


class Evidence(Struct):
    """`charge` is what the hypothesis's log weight gains beyond the update's log likelihood."""

    charge: float = 0.0
    inliers: Matrix
    gain: Gain
    columns: Matrix


def new_evidence(width: int) -> Evidence:
    return Evidence(
        inliers=Matrix(1, width), gain=new_gain(1, width), columns=Matrix(width, width + 1)
    )


@Entry
def charge_outliers(evidence: Evidence, step: UpdateStep) -> None:
    """ln p = ln N(e; 0, U + R) over the inliers, those that kept half their weight, + Σ ln pᵢ.

    Given the inliers, an outlier has residual r and variance u. Its weight integrates to Student's
    t, so pᵢ = N(r; 0, u + Rᵢᵢ) + odds · b Rᵢᵢ / (2 b Rᵢᵢ + u + r²)^(3/2), with b the rate.
    """
    joint, noise, inliers = step.observation.joint, step.observation.noise, evidence.inliers
    count, columns, root, kept = noise.rows, evidence.columns, evidence.gain.root, 0
    for i in range(count):
        inliers[i] = step.decisions.weights[i] >= 0.5
        kept += inliers[i] > 0.0
    inliers.cols, evidence.charge = count, 0.0
    if kept == count or step.posterior.is_marginal:
        return
    factor_sum(joint.cov, noise, inliers, evidence.gain)
    copy(joint.cov, columns)
    for i in range(count):
        columns[i, count] = joint.residual[i]
    columns.cols = count + 1
    whiten(root, columns, columns)
    total = -log_normalizer(root)
    for i in range(count):
        if inliers[i] > 0.0:
            total -= 0.5 * columns[i, count] ** 2
            continue
        r, u, scale = joint.residual[i], joint.cov[i, i], RATE * noise[i, i]
        for k in range(count):
            r, u = r - columns[k, i] * columns[k, count], u - columns[k, i] ** 2
        u = max(u, 1e-100)
        variance = u + noise[i, i]
        nominal = math.exp(-0.5 * r * r / variance) / math.sqrt(math.tau * variance)
        total += math.log(nominal + ODDS * scale / (2.0 * scale + u + r * r) ** 1.5 + 1e-300)
    evidence.charge = total - step.posterior.log_likelihood
