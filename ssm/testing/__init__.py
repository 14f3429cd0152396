"""Property tests for your own components: a check for each abstraction, and strategies.

A check raises an AssertionError that says what to fix. It is seeded, so it repeats exactly.
"""

import importlib.util as _util

if _util.find_spec("hypothesis") is None:
    raise ModuleNotFoundError(
        "ssm.testing needs hypothesis; install it with: pip install hypothesis", name="hypothesis"
    )

from ssm.core.support.publishing import publish as _publish
from ssm.testing._integrator import check_integrator
from ssm.testing._models import check_dynamics, check_sensor
from ssm.testing._noise import check_noise
from ssm.testing._strategies import anchors, covariances, gaussians, readings, rotations
from ssm.testing._update import check_update

__all__ = [
    "anchors",
    "check_dynamics",
    "check_integrator",
    "check_noise",
    "check_sensor",
    "check_update",
    "covariances",
    "gaussians",
    "readings",
    "rotations",
]

_publish(__name__)
