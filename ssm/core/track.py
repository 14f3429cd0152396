"""What a filter returns: a `Step` for one reading, a `Track` for many."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ssm.core.gaussian import Gaussian
from ssm.core.support import fields
from ssm.core.support.checks import Array, as_array
from ssm.core.support.dates import as_dates, holds_dates, spelled
from ssm.core.support.publishing import top_level
from ssm.core.support.values import Value, contents, trusted

if TYPE_CHECKING:
    import pandas as pd

DETAILS = ("predicted_mean", "predicted_cov", "innovation_cov", "gain", "lag_cov")
"""What a `Step` has only on request. A `Track` has them in the plural."""


_OFFSETS = "_common_offsets"


def _floats(value: ArrayLike, name: str = "") -> Array:
    return as_array(value, name).copy()


def _times(value: Any, name: str = "") -> Any:
    return as_dates(value) if holds_dates(value) else _floats(value, name)


def _optional_floats(value: ArrayLike | None, name: str = "") -> Array | None:
    return None if value is None else _floats(value, name)


def _counts(value: ArrayLike, name: str = "") -> NDArray[np.int64]:
    return as_array(value, name).astype(np.int64)


def _flags(value: ArrayLike, name: str = "") -> NDArray[np.bool_]:
    return as_array(value, name).astype(bool)


def _complete_surprises(result: Any, innovations: Array) -> None:
    """A result that was built or saved without them has them unknown."""
    given = result.surprises
    unknown = np.full(np.shape(innovations), np.nan)
    vars(result)["surprises"] = unknown if given is None else as_array(given, "surprises")


@top_level
@attrs.frozen(slots=False, kw_only=True, repr=False)
class Step(Value):
    """One row of a `Track`, whose docstring describes the fields."""

    time: Any
    mean: Array = attrs.field(eq=contents)
    cov: Array = attrs.field(eq=contents)
    innovation: Array = attrs.field(eq=contents)
    outliers: Array = attrs.field(eq=contents)
    weights: Array = attrs.field(eq=contents)
    faults: Array = attrs.field(eq=contents)
    log_likelihood: float
    nis: float
    iterations: int
    converged: bool
    locked_out: bool
    learned: dict[str, float] = attrs.field(eq=contents)
    surprises: Array = attrs.field(default=None, eq=False)
    predicted_mean: Array | None = attrs.field(default=None, eq=contents)
    predicted_cov: Array | None = attrs.field(default=None, eq=contents)
    innovation_cov: Array | None = attrs.field(default=None, eq=contents)
    gain: Array | None = attrs.field(default=None, eq=contents)
    lag_cov: Array | None = attrs.field(default=None, eq=contents)
    modes: Array | None = attrs.field(default=None, eq=contents)

    def __attrs_post_init__(self) -> None:
        _complete_surprises(self, self.innovation)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _complete_surprises(self, self.innovation)

    @property
    def state(self) -> Gaussian:
        """The mean and covariance together, to start another run from."""
        return Gaussian(self.mean, self.cov)

    def __repr__(self) -> str:
        flagged = np.flatnonzero(self.outliers > 0.5).tolist()
        mean = np.array2string(self.mean, precision=4)
        locked = ", locked out" if self.locked_out else ""
        return f"<Step at t={spelled(self.time)}: mean {mean}, outliers {flagged}{locked}>"


@top_level
@attrs.frozen(slots=False, kw_only=True, repr=False, field_transformer=fields.named)
class Track(Value):
    """The result of a run: T steps, n state components, m channels and k fault sources.

    ``track[i]`` is a `Step`; a slice, mask or list of indices gives a `Track`.

    Attributes
    ----------
    times : (T,) ndarray
        Seconds; or the dates that were given, as a pandas Index if they came from pandas.
    means, covs : (T, n) and (T, n, n) ndarray
    innovations : (T, m) ndarray
        Reading minus prediction. NaN where the channel was missing.
    surprises : (T, m) ndarray
        The innovation in standard deviations under the nominal noise, whatever the update decided.
        This, and not `nis`, says how far off a rejected reading was.
    outliers : (T, m) ndarray
        The belief, from 0 to 1, that the channel was an outlier. 0 where it was missing.
    weights : (T, m) ndarray
        The share of its nominal precision that the channel kept. 0 if dropped or missing.
    faults : (T, k) ndarray
        The probability that each source was at fault. k is 0 unless the update models sources.
    log_likelihoods, nis : (T,) ndarray
        Log density and normalised square of the innovation, under the noise the update settled on.
    iterations, converged : (T,) ndarray
        `converged` is False where the update reached its cap.
    locked_out : (T,) ndarray
        Whether the filter had been contradicting most of its channels for `patience` readings.
    learned : dict of str to (T,) ndarray
        The update's hyperparameters, such as EMORF-II's "rate".
    names : tuple of str
        Of the state components.
    angles, rotations : tuple of int
        The state components that are angles, and those at which a rotation vector starts.
    predicted_means, predicted_covs : (T, n) and (T, n, n) ndarray
        The state before each reading. These and the rest are None unless the filter has
        ``details=True``, and leave out what `slow_errors` add.
    innovation_covs : (T, m, m) ndarray
        Under the nominal noise, as `surprises` are. NaN for a channel that was missing or absurd.
    gains : (T, n, m) ndarray
        The Kalman gain under the noise that the update settled on. 0 for a channel left out.
    lag_covs : (T, n, n) ndarray
        From `smooth` only: row t is Cov(xₜ, xₜ₋₁) given all readings. The first is NaN.
    modes : (T, modes) ndarray
        The probability of each mode of a `SwitchingDynamics`. None for other dynamics.
    """

    times: Any = attrs.field(converter=_times)
    means: Array = attrs.field(converter=_floats)
    covs: Array = attrs.field(converter=_floats)
    innovations: Array = attrs.field(converter=_floats)
    outliers: Array = attrs.field(converter=_floats)
    weights: Array = attrs.field(converter=_floats)
    faults: Array = attrs.field(converter=_floats)
    log_likelihoods: Array = attrs.field(converter=_floats)
    nis: Array = attrs.field(converter=_floats)
    iterations: NDArray[np.int64] = attrs.field(converter=_counts)
    converged: NDArray[np.bool_] = attrs.field(converter=_flags)
    locked_out: NDArray[np.bool_] = attrs.field(converter=_flags)
    learned: dict[str, Array] = attrs.field(factory=dict, eq=contents)
    names: tuple[str, ...] = attrs.field(converter=tuple[str, ...])
    angles: tuple[int, ...] = ()
    surprises: Array = attrs.field(default=None, eq=False)
    rotations: tuple[int, ...] = ()
    predicted_means: Array | None = attrs.field(converter=_optional_floats, default=None)
    predicted_covs: Array | None = attrs.field(converter=_optional_floats, default=None)
    innovation_covs: Array | None = attrs.field(converter=_optional_floats, default=None)
    gains: Array | None = attrs.field(converter=_optional_floats, default=None)
    lag_covs: Array | None = attrs.field(converter=_optional_floats, default=None)
    modes: Array | None = attrs.field(converter=_optional_floats, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _complete_surprises(self, self.innovations)

    def __attrs_post_init__(self) -> None:
        _complete_surprises(self, self.innovations)
        steps, size, channels = len(self.times), len(self.names), self.innovations.shape[-1:]
        trailing = {"means": (size,), "covs": (size, size), "faults": self.faults.shape[-1:]}
        trailing |= dict.fromkeys(("innovations", "surprises", "outliers", "weights"), channels)
        trailing |= dict.fromkeys(("predicted_covs", "lag_covs"), (size, size))
        trailing |= {"predicted_means": (size,), "gains": (size, *channels)}
        trailing["innovation_covs"] = channels * 2
        trailing["modes"] = () if self.modes is None else self.modes.shape[-1:]
        for name, array in (self._arrays() | self.learned).items():
            if array.shape != (expected := (steps, *trailing.get(name, ()))):
                raise ValueError(f"{name} has shape {array.shape}, but must have {expected}")

    @property
    def log_likelihood(self) -> float:
        """The sum over all steps."""
        return float(self.log_likelihoods.sum())

    @property
    def stds(self) -> Array:
        """(T, n): the standard deviation of each component."""
        return np.sqrt(np.diagonal(self.covs, axis1=1, axis2=2))

    @property
    def missing(self) -> NDArray[np.bool_]:
        """(T, m): the channels that gave no reading."""
        return np.isnan(self.innovations)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table indexed by time `t`: means, standard deviations, diagnostics, then modes.

        A column whose name a state component has taken gets an underscore at its end.
        """
        import pandas as pd

        columns: dict[str, Any] = dict(zip(self.names, self.means.T, strict=True))
        others = [(f"{name}_std", std) for name, std in zip(self.names, self.stds.T, strict=True)]
        for prefix, block in (("outlier", self.outliers), ("fault", self.faults)):
            others += [(f"{prefix}_{index}", values) for index, values in enumerate(block.T)]
        others.append(("log_likelihood", self.log_likelihoods))
        others += [(k, getattr(self, k)) for k in ("nis", "iterations", "converged", "locked_out")]
        others += self.learned.items()
        if self.modes is not None:
            others += [(f"mode_{index}", values) for index, values in enumerate(self.modes.T)]
        for name, values in others:
            while name in columns:
                name += "_"
            columns[name] = values
        return pd.DataFrame(columns, index=pd.Index(self.times, name="t"))

    def _arrays(self) -> dict[str, NDArray[Any]]:
        return {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray) or k == "times"}

    def __len__(self) -> int:
        return len(self.times)

    def __iter__(self) -> Iterator[Step]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Step: ...
    @overload
    def __getitem__(self, index: slice | list[int] | NDArray[Any]) -> "Track": ...
    def __getitem__(self, index: Any) -> Any:
        rows = {name: array[index] for name, array in self._arrays().items()}
        learned = {name: values[index] for name, values in self.learned.items()}
        if np.ndim(rows["times"]):
            return trusted(Track, **vars(self) | rows | {"learned": learned})
        time = rows.pop("times")
        cells = {
            name if name in attrs.fields_dict(Step) else name.removesuffix("s"): row
            for name, row in rows.items()
            if name != _OFFSETS
        }
        return Step(
            time=float(time) if isinstance(time, float) else time,
            **{name: row if row.ndim else row.item() for name, row in cells.items()},
            learned={name: float(value) for name, value in learned.items()},
        )

    def __repr__(self) -> str:
        parts = [f"{len(self)} step{'s' * (len(self) != 1)} of ({', '.join(self.names)})"]
        if len(self):
            parts[0] += f" from t={spelled(self.times[0])} to {spelled(self.times[-1])}"
            parts.append(f"{(self.outliers > 0.5).sum()} of {(~self.missing).sum()} values flagged")
        if capped := (~self.converged).sum():
            parts.append(f"{capped} steps not converged")
        if locked := self.locked_out.sum():
            parts.append(f"{locked} steps locked out")
        return f"<Track: {', '.join(parts)}>"


def mark_common_offsets(track: Track, flags: NDArray[np.bool_]) -> None:
    """Say which rows are of a sensor with a common offset, in a track that may mix sensors."""
    vars(track)[_OFFSETS] = flags


def common_offsets(track: Track) -> NDArray[np.bool_] | None:
    flags: NDArray[np.bool_] | None = vars(track).get(_OFFSETS)
    return flags


# Results are built without their constructors. So those that nobody asked for cost nothing.
for _name in DETAILS:
    setattr(Step, _name, None)
    setattr(Track, f"{_name}s", None)
for _kind in (Step, Track):
    setattr(_kind, "modes", None)  # noqa: B010
