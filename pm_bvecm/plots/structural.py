"""The plot of a historical decomposition."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from map_em.errors import InputError
from pm_bvecm.data.panel import positions
from pm_bvecm.plots.common import along, axes, legend_below
from pm_bvecm.support import dims
from pm_bvecm.support.text import plot_label


def historical_decomposition(
    history: xr.DataArray, series: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Plot how far each shock has moved one series from its baseline.

    Parameters
    ----------
    history
        The ``historical_decomposition()`` of a result of `Fit.identify`.
    series
        The series to show. By default, the first.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> shocks = bv.fit(bv.example("pairs")[["y6", "y14"]]).identify()
    >>> ax = bv.plots.historical_decomposition(shocks.historical_decomposition(), "y14")
    """
    if getattr(history, "dims", None) != (dims.TIME, dims.SERIES, dims.SHOCK):
        raise InputError("This plot needs the historical_decomposition() of identified shocks.")
    column = positions(series, history.indexes[dims.SERIES], dims.SERIES)[0]
    parts, ax = history[:, column].drop_sel({dims.SHOCK: "baseline"}, errors="ignore"), axes(ax)
    places, values = along(ax, history.indexes[dims.TIME]), parts.to_numpy().T
    colours = [f"C{number}" for number in range(len(values))]
    names = list(map(plot_label, parts[dims.SHOCK].to_numpy()))
    for side, shown in ((np.maximum(values, 0), names), (np.minimum(values, 0), [])):
        ax.stackplot(places, side, labels=shown, colors=colours, alpha=0.7, lw=0, step="mid")
    ax.plot(places, values.sum(axis=0), color="black", lw=1, label="all shocks")
    name = plot_label(parts[dims.SERIES].item())
    ax.set(title=f"What each shock has added to {name}", ylabel="distance from the baseline")
    legend_below(ax, 5)
    return ax
