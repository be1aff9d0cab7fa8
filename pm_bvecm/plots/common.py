"""What all plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.support import labels


def axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or new axes."""
    return panels(None, 1, size=(7, 3.6))[0] if ax is None else ax


def panels(given: Any, count: int, size: tuple[float, float], *, stacked: bool = False) -> Array:
    """Return the ``given`` axes as an array, or ``count`` new ones side by side or stacked."""
    if given is None:
        from matplotlib import pyplot

        shape = (count, 1) if stacked else (1, count)
        given = pyplot.subplots(*shape, figsize=size, layout="constrained", sharex=stacked)[1]
    given = np.ravel(given)
    if len(given) < count:
        raise InputError(f"This plot needs {count} axes, not {len(given)}.")
    return given


def along(ax: Axes, index: pd.Index) -> Array:
    """Return the x values for row labels, and give dates short tick labels."""
    zoned = isinstance(index, pd.DatetimeIndex) and index.tz is not None
    values = labels.storable(index.tz_localize(None) if zoned else index)  # on the local clock
    if values.dtype.kind == "M":
        locator = dates.AutoDateLocator(maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return np.arange(len(values)) if values.dtype.kind == "U" else values


def whole_numbers(axis: Any) -> None:
    """Put ticks only at integers."""
    axis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
