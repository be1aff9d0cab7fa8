"""Plots of posteriors: of the rank, and beside MAP-EM."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWN

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.plots.common import (
    axes,
    check_most,
    legend_below,
    legend_beside,
    panels,
    part_of,
    whole_numbers,
)
from pm_bvecm.posterior.ranks import shares_in
from pm_bvecm.posterior.spike_slab.comparison import Comparison
from pm_bvecm.support.text import plot_label


def rank_posterior(ranks: Any, *, ax: Axes | None = None) -> Axes:
    """Plot the probability of each rank, and what other assumptions make of it.

    Parameters
    ----------
    ranks
        The result of `Fit.rank_posterior` or `Fit.sample_joint`, which gets error bars of two Monte
        Carlo errors, or of `Fit.rank_sensitivity`, which gets a mark for each other row.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> ax = bv.plots.rank_posterior(bv.fit(bv.simulate(n_series=4, rank=1).data).rank_posterior())
    """
    if hasattr(ranks, "posterior") or hasattr(ranks, "prior"):
        ranks = shares_in(ranks)
    if not isinstance(ranks, pd.Series | pd.DataFrame):
        raise InputError(
            "ranks must be from fit.rank_posterior(), fit.rank_sensitivity() or fit.sample_joint()."
        )
    ax = axes(ax)
    title = f"{'Prior' if ranks.attrs.get('is_prior') else 'Posterior'} of the rank"
    if isinstance(ranks, pd.Series):
        errors = pd.Series(ranks.attrs.get("standard_error", []), dtype=float).reindex(ranks.index)
        ax.bar(ranks.index, ranks, yerr=2 * errors.fillna(0), alpha=0.7)
        if errors.any():
            ax.containers[-2].set_label("two Monte Carlo errors")
            ax.legend(frameon=False, fontsize="small")
        if ranks.attrs.get("method") == "search":
            title += "\namong the relations that the search can see: it may be higher"
    else:
        ax.bar(ranks.columns, ranks.iloc[0], color="0.8", label=plot_label(ranks.index[0]))
        shifts = np.linspace(-0.3, 0.3, len(ranks) - 1)
        settings = pd.factorize(ranks.index[1:].astype(str).str.split("=").str[0])[0]
        for number, (name, row) in enumerate(ranks.iloc[1:].iterrows()):
            style = f"C{settings[number]}{'^' if settings[number] in settings[:number] else 'v'}"
            ax.plot(row.index + shifts[number], row, style, label=plot_label(name), clip_on=False)
        legend_beside(ax)
    ax.set(xlabel="rank", ylabel="probability", title=title, ylim=(0, 1.03))
    whole_numbers(ax.xaxis)
    return ax


def comparison(result: Comparison, *, most: int = 15, ax: Any = None) -> Array:
    """Plot estimates against intervals, support against inclusion, the ranks and the time taken.

    Parameters
    ----------
    result
        The result of `compare`.
    most
        The number of coefficients to show.
    ax
        The axes to draw on, four of them. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> axes = bv.plots.comparison(bv.compare(fit, fit.sample()))
    """
    check_most(most)
    rows = result.coefficients.head(most)
    grid = panels(ax, 4, (12, 2.4 + 0.22 * max(len(rows), 6)))
    intervals, support, ranks, seconds = grid[:4]
    places = np.arange(len(rows))
    limits = (max(len(rows), 1) - 0.4, -0.7)
    # The marks stand above the intervals, which can be shorter than a mark is wide.
    intervals.hlines(places + 0.12, rows["low"], rows["high"], lw=3, label="90% interval")
    intervals.plot(rows["map"], places - 0.05, "C3", ls="", marker=CARETDOWN, ms=5, label="MAP-EM")
    intervals.axvline(0, color="0.7", lw=0.8)
    intervals.set_yticks(places, [plot_label(f"{one} on {other}") for one, other in rows.index])
    intervals.locator_params("x", nbins=3)
    intervals.ticklabel_format(axis="x", scilimits=(-3, 4))
    part = part_of(len(rows), len(result.coefficients), "shown")
    intervals.set(title="Coefficients of R", xlabel=f"scaled units{part}", ylim=limits)
    support.barh(places, rows["inclusion"], 0.6, alpha=0.6, label="posterior")
    support.plot(rows["map_inclusion"], places, "C3|", ms=9, mew=2, label="MAP-EM")
    support.set(title="Inclusion", xlabel="probability of the slab", xticks=[0, 0.5, 1])
    support.set(yticks=[], xlim=(-0.04, 1.04), ylim=limits)
    for panel in (intervals, support):
        if rows.empty:
            panel.text(0.5, 0.5, "none in the slab", ha="center", transform=panel.transAxes)
            panel.set_axis_off()
            for line in panel.lines:
                line.set_visible(False)
        else:
            legend_below(panel)
    shares = result.all_ranks().rename(columns={"posterior": "posterior given the basis"})
    for shift, colour, name in zip((-0.27, 0, 0.27), ("C3", "C0", "C2"), shares, strict=True):
        ranks.bar(shares.index + shift, shares[name], 0.27, color=colour, alpha=0.7, label=name)
    ranks.set(title="Rank", xlabel="independent relations", ylabel="share", ylim=(0, 1))
    whole_numbers(ranks.xaxis)
    legend_below(ranks)
    bars = seconds.bar(result.seconds.index, result.seconds, color=["C3", "C0"], alpha=0.7)
    seconds.bar_label(bars, fmt="%.2f")
    seconds.set(title="Seconds", ymargin=0.12)
    return grid
