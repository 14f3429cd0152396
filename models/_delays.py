"""The errors of signals that may arrive by a longer path."""

import attrs
import numpy as np

from ssm.core.gaussian_sum import GaussianSumNoise, Terms
from ssm.core.support import fields
from ssm.core.support.checks import NOT_NEGATIVE, POSITIVE, Array, within
from ssm.core.support.values import Value

from ._faults import FORGETTING

DELAYS, WILD = np.array([2.0, 6.0, 18.0, 54.0]), np.array([5, 30, 300, 3e3, 5e4, 1e6])
"""The means of the delays, and the deviations of the wild errors, which have no sign."""
STUCK, STUCK_SHARE = 30.0, 0.01
"""The deviation of a lasting error of either sign, and its share of the lasting errors."""
WIDTH = 0.7
"""A delay's deviation as a share of its mean. Steps of three then overlap, and leave no hollow."""
_FALLING, _RARER = np.array([0.4, 0.3, 0.2, 0.1]), np.array([0.4, 0.3, 0.2, 0.08, 0.01, 0.01])


@attrs.frozen(slots=False, kw_only=True, field_transformer=fields.named)
class DelayNoise(Value, GaussianSumNoise):
    """Each source is sound, or late for a while by 1 to 100 deviations; any reading may be wild.

    A delay is one of four terms, of mean 2, 6, 18 or 54 and deviation 0.7 times that. One in a
    hundred has either sign instead, and a deviation of 30. A wild error has either sign, a
    deviation from 5 to a million, and does not last. The share of each term is learned, and
    `Track.learned` follows the "fault_probability" that they add up to.

    Parameters
    ----------
    delay_probability : float or (k,) array_like
        The share of the time that a source is late, at first. Give one for each source if some
        are known to be worse, as low satellites are.
    wild_probability : float
        Likewise for wild readings.
    lifetime, threshold, forgetting
        As in `GaussianSumNoise`.
    """

    delay_probability: Array = attrs.field(
        converter=fields.vector, default=0.3, validator=within(0, 1, ends="[]")
    )
    wild_probability: float = attrs.field(default=0.01, validator=within(0, 1, ends="[)"))
    lifetime: float = attrs.field(default=2.0, validator=NOT_NEGATIVE)
    threshold: float = attrs.field(default=3.0, validator=POSITIVE)
    forgetting: float | None = attrs.field(default=0.999, validator=FORGETTING)

    def terms(self) -> Terms:
        late, wild = self.delay_probability[:, None], self.wild_probability
        lasting = np.hstack([1 - late, late * np.r_[(1 - STUCK_SHARE) * _FALLING, STUCK_SHARE]])
        return Terms(
            shares=np.hstack([(1 - wild) * lasting, np.tile(wild * _RARER, (len(late), 1))]),
            means=np.r_[0.0, DELAYS, 0.0, 0.0 * WILD],
            stds=np.r_[0.0, WIDTH * DELAYS, STUCK, WILD],
            lasting=np.arange(lasting.shape[1] + len(WILD)) < lasting.shape[1],
        )
