"""Reading an IMU or odometry, in SI units and on the clock of a log."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from ssm.core.support.values import Value
from ssm.logs._aiding.kinds import IMU, ODOMETRY, RATE, SPEED, TURN
from ssm.logs._aiding.samples import samples
from ssm.logs._aiding.schema import Aiding
from ssm.logs._aiding.units import forces_in_si, in_si, rates_in_si, stated
from ssm.logs._cells.columns import Columns
from ssm.logs._layouts.options import Options
from ssm.logs._log import Log
from ssm.logs._read import Readable


@attrs.frozen(slots=False, kw_only=True, eq=False)
class Imu(Value):
    """What an accelerometer and a gyroscope read, in their own axes.

    Attributes
    ----------
    times : ndarray, shape (rows,)
        Seconds on the log's clock, strictly increasing.
    forces : ndarray, shape (rows, 3)
        Specific force in m/s²: at rest, 9.8 upwards.
    rates : ndarray, shape (rows, 3)
        Angular rates in rad/s.
    source : str
        The name of the file, for messages.
    notes : tuple of str
        What was assumed or left out.
    guessed_unit : str or None
        "rad/s" or "deg/s", whichever the file's rates were taken for, if nothing gave their unit.
    """

    times: NDArray[np.float64]
    forces: NDArray[np.float64]
    rates: NDArray[np.float64]
    source: str = "the IMU"
    notes: tuple[str, ...] = ()
    guessed_unit: str | None = None


@attrs.frozen(slots=False, kw_only=True, eq=False)
class Odometry(Value):
    """How fast a vehicle went and turned.

    Attributes
    ----------
    times : ndarray, shape (rows,)
        Seconds on the log's clock, strictly increasing.
    speeds : ndarray, shape (rows,)
        m/s forward.
    turn_rates : ndarray, shape (rows,)
        rad/s anticlockwise.
    source, notes, guessed_unit
        As for `Imu`. The last is that of the turn rates.
    """

    times: NDArray[np.float64]
    speeds: NDArray[np.float64]
    turn_rates: NDArray[np.float64]
    source: str = "the odometry"
    notes: tuple[str, ...] = ()
    guessed_unit: str | None = None


def read_imu(
    source: Readable,
    log: Log,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    topic: str | None = None,
    sheet: str | None = None,
    header: str | Sequence[str] | None = None,
    rate: float | None = None,
    offset: float = 0.0,
) -> Imu:
    """Read an accelerometer and a gyroscope, and put them on the clock of `log`.

    Parameters
    ----------
    source : path, "-", open file or DataFrame
        A table or JSON with ``t``, ``ax``, ``ay``, ``az``, ``gx``, ``gy`` and ``gz``, by these or
        other common names; or ``sensor_msgs/Imu`` in a bag. With a ``tag`` column, the rows of the
        log's tag.
    log : Log
        The log that it aids.
    columns : mapping, optional
        As for `read_log`. A header may be followed by its unit: ``{"gx": "gyro_x (deg/s)"}``.
    time_unit : str, optional
        Of times for which the file states none, unless only another fits the log's times.
    encoding, decimal, day_first, topic, sheet, header
        As for `read_log`.
    rate, offset
        As for `read_truth`.

    Raises
    ------
    LogError
        If the file is unreadable, wrong or ambiguous, has no gravity in it, or does not overlap
        the log in time.
    """
    options = Options(
        columns=columns,
        encoding=encoding,
        decimal=decimal,
        time_unit=time_unit,
        day_first=day_first,
        topic=topic,
        sheet=sheet,
        header=header,
        rate=rate,
        offset=offset,
    )
    table, accelerometer, gyroscope = samples(source, Aiding(IMU, "imu-"), log, options)
    forces, found = forces_in_si(table, accelerometer)
    # Devices that give g mostly give degrees too.
    rates, guess = rates_in_si(table, RATE, gyroscope, 3.0 if found in ("g", "mg") else 8.0)
    return Imu(
        times=accelerometer.times,
        forces=forces,
        rates=rates,
        source=table.source,
        notes=tuple(table.notes),
        guessed_unit=guess,
    )


def read_odometry(
    source: Readable,
    log: Log,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    time_unit: str | None = None,
    day_first: bool | None = None,
    topic: str | None = None,
    sheet: str | None = None,
    header: str | Sequence[str] | None = None,
    rate: float | None = None,
    offset: float = 0.0,
) -> Odometry:
    """Read speeds and turn rates, and put them on the clock of `log`.

    `source` has ``t``, ``speed`` and ``turn_rate``, or is a bag with ``nav_msgs/Odometry`` or a
    twist. Speeds with no unit are m/s. All else is as for `read_imu`.
    """
    options = Options(
        columns=columns,
        encoding=encoding,
        decimal=decimal,
        time_unit=time_unit,
        day_first=day_first,
        topic=topic,
        sheet=sheet,
        header=header,
        rate=rate,
        offset=offset,
    )
    table, wheels, turning = samples(source, Aiding(ODOMETRY, "odometry-"), log, options)
    size = stated(table, SPEED)
    speeds = in_si(table, SPEED, wheels, 1.0 if size is None else size)
    rates, guess = rates_in_si(table, TURN, turning, 8.0)
    return Odometry(
        times=wheels.times,
        speeds=speeds[:, 0],
        turn_rates=rates[:, 0],
        source=table.source,
        notes=tuple(table.notes),
        guessed_unit=guess,
    )
