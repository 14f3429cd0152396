"""What the anchors' layout leaves open: mirror images, and where the target may be at all."""

import itertools
import math
from typing import NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.errors import refusal
from ssm.core.gaussian import Gaussian
from ssm.core.support.checks import Array
from ssm.logs._tracking.record import Record
from ssm.logs._wording import option
from ssm.sensors import fixes

FLOOR = 1.0
"""Anchors in a plane below this height, in metres, are taken to lie on the floor."""
LEVEL = 0.95
"""A plane is a ceiling or a floor if its normal has this much of z."""
MARGIN, LEAST_SPREAD = 2.0, 0.2
"""The area is this many times as wide as the track, and at least this share of the array's radius,
so that it holds a target through a silence and hardly pulls on one that is heard."""
JOURNEY = 1e5
"""Metres that a receiver of satellites may cover, until its track says more."""
TELLING, LOOSEST = 4.0, 0.02
"""Anchors that stand this many deviations out of their plane tell its sides apart in one round. A
deviation beyond the second, as a share of the array's radius, comes of a mistake and counts so."""
CROSSING = 0.25
"""The chance that a target which has been in the anchors' plane is now behind it."""
THIN = 0.25
"""Anchors in a band this much thinner than usual hardly tell its two sides apart."""
IMAGES = 8
"""The Gaussians that carry mirror images. Four now and then drop the right one."""


def _plane(points: Array) -> tuple[Array, Array, float]:
    """Return the centre and normal of the best plane, and the points' RMS distance from it."""
    offsets = points - (centre := points.mean(axis=0))
    normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    return centre, normal, math.sqrt(np.mean((offsets @ normal) ** 2))


class Mirror(NamedTuple):
    """The plane (in 2-D, the line) that the anchors lie nearest. `normal` points to the target.

    Flat, nearly flat and solid arrays differ only in how far behind it the target may be: its
    `leeway`. That is 0 where no reading could tell, and soon endless where every round does.
    """

    centre: Array
    normal: Array
    thickness: float
    leeway: float
    crossing: float = 0.0
    """The chance that the target is at the image of its track."""
    haze: float = 0.0
    """The deviation of a squared distance from the plane that the constants' doubt leaves."""

    @classmethod
    def of(cls, record: Record, deviation: float, near: Array | None) -> Self | None:
        """Face `near`; or else the floor from a ceiling. None if the leeway exceeds the array."""
        if record.in_orbit or record.readings.anchors is not None:
            return None
        centre, normal, thickness = _plane(record.places)
        clarity = thickness / (TELLING * min(deviation, LOOSEST * record.radius))
        if (leeway := thickness * math.expm1(min(clarity, 10.0) ** 2)) > record.radius:
            return None
        toward = (FLOOR - centre[-1]) * normal[-1] if near is None else (near - centre) @ normal
        return cls(centre, -normal if toward <= 0 else normal, thickness, leeway)

    @property
    def level(self) -> bool:
        """Whether it is more of a ceiling or a floor than of a slope, a wall or a line."""
        return len(self.normal) == 3 and abs(self.normal[2]) > LEVEL

    def in_front(self, record: Record) -> Array:
        """Return a point on the target's side."""
        return self.centre + 0.5 * record.radius * self.normal

    def distances(self, positions: Array) -> Array:
        return np.asarray((positions - self.centre) @ self.normal)

    def images(self, positions: Array) -> Array:
        return positions - 2 * self.distances(positions)[..., None] * self.normal

    def both_sides(self, state: Gaussian, speed: float) -> list[Gaussian]:
        """Return a state and its image, for a target that goes at up to `speed`.

        A track that was kept to one side is surer of its height and climb than it should be.
        """
        end, across = 2 * len(self.normal), np.outer(self.normal, self.normal)
        image, cov = state.mean.copy(), state.cov.copy()
        image[0:end:2] = self.images(image[0:end:2])
        image[1:end:2] -= 2 * across @ image[1:end:2]
        cov[:end, :end] += np.kron(across, np.diag([self.haze, speed**2]))
        return [Gaussian(state.mean, cov), Gaussian(image, cov)]

    def folded(self, positions: Array, covs: Array) -> tuple[Array, Array]:
        """Bring back what an update took behind the wall, and allow for a crossing.

        Readings fix h², so h is unsure by √(h² + haze) − h. Near the plane no slope shows that.
        """
        behind = (self.distances(positions) + self.leeway).clip(max=0.0)
        positions = positions - behind[:, None] * self.normal
        jumps = self.images(positions) - positions
        heights = np.abs(self.distances(positions))
        lacking = (
            np.sqrt(heights**2 + self.haze) - heights
        ) ** 2 - covs @ self.normal @ self.normal
        covs = covs + lacking.clip(0)[:, None, None] * np.outer(self.normal, self.normal)
        return positions, covs + self.crossing * jumps[:, :, None] * jumps[:, None]

    def touched_by(self, positions: Array, blur: float) -> Self:
        """Within `blur` of the plane, a target is in it for all that the readings say."""
        share = float(np.mean(self.distances(positions) < blur))
        return self._replace(crossing=CROSSING * min(share / 0.05, 1.0))


