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
from pm_bvecm.dynamics.forecast import DRAWN_CELLS
from pm_bvecm.dynamics.growth import Units
from pm_bvecm.dynamics.monitoring import Monitoring
from pm_bvecm.plots.common import (
    along,
    axes,
    check_most,
    legend_below,
    panels,
    part_of,
    same_scale,
    shortened,
    whole_numbers,
)
from pm_bvecm.result import Fit
from pm_bvecm.sample import Sample
from pm_bvecm.support import dims
from pm_bvecm.support.text import count_of, plot_label, when

MOST_IN_GRID = 12
#: How each kind of shock is named to the reader.
_SHOCKS = {
    "generalised": "generalised shocks of one standard deviation",
    "orthogonalised": "orthogonalised shocks of one standard deviation",
    "unit": "shocks of one unit",
    "structural": "structural shocks of one standard deviation",
    "lasting": "a lasting rise of one unit",
    "passing": "a rise of one unit for one period",
}
#: The kinds whose shocks are in units of their own, so that responses to them cannot be compared.
_IN_OWN_UNITS = ("unit", "lasting", "passing")
Responses = xr.DataArray | xr.Dataset


def _is_banded(result: Any) -> bool:
    return isinstance(result, xr.Dataset) and {"estimate", "low", "high"} <= {*result}


def _chosen(draws: Responses, dim: str, names: Any) -> Array:
    """Return where the named series stand along ``dim``; None names them all."""
    is_drawn = isinstance(draws, xr.DataArray) and {dims.CHAIN, dims.DRAW} <= {*draws.dims}
    if not (is_drawn or _is_banded(draws)) or dim not in draws.dims:
        source = "forecast" if dim == dims.SERIES else "irf or fevd"
        raise InputError(f"This plot needs draws by chain, draw and {dim}, from a fit's {source}.")
    return positions(names, draws.indexes[dim], dim)


def _pick(draws: Any, dim: str, name: Any) -> Any:
    """Select a series by name; None selects the first."""
    first = _chosen(draws, dim, name)[0]
    return draws.isel({dim: first})


def _paths(draws: xr.DataArray) -> Array:
    return np.concatenate(draws.transpose(dims.CHAIN, dims.DRAW, dims.STEP).to_numpy())


