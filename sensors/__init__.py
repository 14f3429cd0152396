"""Sensor models, array geometry and first fixes."""

from ssm.core.support.publishing import publish as _publish
from ssm.sensors._bearing import Bearing
from ssm.sensors._fix import AmbiguousFixError, first_fix
from ssm.sensors._fixes import fixes
from ssm.sensors._geometry import zigzag
from ssm.sensors._linear import LinearSensor
from ssm.sensors._ranging import TOA, Pseudorange, Range
from ssm.sensors._residuals import residuals
from ssm.sensors._stacked import StackedSensor
from ssm.sensors._survey import Mistake, check_survey
from ssm.sensors._tdoa import TDOA

__all__ = [
    "TDOA",
    "TOA",
    "AmbiguousFixError",
    "Bearing",
    "LinearSensor",
    "Mistake",
    "Pseudorange",
    "Range",
    "StackedSensor",
    "check_survey",
    "first_fix",
    "fixes",
    "residuals",
    "zigzag",
]

_publish(__name__)
