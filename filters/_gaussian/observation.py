"""A reading set against its prediction: all that an update reads."""

from ssm.core.algebra.linalg import copy
from ssm.core.algebra.space import Space, minus, new_space
from ssm.core.native import Hook, Indices, Matrix, Struct, kernel

from .joint import UNUSED, Joint, Regression, new_joint, new_regression
from .transform import Transform


class Parts(Struct):
    """A noise of covariance diag(own) + sharedᵀ shared."""

    own: Matrix
    shared: Matrix


NO_PARTS, _NO_SPLIT = Parts(own=UNUSED, shared=UNUSED), Hook.nothing()


def new_parts(rank: int, width: int) -> Parts:
    return Parts(own=Matrix(1, width), shared=Matrix(rank, width))


class Observation(Struct):
    """y, R and the joint of x and h(x), over the channels in use, which `channels` lists."""

    time: float = 0.0
    channels: Indices
    reference: int = -1
    """For a sensor with a common offset, the channel that all others are taken against."""
    space: Space
    reading: Matrix
    noise: Matrix
    split: Hook
    is_split: bool = False
    """Whether `split` has set R's `parts`. While the joint is factored, `noise` is its diagonal."""
    parts: Parts
    version: int = 0
    """Changes whenever `channels` or `noise` do, so that updates can keep what they derive."""
    joint: Joint
    jacobian: Matrix
    """The transposed slope of h if it was fitted again for this step; otherwise it has no rows."""


def new_observation(states: Space, width: int) -> Observation:
    """Allocate for readings of at most `width` channels."""
    return Observation(
        channels=Indices(1, width),
        space=new_space(width),
        reading=Matrix(1, width),
        noise=Matrix(width, width),
        split=_NO_SPLIT,
        parts=NO_PARTS,
        joint=new_joint(states, width),
        jacobian=Matrix(len(states.kinds.vector), width),
    )


class Projection(Struct):
    """The sensor's integral, `sensing`, and its `spread` on the channels in use."""

    sensing: Transform
    spread: Matrix
    regression: Regression


def new_projection(sensing: Transform, width: int) -> Projection:
    spread = Matrix(len(sensing.unit.array), width)
    return Projection(sensing=sensing, spread=spread, regression=new_regression(sensing, width))


@kernel
def project(projection: Projection, observation: Observation, residual: Matrix) -> None:
    """Cut the sensor's moments down to the channels in use, and set residual = y ⊟ E h."""
    centre, full, spread = projection.sensing.centre, projection.sensing.spread, projection.spread
    channels, reference = observation.channels, observation.reference
    if channels.cols == full.cols:
        minus(observation.space, observation.reading, centre, residual)
        copy(full, spread)
        return
    for i in range(channels.cols):
        residual[i] = centre[channels[i]] - (centre[reference] if reference >= 0 else 0.0)
    minus(observation.space, observation.reading, residual, residual)
    for row in range(full.rows):
        base = full[row, reference] if reference >= 0 else 0.0
        for i in range(channels.cols):
            spread[row, i] = full[row, channels[i]] - base
    spread.rows, spread.cols = full.rows, channels.cols


NOT_DEFINITE = (
    "the innovation's covariance has a negative variance, in a channel or in a sum of them; "
    "{integrator} needs weights that are not negative here, as Unscented() has"
)


@kernel
def variance_floor(observation: Observation, i: int) -> float:
    """A negative variance of channel i that is smaller than this is only rounding."""
    size = abs(observation.reading[i]) + abs(observation.joint.residual[i])
    return (1e-7 * size) ** 2 + 1e-30
