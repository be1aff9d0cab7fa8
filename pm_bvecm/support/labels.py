"""Row labels as netCDF can hold them, and back again."""

import contextlib
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError


def storable(index: pd.Index) -> Array:
    """Return labels as numbers, text or time-zone-free timestamps (UTC; a period's start)."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else np.array(list(map(str, index)), str)


def for_xarray(index: pd.Index) -> pd.Index | Array:
    """Return labels for a result's coordinate, which can keep a time zone or durations."""
    zoned = getattr(index, "tz", None) is not None or index.dtype.kind == "m"
    return index.rename(None) if zoned else storable(index)


def describe(index: pd.Index) -> dict[str, Any]:
    """Return what `storable` loses."""
    facts: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.PeriodIndex):
        facts["period"] = index.freqstr
    elif isinstance(index, pd.DatetimeIndex):
        facts |= {"unit": index.unit, "freq": index.freqstr}
        facts["zone"] = None if index.tz is None else _zone_name(index)
    elif isinstance(index, pd.TimedeltaIndex):
        facts["duration"] = index.unit
    return facts


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Name the time zone. One without a standard name gets any that keeps the same clock."""

    def names() -> Iterator[str]:
        yield re.sub(r"^tzfile\('(.*zoneinfo[^/]*/)?|'\)$", "", str(index.tz))  # dateutil's too
        yield f"UTC{index[-1]:%z}"[:-2] + ":" + f"{index[-1]:%z}"[-2:]
        yield from sorted(zoneinfo.available_timezones())

    for name in names():
        with contextlib.suppress(KeyError, ValueError, OSError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return name
    raise InputError("The dates are in no standard time zone. Convert them with tz_convert.")


def restore(values: Array, facts: dict[str, Any]) -> pd.Index:
    """Undo `storable`."""
    index = pd.Index(values, name=facts["name"])
    if "period" in facts:
        return pd.PeriodIndex(index, freq=facts["period"])
    if "duration" in facts:
        return pd.to_timedelta(index).as_unit(facts["duration"])
    if "unit" in facts:
        index = index.as_unit(facts["unit"])
        if facts["zone"]:
            index = index.tz_localize("UTC").tz_convert(facts["zone"])
        with contextlib.suppress(ValueError):  # a custom calendar is more than its name says
            index.freq = facts["freq"]
    return index
