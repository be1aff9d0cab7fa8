"""Plots of the relations over time."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.dynamics.monitoring import spread_means
from pm_bvecm.plots.common import along, check_most, panels, part_of, shortened
from pm_bvecm.result import Fit
from pm_bvecm.support.text import plot_label
from pm_bvecm.views.tables import IDENTITY


def spreads(fit: Fit, *, most: int = 6, ax: Any = None) -> Array:
    """Plot the spreads, each with its mean and two standard deviations.

    Both are of the rows that were fitted, also after `Fit.apply`. As in `Fit.monitor`, the mean
    follows any seasons and any unrestricted trend. Breaks are marked, with their intervals.

    Parameters
    ----------
    fit
        A `Fit` of rank 1 or more.
    most
        The number of relations to show: the first ones, with identities last in line.
    ax
        The axes to draw on, one for each spread. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> axes = bv.plots.spreads(fit)
    """
    check_most(most)
    if not fit.rank:
        raise InputError("There are no spreads at rank 0; see plots.scores.")
    record, relations, values = fit.record, fit.relations, fit.spreads
    shown = np.sort(np.argsort((relations["kind"] == IDENTITY).to_numpy(), kind="stable")[:most])
    means = spread_means(record, record.latest.terms, record.current_rows)
    values.columns = [f"{name}: {equation}" for name, equation in relations["equation"].items()]
    note = ", in logs" if fit.settings.log is True else ""
    note += part_of(len(shown), fit.rank, "relations")
    for one in record.breaks:  # the steps go back into the means, where they can be seen
        term = record.inside_names.index(one.name)
        steps = record.current.terms.inside(np.arange(len(values)) + 1)
        shift = np.outer(steps[:, term], record.vecm.inside[term])
        values, means = values - shift, means - shift
    if record.breaks:
        note += "; red: breaks, whose steps are in the mean"
    grid = draw_spreads(values.iloc[:, shown], means[:, shown], len(record.levels), note, ax=ax)
    for panel, one in itertools.product(grid[: len(shown)], record.breaks):
        places = along(panel, record.levels.index)
        panel.axvspan(places[one.low], places[one.high], color="C3", alpha=0.15, lw=0)
        panel.axvline(places[one.row], color="C3", lw=1)
    return grid


def draw_spreads(
    values: pd.DataFrame,
    means: Array | None = None,
    fitted: int | None = None,
    note: str = "",
    *,
    ax: Any = None,
) -> Array:
    """Plot each column under its name, in a band that comes from the first ``fitted`` rows."""
    count = values.shape[1]
    grid = panels(ax, count, (7, 0.8 + 1.4 * count), columns=1)
    means = np.broadcast_to(values.mean().to_numpy() if means is None else means, values.shape)
    for panel, (text, spread), mean in zip(grid, values.items(), means.T, strict=False):
        places = along(panel, values.index)
        width = 2 * (spread - mean).iloc[:fitted].std()
        panel.fill_between(places, mean - width, mean + width, color="0.92", lw=0)
        panel.plot(places, mean, color="0.5", lw=0.8)
        if fitted is not None and fitted < len(values):
            panel.axvline(places[fitted - 1], color="black", ls=":", label="last row fitted")
            grid[0].legend(fontsize="small")
        panel.plot(places, spread.to_numpy(), color="C0", lw=0.9)
        panel.set_title(plot_label(shortened(text, 75)), loc="left", size=10)
    grid[count - 1].set_xlabel(f"grey: mean and two standard deviations{note}")
    return grid
