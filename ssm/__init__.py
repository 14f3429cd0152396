"""State-space estimation that stays accurate when sensors lie."""

import importlib as _importlib
import os as _os
import typing as _typing

# In a checkout, filters, models and sensors lie beside this folder instead of in it.
if not _os.path.isdir(_os.path.join(__path__[0], "filters")):
    __path__.append(_os.path.dirname(__path__[0]))

if _typing.TYPE_CHECKING:
    from ssm.core.continuous import ContinuousDynamics
    from ssm.core.dynamics import DynamicsModel
    from ssm.core.errors import FilterError, ModelError
    from ssm.core.gaussian import Gaussian
    from ssm.core.gaussian_sum import GaussianSumNoise, Terms
    from ssm.core.integrator import GaussianIntegrator, Moments, Quadrature
    from ssm.core.jit.compiled import compiled
    from ssm.core.measurement import Measurement
    from ssm.core.noise import IndicatorNoise, NoiseModel
    from ssm.core.sensor import SensorModel
    from ssm.core.slow import SlowErrors
    from ssm.core.sparse import SparseReadings
    from ssm.core.track import Step, Track
    from ssm.core.update import Correction, Innovation, RobustUpdate
    from ssm.filters import Filter, Stream

__all__ = [
    "ContinuousDynamics",
    "Correction",
    "DynamicsModel",
    "Filter",
    "FilterError",
    "Gaussian",
    "GaussianIntegrator",
    "GaussianSumNoise",
    "IndicatorNoise",
    "Innovation",
    "Measurement",
    "ModelError",
    "Moments",
    "NoiseModel",
    "Quadrature",
    "RobustUpdate",
    "SensorModel",
    "SlowErrors",
    "SparseReadings",
    "Step",
    "Stream",
    "Terms",
    "Track",
    "compiled",
]

_HOMES = (
    "core.errors",
    "core.gaussian",
    "core.measurement",
    "core.sparse",
    "core.track",
    "core.dynamics",
    "core.sensor",
    "core.noise",
    "core.gaussian_sum",
    "core.slow",
    "core.integrator",
    "core.update",
    "core.jit.compiled",
    "core.continuous",
    "filters",
)

if not _typing.TYPE_CHECKING:
    # Names load on first use, so that `ssm --help` need not wait for NumPy and numba.
    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            if found := getattr(_importlib.import_module(f"ssm.{home}"), name, None):
                globals()[name] = found
                return found
        raise AttributeError(f"module 'ssm' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
