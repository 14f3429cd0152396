"""Reading `Track`s and `Step`s out of the rows that the kernels write."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from ssm.core.support.checks import Array
from ssm.core.support.values import trusted
from ssm.core.track import DETAILS, Step, Track

from .._step import table as column


class RowLayout:
    """Where each result lies in a row.

    `faults` and `learned` count the columns set aside. A track has those that `show` names.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        angles: tuple[int, ...],
        rotations: tuple[int, ...],
        width: int,
        faults: int,
        learned: int,
        details: bool,
        modes: int,
    ) -> None:
        self.names, self.angles, self.rotations, self.size = names, angles, rotations, len(names)
        lengths = [column.MEAN, self.size, self.size**2, width, width, width, width, faults]
        ends = list(accumulate(lengths))
        self.mean, self.cov, *self.by_slot, self.faults = (slice(*pair) for pair in pairwise(ends))
        self.surprises, self.innovations, self.outliers, self.weights = self.by_slot
        self._first_learned = ends[-1]
        self.length = self.first_detail = ends[-1] + learned
        self.details: dict[str, tuple[slice, tuple[int, ...]]] = {}
        size = self.size
        shapes = (size,), (size, size), (width, width), (size, width)
        for name, shape in zip(DETAILS if details else (), shapes, strict=False):
            self.details[name] = slice(self.length, self.length + math.prod(shape)), shape
            self.length += math.prod(shape)
        self.modes = slice(self.length, self.length + modes) if modes else None
        self.length += modes

    def show(self, faults: int, learned: Mapping[str, float]) -> None:
        """`learned` maps each name to its value before it is first reported, if that is known."""
        self.faults = slice(self.faults.start, self.faults.start + faults)
        self.learned = [(name, self._first_learned + index) for index, name in enumerate(learned)]
        self._firsts = {name: value for name, value in learned.items() if not math.isnan(value)}
        self._blocks = itemgetter(self.mean, self.cov, *self.by_slot, self.faults)

    def _details_in(self, rows: Array) -> dict[str, Array]:
        """Return views, under the names that a `Step` has."""
        return {
            name: rows[..., block].reshape(*rows.shape[:-1], *shape)
            for name, (block, shape) in self.details.items()
        }

    def move_slots(self, rows: Array, places: NDArray[np.intp]) -> None:
        """Move the results of slot j of row t to slot `places[t, j]`."""
        for block in self.by_slot:
            np.put_along_axis(rows[:, block], places, rows[:, block].copy(), axis=1)
        if details := self._details_in(rows):
            cov, gain = details["innovation_cov"], details["gain"]
            np.put_along_axis(cov, places[:, :, None], cov.copy(), axis=1)
            for array in (cov, gain):
                np.put_along_axis(array, places[:, None], array.copy(), axis=2)

    def track(self, rows: Array) -> Track:
        track: Track = trusted(
            Track,
            times=rows[:, column.TIME],
            means=rows[:, self.mean],
            covs=rows[:, self.cov].reshape(-1, self.size, self.size),
            innovations=rows[:, self.innovations],
            surprises=rows[:, self.surprises],
            outliers=rows[:, self.outliers],
            weights=rows[:, self.weights],
            faults=rows[:, self.faults],
            log_likelihoods=rows[:, column.LOG_LIKELIHOOD],
            nis=rows[:, column.NIS],
            iterations=rows[:, column.ITERATIONS].astype(np.int64),
            converged=rows[:, column.CONVERGED].astype(bool),
            locked_out=rows[:, column.LOCKED_OUT].astype(bool),
            learned={name: rows[:, index] for name, index in self.learned},
            names=self.names,
            angles=self.angles,
            rotations=self.rotations,
        )
        for name, first in self._firsts.items():
            track.learned[name][np.isnan(track.learned[name])] = first
        if self.details:
            vars(track).update((f"{name}s", view) for name, view in self._details_in(rows).items())
        if self.modes:
            vars(track)["modes"] = rows[:, self.modes]
        return track

    def step(self, row: Array) -> Step:
        numbers = row[: column.MEAN].tolist()
        mean, cov, surprises, innovation, outliers, weights, faults = self._blocks(row)
        learned = {}
        for name, index in self.learned:
            learned[name] = row.item(index)
        step = object.__new__(Step)  # As `trusted` does, but a stream's step has no time for it.
        fields = {
            "time": numbers[column.TIME],
            "mean": mean,
            "cov": cov.reshape(self.size, self.size),
            "innovation": innovation,
            "surprises": surprises,
            "outliers": outliers,
            "weights": weights,
            "faults": faults,
            "log_likelihood": numbers[column.LOG_LIKELIHOOD],
            "nis": numbers[column.NIS],
            "iterations": int(numbers[column.ITERATIONS]),
            "converged": numbers[column.CONVERGED] != 0,
            "locked_out": numbers[column.LOCKED_OUT] != 0,
            "learned": learned,
        }
        if self.details:
            fields |= self._details_in(row)
        if self.modes:
            fields["modes"] = row[self.modes]
        object.__setattr__(step, "__dict__", fields)
        return step


def _learned(track: Track, name: str) -> Array:
    return track.learned[name] if name in track.learned else np.full(len(track), np.nan)


def joined(tracks: Sequence[Track]) -> Track:
    """Chain tracks. Those with fewer channels or sources are padded with missing ones."""
    if len(tracks) == 1:
        return tracks[0]
    first, fields = tracks[0], {}
    ends = list(accumulate((len(track) for track in tracks), initial=0))
    for name, sample in first._arrays().items():
        parts = [getattr(track, name) for track in tracks]
        shape = (ends[-1], *max(part.shape[1:] for part in parts))
        fields[name] = np.full(
            shape,
            np.nan if name in ("innovations", "surprises", "innovation_covs") else 0,
            sample.dtype,
        )
        for part, start in zip(parts, ends, strict=False):
            fields[name][start:][tuple(map(slice, part.shape))] = part
    learned = {
        name: np.concatenate([_learned(track, name) for track in tracks])
        for name in dict.fromkeys(name for track in tracks for name in track.learned)
    }
    track: Track = trusted(Track, **vars(first) | fields | {"learned": learned})
    return track
