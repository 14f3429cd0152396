"""How the state moves."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from ssm.core.support.checks import Array
from ssm.core.support.keywords import check_flags, declare
from ssm.core.support.publishing import top_level


@top_level
class DynamicsModel(ABC):
    """x′ = f(x, dt, u) + q, with q ~ N(0, Q(dt)).

    Write `propagate` and `process_noise` in plain NumPy; the size of the state is read off Q.
    Both must be deterministic. Neither is called for a step of zero length.

    A method that declares a parameter of one of these names is given it. For `propagate` there is
    `time`, at the start of the step. For `process_noise` there are `time`, `control` and `state`,
    the mean before the step.

    If the control is itself a noisy reading, add a method ``control_noise(dt)`` that returns its
    covariance, (c, c). The integrator carries that through `propagate`, and Q is added as ever. It
    may declare what `process_noise` may.

    `Linearized` uses a method ``jacobian(state, dt, control=None)``, (n,) → (n, n), if it exists.

    Two class keywords, as in ``class Cart(DynamicsModel, discrete=True)``, say how it meets time.
    Left out, they are guessed from whether the code of `propagate` reads `dt`.

    discrete : bool
        It steps once a period, whatever its code does with `dt`.
    control : {"rate", "held", "increment"}
        A control covers the time since the one before; acts until the next; or counts once.

    Attributes
    ----------
    angles : sequence of int
        The components that are angles in radians. They are reported in [−π, π).
    rotations : sequence of int
        Where each 3-D rotation starts. It is three components, a rotation vector as in SciPy's
        `Rotation`. Its noise, covariance and `jacobian` are of a small rotation on the right.
    names : sequence of str
        A name for each component, for tables and plots. By default x0, x1, ….
    position : sequence of int
        The components that hold the position, if the model has one.
    """

    def __init_subclass__(
        cls,
        *,
        discrete: bool | None = None,
        control: Literal["rate", "held", "increment"] | None = None,
        **others: Any,
    ) -> None:
        super().__init_subclass__(**others)
        check_flags(cls, discrete=discrete)
        if control not in (None, "rate", "held", "increment"):
            raise ValueError(
                f"control of class {cls.__name__} must be 'rate', 'held' or 'increment', "
                f"not {control!r}"
            )
        declare(cls, discrete=discrete, control=control)

    @abstractmethod
    def propagate(self, states: Array, dt: float, control: Array | None = None) -> Array:
        """Move each row of `states`, (N, n), forward by `dt` seconds, without noise."""

    @abstractmethod
    def process_noise(self, dt: float) -> Array:
        """Return Q, (n, n), for a step of `dt` seconds."""

    # A real property would hide a subclass's field of the same name, and forbid assigning to it.
    if TYPE_CHECKING:

        @property
        def angles(self) -> Sequence[int]: ...
        @property
        def rotations(self) -> Sequence[int]: ...
        @property
        def names(self) -> Sequence[str]: ...
        @property
        def position(self) -> Sequence[int]: ...

    else:
        angles = rotations = names = position = ()
