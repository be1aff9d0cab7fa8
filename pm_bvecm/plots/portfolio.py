"""Plots of backtests."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.panel import positions
from pm_bvecm.plots.common import (
    along,
    axes,
    check_most,
    legend_beside,
    panels,
    part_of,
    same_scale,
    whole_numbers,
)
from pm_bvecm.portfolio.baselines import EQUAL, INDEX, LOW_VARIANCE, RANDOM
from pm_bvecm.portfolio.rolling import WalkForward
from pm_bvecm.portfolio.split import Backtest
from pm_bvecm.support.text import plot_label

_BASELINE_STYLES = {
    INDEX: {"color": "black", "lw": 1},
    EQUAL: {"color": "0.6", "lw": 1},
    LOW_VARIANCE: {"color": "black", "ls": ":", "lw": 1.2},
}
MOST_LINES = 6
_NONE_FOUND = "no relation found"


def volatilities(result: Backtest, *, ax: Any = None) -> Array:
    """Plot training and test volatility: the portfolios found, beside random long-short ones.

    Parameters
    ----------
    result
        The result of `backtest`.
    ax
        The axes to draw on, two of them. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> result = bv.backtest(bv.simulate(n_series=4, rank=1).data, "2020-12-01", screen=False)
    >>> axes = bv.plots.volatilities(result)
    """
    grid = panels(ax, 2, (9, 3.4))
    bins = np.linspace(0, 1.05 * result.volatilities[["train_vol", "test_vol"]].max().max(), 41)
    for panel, column, title in zip(
        grid, ("train_vol", "test_vol"), ("Training", "Test"), strict=False
    ):
        values = result.volatilities[column]
        for name, part in values.groupby(level=0):
            colour = "0.6" if name == RANDOM else "C0"
            shares = np.full(len(part), 1 / len(part))
            panel.hist(
                part, bins, weights=shares, color=colour, alpha=0.7, label=f"{name} ({len(part)})"
            )
        panel.axvline(
            result.table.loc[LOW_VARIANCE, column],
            label=LOW_VARIANCE,
            **_BASELINE_STYLES[LOW_VARIANCE],
        )
        panel.set(title=title, xlabel="volatility (% a year)", ylabel="share of portfolios")
    legend_beside(grid[1], "" if result.fit.rank else _NONE_FOUND)
    return grid


def cumulative_returns(result: Backtest | WalkForward, *, ax: Any = None) -> Array:
    """Plot the gain on one unit of money: in training and in the test, or along a walk forward.

    Parameters
    ----------
    result
        The result of `backtest` or `walk_forward`.
    ax
        The axes to draw on, two for a backtest. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> result = bv.backtest(bv.simulate(n_series=4, rank=1).data, "2020-12-01", screen=False)
    >>> axes = bv.plots.cumulative_returns(result)
    """
    if isinstance(result, Backtest):
        periods = {"Training": result.train_values, "Test": result.test_values}
    else:
        periods = {"Out of sample, after costs": result.values}
    grid = panels(ax, len(periods), (9, 3.4))
    for panel, (title, values) in zip(grid, periods.items(), strict=False):
        places = along(panel, values.index)
        for number, name in enumerate(values):
            if name in _BASELINE_STYLES or number < MOST_LINES:
                style = _BASELINE_STYLES.get(name, {"lw": 1.3})
                panel.plot(places, 100 * (values[name] - 1), label=plot_label(name), **style)
        panel.set(title=title, ylabel="summed gain (% of the stake)")
    same_scale(grid[: len(periods)])
    count = sum(name not in _BASELINE_STYLES for name in values)
    title = part_of(MOST_LINES, count, "portfolios").strip(" ()") if count else _NONE_FOUND
    legend_beside(grid[len(periods) - 1], title)
    return grid


def top_weights(
    weights: pd.DataFrame,
    portfolio: Any = None,
    *,
    most: int = 25,
    index_weights: pd.Series | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one portfolio's largest weights (default: the first) against equal or index weights.

    Parameters
    ----------
    weights
        Series by portfolio, as `Fit.portfolios` returns them. They are drawn in their own units:
        money for a `backtest` or a fit to logs, but numbers of shares for a fit to raw prices.
    portfolio
        The column to show.
    most
        The number of series to show.
    index_weights
        An index's weights by series, to compare with.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> ax = bv.plots.top_weights(fit.portfolios())
    """
    check_most(most)
    if weights.columns.empty:
        raise InputError("There are no portfolios at rank 0.")
    column = weights.iloc[:, positions(portfolio, weights.columns, "portfolio")[0]]
    top = column[column != 0].sort_values(key=np.abs, ascending=False).iloc[:most]
    ax, places = axes(ax), np.arange(len(top))
    ax.bar(places, 100 * top, color=np.where(top > 0, "C0", "C3"))
    ax.axhline(100 / len(column), color="0.4", ls="--", lw=1, label="equal weight, long or short")
    ax.axhline(-100 / len(column), color="0.4", ls="--", lw=1)
    if index_weights is not None:
        shares = (index_weights / index_weights.sum()).reindex(top.index)
        ax.plot(places, 100 * shares, "o", color="black", ms=4, label="index weight")
    ax.set_xticks(places, map(plot_label, top.index), rotation=90 * (len(top) > 8))
    ax.set(
        title=plot_label(f"Weights of portfolio {column.name}")
        + part_of(len(top), (column != 0).sum(), "shown, the largest"),
        ylabel="% of absolute weights",
    )
    ax.legend(fontsize="small")
    return ax


def rank_over_time(result: WalkForward, *, ax: Axes | None = None) -> Axes:
    """Plot the rank found at each refit.

    Parameters
    ----------
    result
        The result of `walk_forward`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> walk = bv.walk_forward(bv.simulate(n_series=4, rank=1).data, step=30, screen=False)
    >>> ax = bv.plots.rank_over_time(walk)
    """
    ax, ranks = axes(ax), result.windows["rank"]
    ax.step(along(ax, ranks.index), ranks, where="post", marker="o")
    counted = "rank" if result.trades is None else "spreads"
    ax.set(
        title=f"{counted.capitalize()} at each refit", ylabel=counted, ylim=(-0.3, ranks.max() + 1)
    )
    whole_numbers(ax.yaxis)
    return ax
