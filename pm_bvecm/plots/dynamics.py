"""Plots of forecasts, impulse responses and variance shares, with their bands."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.panel import positions
from pm_bvecm.data.time.index import is_dated
from pm_bvecm.dynamics.monitoring import Monitoring
from pm_bvecm.plots.common import along, axes, panels, whole_numbers
from pm_bvecm.result import Fit
from pm_bvecm.support import dims
from pm_bvecm.support.text import plot_label, when


def _pick(draws: xr.DataArray, dim: str, name: Any) -> xr.DataArray:
    """Select a series by name; None selects the first."""
    return draws.isel({dim: positions(name, draws.indexes[dim], dim)[0]})


def _bands(
    ax: Axes, places: Array, draws: xr.DataArray, colour: str, label: str, *probs: float
) -> None:
    values = draws.transpose(dims.CHAIN, dims.DRAW, dims.STEP).to_numpy()
    ax.plot(places, np.median(values, axis=(0, 1)), color=colour, label=label)
    for prob in probs:
        low, high = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=(0, 1))
        ax.fill_between(places, low, high, color=colour, alpha=0.2, lw=0)


def fan_chart(
    fit: Fit,
    forecast: xr.DataArray,
    series: Any = None,
    *,
    history: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Plot a series' last ``history`` rows, and its forecast with 50% and 90% bands.

    Parameters
    ----------
    fit, forecast
        A `Fit`, and the result of its `Fit.forecast`.
    series
        The series to show. By default, the first.
    history
        The number of observed rows to show.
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
    >>> ax = bv.plots.fan_chart(fit, fit.forecast(20), "y2")
    """
    ax, draws = axes(ax), _pick(forecast, dims.SERIES, series)
    name = draws[dims.SERIES].item()
    past = fit.record.current.levels[name].iloc[-history:]
    coded = fit.record.current.axis.dates
    future = pd.Index(draws[dims.TIME].to_index().tolist()) if dims.TIME in draws.coords else None
    if future is not None and is_dated(future) and coded is not None:
        before, after = along(ax, coded[-history:]), along(ax, future)
    else:
        before = along(ax, past.index)
        numbered = future is not None and future.dtype.kind in "iuf"
        after = np.array(future if numbered else before[-1] + draws[dims.STEP])
    logged = fit.record.logged[fit.record.series.get_loc(name)]
    ax.plot(before, np.exp(past) if logged else past, color="black", lw=1, label="observed")
    _bands(ax, after, draws, "C0", "median, 50% and 90% bands", 0.5, 0.9)
    ax.set_title(plot_label(f"Forecast of {name}"))
    ax.legend()
    return ax


def monitoring(result: Monitoring, *, most: int = 6, ax: Any = None) -> Array:
    """Plot the z-scores of `Fit.monitor`, shaded from any alarm on.

    Parameters
    ----------
    result
        The result of `Fit.monitor`.
    most
        The number of relations to show: first those with an alarm, then the furthest from 0.
    ax
        The axes to draw on, one for each relation. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> prices = bv.example("pairs")
    >>> axes = bv.plots.monitoring(bv.fit(prices[:400]).monitor(prices))
    """
    if result.z.empty:
        raise InputError(f"There is nothing to draw. {result.summary()}")
    order = np.lexsort([-result.z.iloc[-1].abs().fillna(0), result.alarms.isna()])
    names = result.z.columns[np.sort(order[:most])]
    grid = panels(ax, len(names), (7, 0.6 + 1.5 * len(names)), stacked=True)
    for panel, name in zip(grid, names, strict=False):
        places, title = along(panel, result.z.index), f"{name}: {result.equations[name][:60]}"
        panel.axhspan(-2, 2, color="0.92")
        panel.axhline(0, color="0.5", lw=0.8)
        panel.plot(places, result.z[name].to_numpy(), lw=0.9, marker="." * (len(places) < 30))
        if pd.notna(alarm := result.alarms[name]):
            first = places[result.z.index.get_loc(alarm)]
            panel.axvspan(first, places[-1], color="C3", alpha=0.15)
            title += f" (alarm at {when(alarm)})"
        panel.set_ylabel("z-score")
        panel.set_title(plot_label(title), loc="left", size=10)
    return grid


def impulse_response(
    irf: xr.DataArray, response: Any = None, shock: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Plot one response to one shock from `Fit.irf`, with 50% and 90% bands.

    Parameters
    ----------
    irf
        The result of `Fit.irf`.
    response, shock
        The two series. By default, the first of each.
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
    >>> ax = bv.plots.impulse_response(fit.irf(10), "y1", "y2")
    """
    ax, draws = axes(ax), _pick(_pick(irf, dims.RESPONSE, response), dims.SHOCK, shock)
    ax.axhline(0, color="0.7", lw=0.8)
    _bands(ax, draws[dims.STEP].to_numpy(), draws, "C0", "median", 0.5, 0.9)
    title = f"Response of {draws[dims.RESPONSE].item()} to a shock in {draws[dims.SHOCK].item()}"
    ax.set(title=plot_label(title), xlabel="periods after the shock")
    whole_numbers(ax.xaxis)
    return ax


def variance_shares(
    fevd: xr.DataArray, response: Any = None, *, most: int = 5, ax: Axes | None = None
) -> Axes:
    """Plot the ``most`` largest shocks' shares in one series from `Fit.fevd`, with 90% bands.

    Parameters
    ----------
    fevd
        The result of `Fit.fevd`.
    response
        The series whose variance is split. By default, the first.
    most
        The number of shocks to show.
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
    >>> ax = bv.plots.variance_shares(fit.fevd(10), "y1")
    """
    ax, draws = axes(ax), _pick(fevd, dims.RESPONSE, response)
    sizes = draws.mean([dims.CHAIN, dims.DRAW, dims.STEP]).to_numpy()
    for number, shock in enumerate(np.argsort(-sizes)[:most]):
        one = draws.isel({dims.SHOCK: shock})
        _bands(
            ax,
            one[dims.STEP].to_numpy(),
            one,
            f"C{number}",
            plot_label(one[dims.SHOCK].item()),
            0.9,
        )
    title = plot_label(f"Forecast error variance of {draws[dims.RESPONSE].item()}")
    ax.set(title=title, xlabel="periods ahead", ylabel="share", ylim=(0, 1.02))
    ax.legend(title="shock")
    whole_numbers(ax.xaxis)
    return ax