def _band(ax: Axes, places: Array, paths: Array, prob: float, **style: Any) -> None:
    low, high = np.quantile(paths, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    # A band over a single step has no width, and shows only by its edge.
    ax.fill_between(places, low, high, lw=6 * (len(places) == 1), **style)


def _fan(ax: Axes, places: Array, paths: Array) -> None:
    ax.plot(places, np.median(paths, axis=0), color="C0", label="median")
    for prob, alpha in ((0.5, 0.35), (0.9, 0.18)):
        _band(ax, places, paths, prob, color="C0", alpha=alpha, label=f"{prob:.0%} interval")


def _response(ax: Axes, chosen: Responses, beside: Responses | None) -> None:
    """Draw one response, and the same one of ``beside``."""
    results = [chosen]
    if beside is not None:
        if getattr(beside, "attrs", {}).get("kind") != chosen.attrs.get("kind"):
            raise InputError("beside must have responses to the same kind of shock.")
        same_response = _pick(beside, dims.RESPONSE, chosen[dims.RESPONSE].item())
        results.append(_pick(same_response, dims.SHOCK, chosen[dims.SHOCK].item()))
    ax.axhline(0, color="0.5", lw=0.8)
    for result in results:
        steps = result[dims.STEP].to_numpy()
        if isinstance(result, xr.DataArray):
            _fan(ax, steps, _paths(result))
        else:
            band = f"{result.attrs.get('prob', 0.9):.0%} bootstrap"
            ax.plot(steps, result["estimate"], color="C1", label="estimate")
            ax.plot(steps, result["low"], "--", color="C1", lw=0.9, label=band)
            ax.plot(steps, result["high"], "--", color="C1", lw=0.9)
    whole_numbers(ax.xaxis)


def _shock(draws: Responses) -> str:
    name = draws[dims.SHOCK].item()
    if draws.attrs.get("kind") in ("lasting", "passing"):
        return f"rise in {name}"
    if draws.attrs.get("kind") != "structural":
        return f"shock in {name}"
    return str(name) if "shock" in str(name) else f"{name} shock"


def _after(irf: Responses) -> str:
    return f"periods after {_SHOCKS.get(irf.attrs.get('kind', ''), 'the shock')}"


def _history(sample: Sample, units: Units, attrs: dict[str, Any]) -> Array:
    """Return (quantile, row, series) in a forecast's units, with the drawn cells of its attrs."""
    cells = np.tile(sample.published, (len(DRAWN_CELLS), 1, 1))
    drawn = [attrs.get(name, [np.nan]) for name in DRAWN_CELLS]
    if units.growth is None:  # the quantiles are then as modelled
        cells[:, np.isnan(sample.published)] = drawn
        return units.of_levels(cells, sample.terms)
    cells = units.of_levels(cells, sample.terms)
    cells[:, units.drawn_cells(sample)] = drawn
    return cells


def fan_chart(
    fit: Fit,
    forecast: xr.DataArray,
    series: Any = None,
    *,
    history: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Plot a series' last ``history`` rows, and its forecast with 50% and 90% bands.

    Values that were given are marked, and unobserved ones have their median and 90% interval. A
    forecast of growth is shown after the growth of the past.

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
    draws, ax = _pick(forecast, dims.SERIES, series), axes(ax)
    name = draws[dims.SERIES].item()
    record, sample = fit.record, fit.record.latest
    column = record.series.get_loc(name)
    coded = sample.axis.dates
    past = sample.levels.iloc[-history:]
    future = pd.Index(draws[dims.TIME].to_index().tolist()) if dims.TIME in draws.coords else None
    if future is not None and is_dated(future) and coded is not None:
        before, after = along(ax, coded[-history:]), along(ax, future)
    else:
        before = along(ax, past.index)
        numbered = future is not None and future.dtype.kind in "iuf"
        after = np.array(future if numbered else before[-1] + draws[dims.STEP])
    units = Units(record.logged, draws.attrs.get("growth"))
    low, middle, high = _history(sample, units, draws.attrs)[:, -history:, column]
    hidden = units.drawn_cells(sample)[-history:, column]
    paths = _paths(draws)
    ax.plot(
        before,
        np.where(hidden, np.nan, middle),
        ".-"[not hidden.any() :],
        color="black",
        lw=1,
        ms=2,
        label="observed",
    )
    if hidden.any():
        bars = np.array([middle - low, high - middle])[:, hidden]
        ax.errorbar(before[hidden], middle[hidden], bars, fmt=".", color="C2", label="unobserved")
    if "given" in draws.coords and (given := draws["given"].to_numpy()).any():
        ax.plot(after[given], paths[0, given], "o", ms=4, color="C3", zorder=3, label="given")
    if draws[dims.STEP][0] == 1 and not hidden[-1]:  # the fan opens from the last observation
        after = np.r_[before[-1:], after]
        paths = np.insert(paths, 0, middle[-1], axis=1)
    _fan(ax, after, paths)
    if units.growth:
        kind = "percent growth" if record.logged[column] else "change"
        ax.set_ylabel(f"{kind} over {count_of(units.growth, 'row')}")
    ax.set_title(plot_label(f"Forecast of {name}"))
    legend_below(ax, 6, columnspacing=1, handlelength=1.2, handletextpad=0.4)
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
    check_most(most)
    if result.z.empty:
        raise InputError(f"There is nothing to draw. {result.summary()}")
    order = np.lexsort([-result.z.iloc[-1].abs().fillna(0), result.alarms.isna()])
    names = result.z.columns[np.sort(order[:most])]
    grid = panels(ax, len(names), (7, 0.6 + 1.5 * len(names)), columns=1)
    for panel, name in zip(grid, names, strict=False):
        places = along(panel, result.z.index)
        title = f"{name}: {shortened(result.equations[name], 55)}"
        panel.axhspan(-2, 2, color="0.92")
        panel.axhline(0, color="0.5", lw=0.8)
        panel.plot(
            places, result.z[name].to_numpy(), lw=0.9, marker="." if len(places) < 30 else ""
        )
        if pd.notna(alarm := result.alarms[name]):
            first = places[result.z.index.get_loc(alarm)]
            panel.axvspan(first, places[-1], facecolor=("C3", 0.15), edgecolor="C3")
            title += f" (alarm at {when(alarm)})"
        panel.set_ylabel("z-score")
        panel.set_title(plot_label(title), loc="left", size=10)
    note = part_of(len(names), len(result.alarms), "relations")
    grid[len(names) - 1].set_xlabel(f"grey: within two training standard deviations{note}")
    return grid


def impulse_response(
    irf: Responses,
    response: Any = None,
    shock: Any = None,
    *,
    ax: Axes | None = None,
    beside: Responses | None = None,
) -> Axes:
    """Plot one response to one shock from `Fit.irf`, with 50% and 90% bands.

    `impulse_grid` shows several at once.

    Parameters
    ----------
    irf
        The result of `Fit.irf` by either method, or of `Fit.multipliers`.
    response, shock
        The two series. By default, the first of each.
    ax
        The axes to draw on. By default, new ones.
    beside
        The same responses by the other method, to draw over them.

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
    draws = _pick(_pick(irf, dims.RESPONSE, response), dims.SHOCK, shock)
    ax = axes(ax)
    _response(ax, draws, beside)
    article = "the" if irf.attrs.get("kind") == "structural" else "a"
    title = f"Response of {draws[dims.RESPONSE].item()} to {article} {_shock(draws)}"
    ax.set(title=plot_label(title), xlabel=_after(irf))
    legend_below(ax, 3)
    return ax


def impulse_grid(
    irf: Responses,
    responses: Any = None,
    shocks: Any = None,
    *,
    ax: Any = None,
    beside: Responses | None = None,
) -> Array:
    """Plot `Fit.irf` with a row for each response and a column for each shock.

    Each has its median and its 50% and 90% bands. A row has one scale, unless the shocks are of one
    unit each and so cannot be compared.

    Parameters
    ----------
    irf
        The result of `Fit.irf` by either method, or of `Fit.multipliers`.
    responses, shocks
        The series to show, up to 12 of each. By default, all that ``irf`` has.
    ax
        The axes to draw on, responses by shocks. By default, new ones with a legend under them.
    beside
        The same responses by the other method, to draw over them.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on, responses by shocks.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> bv.plots.impulse_grid(fit.irf(10), shocks=["y1", "y2"]).shape
    (4, 2)
    """
    rows, columns = _chosen(irf, dims.RESPONSE, responses), _chosen(irf, dims.SHOCK, shocks)
    height, width = len(rows), len(columns)
    if max(height, width) > MOST_IN_GRID:
        raise InputError(
            f"{height} responses to {width} shocks are too many to read. Name up to "
            f"{MOST_IN_GRID} of each in responses= and shocks=."
        )
    size = (max(5, 0.8 + 2.1 * width), 1.2 + 1.4 * height)
    grid = panels(ax, height * width, size, columns=width)[: height * width].reshape(height, width)
    for (row, column), panel in np.ndenumerate(grid):
        draws = irf.isel({dims.RESPONSE: rows[row], dims.SHOCK: columns[column]})
        _response(panel, draws, beside)
        if row == 0:
            panel.set_title(plot_label(_shock(draws)), size=10)
        if column == 0:
            panel.set_ylabel(f"response of\n{plot_label(draws[dims.RESPONSE].item())}")
    if irf.attrs.get("kind") not in _IN_OWN_UNITS:
        for line in grid:
            same_scale(line)
            for panel in line:
                panel.tick_params(labelleft=panel is line[0])
    if ax is None:
        figure = grid[0, 0].figure
        entries = grid[0, 0].get_legend_handles_labels()
        figure.legend(
            *entries, loc="outside lower center", ncols=3, frameon=False, title=_after(irf)
        )
    else:
        grid[-1, width // 2].set_xlabel(_after(irf))
        legend_below(grid[-1, width // 2], 3)
    return grid


def variance_shares(
    fevd: xr.DataArray, response: Any = None, *, most: int = 5, ax: Axes | None = None
) -> Axes:
    """Plot the ``most`` largest shocks' shares in one series from `Fit.fevd`, with 90% bands.

    Generalised shares overlap when the shocks are correlated, so they do not split the variance.
    The title then gives their sum. ``fit.fevd(kind="orthogonalised")`` has shares that sum to 1.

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
    check_most(most)
    draws = _pick(fevd, dims.RESPONSE, response)
    ax = axes(ax, (7, 4))
    means = draws.mean([dims.CHAIN, dims.DRAW])
    steps = draws[dims.STEP].to_numpy()
    shown = np.argsort(-means.mean(dims.STEP).to_numpy())[:most]
    for number, shock in enumerate(shown):
        one = draws.isel({dims.SHOCK: shock})
        paths = _paths(one)
        number = shock if fevd.attrs.get("kind") == "structural" else number  # as in its history
        label = plot_label(one[dims.SHOCK].item())
        marker = "." if len(steps) < 10 else ""
        ax.plot(steps, np.median(paths, axis=0), color=f"C{number}", marker=marker, label=label)
        _band(ax, steps, paths, 0.9, color=f"C{number}", alpha=0.2)
    title = plot_label(f"Forecast error variance of {draws[dims.RESPONSE].item()}")
    count = draws.sizes[dims.SHOCK]
    total = float(means.isel({dims.STEP: -1}).sum())
    if fevd.attrs.get("kind") == "orthogonalised":
        title += "\nOrthogonalised shares depend on the order of the series"
    elif fevd.attrs.get("kind") != "structural":
        title += "\nGeneralised shares overlap"
        if count > 1:
            title += f": {count} shocks sum to {total:.2f} at step {steps[-1]}"
    ax.set_title(title, size=11)
    ax.set(xlabel="periods ahead", ylabel="share: median, 90% interval", ylim=(0, 1.02))
    legend_below(ax, 5, title="shock" + part_of(len(shown), count, "shown, the largest"))
    whole_numbers(ax.xaxis)
    return ax