@attrs.frozen(eq=False)
class Area:
    """Where the target moves: its centre, and its spread along the rows of `axes`, up last."""

    centre: Array
    spread: Array
    axes: Array
    mirror: Mirror | None = None
    speed: float = 0.0
    """About the greatest that it has shown."""

    @property
    def wall(self) -> Array | None:
        """As `BoundedMotion` takes it."""
        if (mirror := self.mirror) is None:
            return None
        return np.append(mirror.normal, mirror.centre @ mirror.normal - mirror.leeway)


def thin(anchors: Array, heard: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which rows of `heard` mark only anchors near one plane (in 2-D, one line)."""
    offsets, (count, dims) = anchors - anchors.mean(axis=0), anchors.shape
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(count, -1)

    def thickness(chosen: NDArray[np.bool_]) -> Array:
        shares = chosen / chosen.sum(axis=1, keepdims=True)
        means, moments = shares @ offsets, (shares @ squares).reshape(-1, dims, dims)
        spreads = np.linalg.eigvalsh(moments - means[:, :, None] * means[:, None])
        return np.asarray(np.sqrt(spreads[:, 0].clip(0)))

    # The width of a neighbourhood of nine anchors, if they were spread evenly.
    spacing = thickness(np.ones((1, count), bool)) * min(3 / count**0.5, 1.0)
    return np.asarray(thickness(heard) < THIN * spacing)


def _heard_together(record: Record, accel: float, deviation: float) -> NDArray[np.bool_]:
    """Return which anchors are heard in each stretch that is too short for the target to stray.

    In T it strays by p² = accel T³ / 3, over which a range of d bends by p² / 2d. A stretch ends
    when that nears sigma. The first epoch after a longer silence stands alone.
    """
    pace = np.cbrt(accel / (deviation * record.radius))
    clock = (record.times - record.times[0]) * pace
    new = np.diff(np.floor(clock), prepend=0.0) > 0
    new[2:] |= np.diff(clock[:-1]) > 1
    stretch = np.cumsum(new)
    heard = np.zeros((stretch[-1] + 1, len(record.anchors)), bool)
    for values, channels in zip(record.readings.values.T, record.readings.channels.T, strict=True):
        read = ~np.isnan(values)
        ends = channels[read, None] if record.pairs is None else record.pairs[channels[read]]
        heard[stretch[read, None], ends] = True
    whole = heard[:-1]  # The last is cut short.
    return np.asarray(whole[whole.any(axis=1)])


def mirrored(record: Record, accel: float, deviation: float) -> NDArray[np.bool_]:
    """Return, for each stretch of the record, whether the anchors heard leave an image open.

    There are none if all the anchors ever heard are flat, since no reading would settle it.
    """
    heard = _heard_together(record, accel, deviation)
    if record.readings.anchors is not None or not len(heard):
        return np.zeros(0, bool)
    if _plane(record.anchors[heard.any(axis=0), : record.dims])[2] < deviation:
        return np.zeros(0, bool)
    blocks = np.array_split(heard, heard.size // 100_000 + 1)  # To bound the memory.
    return np.concatenate([thin(record.anchors[:, : record.dims], block) for block in blocks])


def east_north_up(point: Array) -> Array:
    """Return these directions as rows, at a point in ECEF."""
    up = point * [1, 1, 1 / (1 - 6.69438e-3)]  # The squared eccentricity of WGS 84.
    longitude, up = np.arctan2(up[1], up[0]), up / np.linalg.norm(up)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    return np.array([east, np.cross(up, east), up])


def first_area(record: Record, fix: Gaussian, mirror: Mirror | None) -> Area:
    """Return an area that holds the array and the first fix, with room to spare."""
    place, axes = fix.mean[: record.dims], np.eye(record.dims)
    if record.in_orbit:
        return Area(place, np.full(3, JOURNEY), east_north_up(place))
    middle, values = record.places.mean(axis=0), np.abs(record.readings.values)
    reach = (
        np.nanquantile(values[values < 1e100], 0.8) / abs(record.scale)
        if record.kind == "range"
        else 0.0
    )
    spread = MARGIN * max(record.radius, float(np.linalg.norm(place - middle)), float(reach))
    return Area(middle, np.full(record.dims, spread), axes, mirror)


def area_of(record: Record, states: Array, before: Area, sigma: float) -> Area:
    """Return the area that a first track covers, leaving out its wildest tenth."""
    end = 2 * record.dims
    speed = float(np.quantile(np.linalg.norm(states[:, 1:end:2], axis=1), 0.95))
    along = states[:, 0:end:2] @ before.axes.T
    along = along.clip(*np.quantile(along, [0.05, 0.95], axis=0))
    least = 10 * sigma if record.in_orbit else LEAST_SPREAD * record.radius
    spread = (MARGIN * along.std(axis=0)).clip(least)
    return attrs.evolve(before, centre=along.mean(axis=0) @ before.axes, spread=spread, speed=speed)


def first_fix(record: Record, sigma: float, near: Array | None, source: str) -> Gaussian:
    for _, fix in itertools.islice(fixes(record.sensor(sigma), record.readings, near=near), 1):
        return fix
    cause = f"the readings never reach enough anchors to fix a position in {record.dims}-D"
    remedy = f"Add anchors, or in 3-D give the height with {option('height', 'Z')}"
    if record.kind in ("toa", "pseudorange"):
        remedy += ". Readings that belong together need one time stamp, and each tag its own log"
    raise refusal(source, None, cause, remedy)
