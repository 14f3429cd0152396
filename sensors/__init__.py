"""Sensor models, array geometry and first fixes."""

from ssm.core.support.publishing import publish as _publish

from ._bearing import Bearing
from ._calibrated import Calibrated
from ._fix import AmbiguousFixError, first_fix
from ._fixes import fixes
from ._geometry import zigzag
from ._linear import LinearSensor
from ._ranging import TOA, Pseudorange, Range
from ._residuals import residuals
from ._stacked import StackedSensor
from ._survey import Mistake, check_survey
from ._tdoa import TDOA

__all__ = [
    "TDOA",
    "TOA",
    "AmbiguousFixError",
    "Bearing",
    "Calibrated",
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
