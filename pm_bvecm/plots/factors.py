"""The plot of a fit's common factors."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.vecm.factors import Factors
from pm_bvecm.plots.common import along, legend_beside, panels
from pm_bvecm.record import Record
from pm_bvecm.result import Fit
from pm_bvecm.support.text import plot_label
from pm_bvecm.views.factors import who_follows

#: The most series that are named along the axis.
MOST_NAMES = 40
#: The shortest half-life that is drawn, in rows.
SHORTEST = 0.1


def factors(fit: Fit, *, ax: Any = None) -> Array:
    """Plot the common factors, each series' loadings on them, and the half-life of its gap.

    Parameters
    ----------
    fit
        A `Fit` that has `Fit.factors`.
    ax
        Three axes to draw on. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate("followers", n_series=30, rank=24).data)
    >>> axes = bv.plots.factors(fit)
    """
    record = Record.of(fit)
    if (found := record.vecm.factors) is None:
        raise InputError("This fit has no factors, since few of its series follow common trends.")
    if ax is None or not np.ndim(ax):
        figure = panels(ax, 1, (9, 8.5))[0].figure
        figure.clear()
        ax = figure.subplots(3)
    grid = panels(ax, 3, (9, 8.5))
    _draw_values(grid[0], record, found)
    _draw_loadings(grid[1], record, found)
    _draw_half_lives(grid[2], record, found)
    return grid


def _draw_values(ax: Axes, record: Record, found: Factors) -> None:
    values = found.values(record.current.panel)
    ax.plot(
        along(ax, record.current.levels.index), values - np.nanmean(values, axis=0), linewidth=1
    )
    for line, name in zip(ax.lines, found.names, strict=False):
        line.set_label(name)
    ax.set(title=who_follows(record, found), ylabel="factor, less its mean")
    legend_beside(ax)


def _draw_loadings(ax: Axes, record: Record, found: Factors) -> None:
    ax.plot(found.loadings / record.system.typical_change[:, None], ".", markersize=5)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set(title="Loadings", ylabel="over the series'\ntypical change")
    _name_series(ax, record)


def _draw_half_lives(ax: Axes, record: Record, found: Factors) -> None:
    places, follows = np.arange(record.n_series), found.follows
    lives = np.clip(found.half_life[follows], SHORTEST, record.n_obs)
    ax.plot(places[follows], lives, "o", color="0.2", markersize=4, label="follows")
    if not follows.all():
        at_the_top = np.full((~follows).sum(), record.n_obs)
        ax.plot(places[~follows], at_the_top, "x", color="C3", label="goes its own way")
        legend_beside(ax)
    ax.set(title="Half-life of each gap", ylabel="rows", yscale="log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
    _name_series(ax, record)


def _name_series(ax: Axes, record: Record) -> None:
    places = np.arange(0, record.n_series, math.ceil(record.n_series / MOST_NAMES))
    names = [plot_label(name) for name in record.series[places]]
    ax.set_xticks(places, names, rotation=90, fontsize="x-small")
    ax.set_xlim(-1, record.n_series)
