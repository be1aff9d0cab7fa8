"""What all plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from map_em.arrays import Array
from map_em.errors import InputError, check_count
from pm_bvecm.support import labels


def axes(ax: Axes | None, size: tuple[float, float] = (7, 3.6)) -> Axes:
    """Return ``ax``, or new axes."""
    return panels(ax, 1, size)[0]


def panels(given: Any, count: int, size: tuple[float, float], *, columns: int = 0) -> Array:
    """Return the ``given`` axes as a flat array, or ``count`` new ones.

    New ones stand side by side, or in so many ``columns`` that share their x axis. ``given`` may be
    an empty figure to put them in, which needs no display.
    """
    if given is None:
        from matplotlib import pyplot

        given = pyplot.figure()
    if isinstance(given, Figure):
        given.set(size_inches=size, layout_engine="constrained")
        shape = (count // columns, columns) if columns else (1, count)
        given = given.subplots(*shape, sharex=bool(columns))
    given = np.ravel(given)
    if len(given) < count:
        raise InputError(f"This plot needs {count} axes, not {len(given)}.")
    return given


def check_most(most: int | None) -> None:
    """Refuse a limit that would leave nothing to draw. None sets no limit."""
    if most is not None:
        check_count("most", most, 1)


def same_scale(grid: Array) -> None:
    """Give axes the same range of y, so that they can be compared by eye."""
    limits = np.array([panel.get_ylim() for panel in grid])
    for panel in grid:
        panel.set_ylim(limits.min(), limits.max())


def shortened(equation: str, width: int) -> str:
    """Cut a long sum between its terms, so that no weight loses digits."""
    if len(equation) <= width:
        return equation
    cut = max(equation.rfind(sign, 0, width - 3) for sign in (" + ", " - "))
    return equation[: cut + 3 if cut > 0 else width - 3] + "..."


def part_of(shown: int, total: int, things: str) -> str:
    """Return the words that a title needs when the plot leaves something out."""
    return f" ({shown} of {total} {things})" if shown < total else ""


def legend_below(ax: Axes, columns: int = 1, **options: Any) -> None:
    """Put the legend under the x axis and its label, where it hides nothing."""
    drop = 36 if ax.get_xlabel() else 20
    under = ax.transAxes + ScaledTranslation(0, -drop / 72, ax.figure.dpi_scale_trans)
    options |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
    ax.legend(ncols=columns, frameon=False, fontsize="small", **options)


def legend_beside(ax: Axes, title: str = "") -> None:
    """Put the legend to the right of the axes, where it hides nothing."""
    ax.legend(
        title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small"
    )


def along(ax: Axes, index: pd.Index) -> Array:
    """Return the x values for row labels, and give dates short tick labels."""
    zoned = isinstance(index, pd.DatetimeIndex) and index.tz is not None
    values = labels.storable(index.tz_localize(None) if zoned else index)  # on the local clock
    if values.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif values.dtype.kind in "iuU":
        whole_numbers(ax.xaxis)
    return np.arange(len(values)) if values.dtype.kind == "U" else values


def whole_numbers(axis: Any) -> None:
    """Put ticks only at integers."""
    axis.set_major_locator(
        ticker.MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )
