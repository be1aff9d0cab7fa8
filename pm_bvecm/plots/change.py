"""Plots of relations that change."""

from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.change.stability import recursive, varying_relations
from pm_bvecm.data.panel import positions
from pm_bvecm.plots.common import along, check_most, panels, part_of
from pm_bvecm.record import Record
from pm_bvecm.result import Fit
from pm_bvecm.support import dims
from pm_bvecm.support.text import plot_label

#: The normal quantile of a 90% band.
_BAND = 1.645


def stability(fit: Fit, relation: Any = None, *, ax: Any = None) -> Array:
    """Plot a relation's mean, speed and weights as estimated from the rows up to each date.

    A constant one settles down at its final estimate. `Fit.test_stability` has the tests. These
    estimates come from the spread's own equation, so the last need not be the fit's.

    Parameters
    ----------
    fit
        A `Fit` of rank 1 or more.
    relation
        The relation's name. By default, the first that is no identity.
    ax
        The axes to draw on, one for each estimate. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> len(bv.plots.stability(bv.fit(bv.example("pairs")), "r1"))
    3
    """
    record = Record.of(fit)
    number = varying_relations(record)[0]
    if relation is not None:
        number = positions(relation, record.relation_names, "relation")[0]
    table = recursive(record, number)
    grid = panels(ax, table.shape[1], (7, 0.8 + 1.4 * table.shape[1]), columns=1)
    for panel, (name, values) in zip(grid, table.items(), strict=False):
        panel.axhline(values.iloc[-1], color="0.5", lw=0.8)
        panel.plot(along(panel, table.index), values.to_numpy())
        panel.set_title(plot_label(f"{record.relation_names[number]}: {name}"), loc="left", size=10)
    grid[table.shape[1] - 1].set_xlabel("last row used; grey: the estimate from all rows")
    return grid


def tracking(track: xr.Dataset, *, most: int = 6, ax: Any = None) -> Array:
    """Plot the hedge ratios of `Fit.track` through time, with their 90% bands.

    A ratio is minus a series' weight. A relation that has none shows its mean.

    Parameters
    ----------
    track
        The result of `Fit.track`.
    most
        The number of ratios to show.
    ax
        The axes to draw on, one for each ratio. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> axes = bv.plots.tracking(bv.fit(bv.example("pairs")[["y6", "y14"]]).track())
    """
    check_most(most)
    if not isinstance(track, xr.Dataset) or "weights_sd" not in track:
        raise InputError("This plot needs the result of a fit's track.")
    lines = {}
    for name in track.indexes[dims.RELATION]:
        own = track.sel({dims.RELATION: name})
        for column in (free := np.flatnonzero((own["weights_sd"] > 0).any(dims.TIME))):
            one = own.isel({dims.SERIES: column})
            title = f"{name}: hedge ratio of {one[dims.SERIES].item()}"
            lines[title] = np.array([-one["weights"], one["weights_sd"], -one["smoothed"]])
        if not len(free):
            lines[f"{name}: mean"] = np.array([own["mean"], own["mean_sd"], own["smoothed_mean"]])
    count = min(len(lines), most or len(lines))
    grid = panels(ax, count, (7, 0.8 + 1.8 * count), columns=1)
    for panel, (title, (past, sd, smooth)) in zip(grid, lines.items(), strict=False):
        places = along(panel, track.indexes[dims.TIME])
        band = past + np.outer([-_BAND, _BAND], sd)
        panel.fill_between(places, *band, color="C0", alpha=0.2, lw=0)
        panel.plot(places, past, color="C0", lw=1)
        panel.plot(places, smooth, color="black", lw=1, ls="--")
        if (fitted := track.attrs.get("fitted_rows", len(places))) < len(places):
            panel.axvline(places[fitted - 1], color="black", ls=":")
        settled = np.r_[band[:, len(places) // 8 :].ravel(), smooth]  # the first bands are vast
        panel.set_ylim(settled.min(), settled.max())
        panel.set_title(plot_label(title), loc="left", size=10)
    note = part_of(count, len(lines), "ratios")
    grid[count - 1].set_xlabel(
        f"blue: from past rows, with a 90% band; dashed: from all rows{note}"
    )
    return grid
