"""Dynamics models and noise models."""

from ssm.core.support.publishing import publish as _publish

from ._bounded import BoundedMotion
from ._delays import DelayNoise
from ._faults import FaultNoise
from ._indicators import BinaryIndicatorNoise, GammaIndicatorNoise
from ._kinematic import Clock, ConstantAcceleration, ConstantVelocity, RandomWalk
from ._linear import LinearDynamics
from ._markov import GaussMarkov
from ._odometry import Unicycle
from ._periodic import Periodic
from ._stacked import StackedDynamics
from ._strapdown import Strapdown
from ._switching import SwitchingDynamics
from ._turn import CoordinatedTurn

__all__ = [
    "BinaryIndicatorNoise",
    "BoundedMotion",
    "Clock",
    "ConstantAcceleration",
    "ConstantVelocity",
    "CoordinatedTurn",
    "DelayNoise",
    "FaultNoise",
    "GammaIndicatorNoise",
    "GaussMarkov",
    "LinearDynamics",
    "Periodic",
    "RandomWalk",
    "StackedDynamics",
    "Strapdown",
    "SwitchingDynamics",
    "Unicycle",
]

_publish(__name__)
