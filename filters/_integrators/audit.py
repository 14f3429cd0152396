"""Noticing that a rule's points lie too far out.

The unscented and cubature rules put their points √n deviations from the mean. With many components
that reaches past where a sine or a saturating model turns back, and the spread comes out too small.
"""

import functools
import math
from typing import Any

import numpy as np

from ssm.core.algebra.linalg import column_square, copy, fill, gram, scale
from ssm.core.native import (
    LANES,
    Entry,
    Hook,
    Matrix,
    Struct,
    call,
    kernel,
    largest_of,
    load,
    python_hook,
    splat,
)
from ssm.core.support.checks import warn

from .._gaussian.transform import Points, Transform

FAR, NEAR = 5.5, 3.0
"""Squared radii: beyond the first a rule is checked, against the same at the second."""
SHORTFALL = 1.5
"""By this factor a variance must fall short, for a warning."""


class Audit(Struct):
    """`widest` has each component's variance at the last check. Until one doubles there is none."""

    shrink: float
    widest: Matrix
    root: Matrix
    slope: Matrix
    complain: Hook


@kernel
def _has_widened(audit: Audit, root: Matrix) -> bool:
    excess = 0.0
    for j in range(0, root.cols, LANES):
        variances = splat(0.0)
        for i in range(root.rows):
            variances += load(root, i, j) * load(root, i, j)
        excess = max(excess, largest_of(variances - 2.0 * load(audit.widest, 0, j)))
    for j in range(root.cols if excess > 0.0 else 0):
        audit.widest[j] = max(audit.widest[j], column_square(root, j))
    return excess > 0.0


@Entry
def _audit(audit: Audit, transform: Transform) -> None:
    """Compare each variance with the part AᵀA that the slope at nearer points explains."""
    if not _has_widened(audit, transform.root):
        return
    copy(transform.root, audit.root)
    scale(audit.root, audit.shrink, transform.root)
    call(transform.integrate, transform)
    gram(transform.weighted_unit, transform.spread, audit.slope)
    copy(audit.root, transform.root)
    call(transform.integrate, transform)
    short = False
    for j in range(transform.spread.cols):
        variance = (1e-9 * transform.centre[j]) ** 2 + 1e-24
        for p in range(transform.spread.rows):
            variance += transform.weights[p] * transform.spread[p, j] ** 2
        short |= column_square(audit.slope, j) > SHORTFALL * variance * audit.shrink**2
    if short:
        fill(audit.widest, 1, audit.widest.cols, math.inf)
        call(audit.complain, transform)


def attach_audit(integrator: Any, transform: Transform) -> Audit | None:
    """Give the transform an audit if its points lie far out on the axes, and not by choice."""
    points, (_, size) = transform.integrate.settings, transform.unit.array.shape
    if not isinstance(points, Points) or size <= FAR or getattr(integrator, "radius", None):
        return None
    unit = transform.unit.array
    radius = float(np.abs(unit).max())
    if radius**2 <= FAR or np.count_nonzero(unit, axis=1).max() > 1:
        return None
    message = (
        f"{type(integrator).__name__} puts its points {radius:.1f} deviations out for {size} "
        f"components. The {'sensor' if transform.is_sensor else 'motion'} bends back within that "
        "reach, so the filter is too sure; use integrator=Unscented(radius=3**0.5)"
    )
    widest = Matrix.of(np.full(size + LANES, np.inf))  # So that the padding never counts.
    audit = Audit(
        shrink=math.sqrt(NEAR) / radius,
        widest=widest.fill(np.zeros(size)),
        root=Matrix(size, size),
        slope=Matrix(size, len(transform.centre.vector)),
        complain=python_hook(functools.partial(warn, message)),
    )
    transform.audit = Hook.to(_audit, audit)
    return audit
