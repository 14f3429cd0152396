"""Dynamics models and noise models."""

from ssm.core.support.publishing import publish as _publish
from ssm.models._bounded import BoundedMotion
from ssm.models._delays import DelayNoise
from ssm.models._faults import FaultNoise
from ssm.models._indicators import BinaryIndicatorNoise, GammaIndicatorNoise
from ssm.models._kinematic import Clock, ConstantAcceleration, ConstantVelocity, RandomWalk
from ssm.models._linear import LinearDynamics
from ssm.models._markov import GaussMarkov
from ssm.models._stacked import StackedDynamics
from ssm.models._turn import CoordinatedTurn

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
    "RandomWalk",
    "StackedDynamics",
]

_publish(__name__)
