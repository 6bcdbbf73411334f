"""The parts of a date and time. A time is held as seconds since 1970 in UTC."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from operator import attrgetter
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from lss_dask.block import Array
from lss_dask.errors import InputError

# Each part of one time, as pandas numbers it. `date_part` gives the same for many.
PARTS: dict[str, Callable[[datetime], int]] = {
    **{name: attrgetter(name) for name in ("year", "month", "day", "hour", "minute")},
    "quarter": lambda time: (time.month + 2) // 3,
    "week": lambda time: time.isocalendar().week,
    "dayofyear": lambda time: time.timetuple().tm_yday,
    "weekday": datetime.weekday,
}
EARLIEST, LATEST = -62_135_000_000.0, 253_402_000_000.0  # within the years 1 to 9999 in every zone
ISO_TIME = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"
_OFFSET = re.compile(r"(?:UTC)?([+-])([01]\d):?([0-5]\d)")
_DAY = 86_400


@cache
def zone_named(name: str) -> tzinfo:
    """The zone with this IANA name, or with a fixed offset such as +02:00."""
    if name in ("UTC", "utc", "Z"):
        return UTC
    if found := _OFFSET.fullmatch(name):
        return timezone(timedelta(hours=int(found[1] + found[2]), minutes=int(found[1] + found[3])))
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        raise InputError(
            f"{name!r} is not a time zone: give a name such as 'Europe/Berlin' as tz"
        ) from None


def seconds_of(time: datetime, zone: tzinfo = UTC) -> float:
    """Seconds since 1970. A time without a zone is in `zone`."""
    return (time if time.tzinfo else time.replace(tzinfo=zone)).timestamp()


def date_part(part: str, seconds: Array, zone: str) -> Array:
    """One of PARTS on the clocks of `zone`, or NaN outside the years 1 to 9999. Cost O(n)."""
    is_valid = np.atleast_1d((seconds > EARLIEST) & (seconds < LATEST))
    whole = np.floor(np.where(is_valid, seconds, 0)).astype(np.int64)
    if zone_named(zone) is not UTC:
        whole += _offsets(whole, zone_named(zone), (_DAY, 300, 1))
    if part in ("hour", "minute"):
        found = whole // 3600 % 24 if part == "hour" else whole // 60 % 60
    else:
        days, places = _distinct(whole // _DAY)
        dates = (datetime.fromtimestamp(day * _DAY, UTC) for day in days)
        found = np.fromiter(map(PARTS[part], dates), np.int64)[places]
    return np.where(is_valid, found, np.nan)


def _offsets(seconds: Array, zone: tzinfo, steps: tuple[int, ...]) -> Array:
    """The zone's offset at each time. It is looked up at the ends of ever shorter intervals."""

    def offset(second: int) -> float:
        return (datetime.fromtimestamp(second, zone).utcoffset() or timedelta()).total_seconds()

    step, (starts, places) = steps[0], _distinct(seconds // steps[0])
    first, last = (
        np.array([offset(start * step + within) for start in starts], np.int64)
        for within in (0, step - 1)
    )
    found, is_changing = first[places], (first != last)[places]
    if is_changing.any():
        found[is_changing] = _offsets(seconds[is_changing], zone, steps[1:])
    return found


def _distinct(values: Array) -> tuple[list[int], Array]:
    coded = pa.array(values).dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()
