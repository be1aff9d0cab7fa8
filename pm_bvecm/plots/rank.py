"""Plots of the rank and of the evidence for it."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from map_em.arrays import Array
from map_em.calibrated.null import critical_strength
from map_em.errors import InputError
from pm_bvecm.plots.common import axes, check_most, legend_below, panels, shortened, whole_numbers
from pm_bvecm.result import Fit
from pm_bvecm.support.text import plot_label
from pm_bvecm.views.conclusion import error_rate
from pm_bvecm.views.layout import SMALLEST_P


def rank_path(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the number of non-zero columns of R along Algorithm 1, or along Algorithm 2's runs.

    Parameters
    ----------
    fit
        A `Fit` by one of the paper's algorithms.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> data = bv.simulate("paper", n_series=6, rank=1).data
    >>> ax = bv.plots.rank_path(bv.fit(data, method="algorithm1"))
    """
    path, ensemble = fit.record.estimate.path, fit.record.estimate.ensemble
    if path is None:
        raise InputError("Only the paper's algorithms have a rank path; see plots.scores.")
    ax = axes(ax)
    steps = np.arange(1, len(path.counts) + 1)
    ax.plot(steps, path.counts, color="C3", label="one spike rate for all", zorder=3)
    if ensemble is not None:
        counts = np.where(ensemble.counts < 0, np.nan, ensemble.counts).T
        lines = ax.plot(steps[-1] + np.arange(len(counts)), counts, color="C0", alpha=0.15, lw=1)
        lines[0].set_label(f"{len(lines)} random runs")
        for handle in ax.legend().legend_handles:
            handle.set_alpha(1)  # type: ignore[union-attr]
    ax.set(
        xlabel="step", ylabel="non-zero columns of R", title=f"Rank path, ending at rank {fit.rank}"
    )
    whole_numbers(ax.yaxis)
    return ax


def rank_histogram(ranks: Fit | Any, *, ax: Axes | None = None) -> Axes:
    """Plot the ranks of Algorithm 2's runs, or any array of estimated ranks, with their mean.

    Parameters
    ----------
    ranks
        A `Fit` by Algorithm 2, or an array of ranks.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> ax = bv.plots.rank_histogram([1, 2, 2, 3])
    """
    values = ranks.rank_draws if isinstance(ranks, Fit) else np.ravel(ranks)
    if values is None:
        raise InputError("Only a fit by method='algorithm2' has a rank for each run.")
    ax = axes(ax)
    ax.hist(values, np.arange(np.floor(values.min()) - 1.5, values.max() + 2).tolist(), rwidth=0.8)
    ax.axvline(values.mean(), color="C3", label=f"mean {values.mean():.2f}")
    ax.set(xlabel="estimated rank", ylabel="count", title="Estimated ranks")
    ax.set_xlim(left=max(ax.get_xlim()[0], -0.6))
    ax.legend()
    whole_numbers(ax.xaxis)
    whole_numbers(ax.yaxis)
    return ax


def scores(fit: Fit, *, most: int = 25, ax: Axes | None = None) -> Axes:
    """Plot the evidence for each relation, and for the next candidate, beside that of noise.

    A mark is a candidate's score, on an axis labelled with the p-value that it gives. The grey bar
    is where the best candidate falls in 90% of bootstrap panels with no further relation. A
    relation that is there only because the rank was fixed is marked as forced.

    Parameters
    ----------
    fit
        A `Fit` by the calibrated method.
    most
        The number of candidates to show: the last ones, which decide the rank.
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
    >>> ax = bv.plots.scores(fit)
    """
    evidence = fit.record.estimate.evidence
    if evidence is None:
        raise InputError("Only a search by the calibrated method has scores.")
    check_most(most)
    count = min(fit.rank + 1, len(evidence.step_score))  # later steps only serve other levels
    steps = np.arange(count)[::-1][:most][::-1]
    ax = axes(ax, (8, 1.9 + 0.26 * max(len(steps), 3)))
    found, needed = evidence.step_score[steps], evidence.step_critical[steps]
    drawn = [maxima[~np.isnan(maxima)] for maxima in evidence.step_null[steps]]
    # An identity needs no bootstrap, so it has no bar.
    bounds = [np.quantile(x, [0.05, 0.95]) if len(x) else np.zeros(2) for x in drawn]
    low, high = np.reshape(bounds, (-1, 2)).T
    ax.barh(steps, high - low, 0.5, low, color="0.85", label="best in noise (90% of panels)")
    ax.vlines(
        needed, steps - 0.5, steps + 0.5, "black", label=f"needed at {error_rate(fit.record)}"
    )
    # Smaller p-values are extrapolated too far to be told apart, so they share one place.
    least = min(SMALLEST_P, fit.settings.level / 10)
    places = np.where(found > critical_strength(least), critical_strength(least) + 1.5, found)
    kept = evidence.step_accepted[steps]
    passes = found >= needed
    for chosen, style, name in (
        (kept & passes, "C0o", "accepted"),
        (kept & ~passes, "C1D", "forced by the fixed rank"),
        (~kept & passes, "C2s", "passes, but beyond the rank"),
        (~kept & ~passes, "C3X", "not accepted"),
    ):
        if chosen.any():
            ax.plot(places[chosen], steps[chosen], style, label=name)
    ticks = {critical_strength(p): f"{p:g}" for p in (0.9, 0.5, 0.1, 0.01, 0.001)}
    ticks[critical_strength(least) + 1.5] = f"<{least:g}"
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_yticks(steps, _step_names(fit)[steps], size="small")
    ax.use_sticky_edges = False
    ax.update_datalim([(max(ticks), 0)], updatey=False)
    ax.autoscale(axis="x")
    part = f" (the last {len(steps)} of {count} steps)" if count > len(steps) else ""
    ax.set(title=f"Evidence for each relation{part}", ylim=(count - 0.4, count - len(steps) - 0.6))
    ax.set_xlabel("p-value, allowing for the search (stronger to the right)")
    legend_below(ax, 2)
    return ax


def _step_names(fit: Fit) -> Array:
    """Name the search's steps. Johansen's relations are a rotation, so none belongs to a step."""
    names = [
        plot_label(f"{name}: {shortened(equation, 40)}") if fit.settings.sparse else f"step {step}"
        for step, (name, equation) in enumerate(fit.relations["equation"].items(), 1)
    ]
    return np.array([*names, "next candidate" if names else "best candidate"])


def power_curve(study: pd.DataFrame, *, ax: Any = None) -> Array:
    """Plot the table of ``pm-bvecm study power``, one axes for each size of panel.

    Parameters
    ----------
    study
        Percentages, with a column for each method and the index levels p, r, T and speed.
    ax
        The axes to draw on, one for each size. By default, new ones.

    Returns
    -------
    numpy.ndarray of Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> import pandas as pd
    >>> rows = {"p": 10, "r": 2, "T": 300, "speed": [0.05, 0.3], "calibrated": [20, 99]}
    >>> axes = bv.plots.power_curve(pd.DataFrame(rows).set_index(["p", "r", "T", "speed"]))
    """
    sizes = study.groupby(["p", "r", "T"])
    grid = panels(ax, len(sizes), (4.5 * len(sizes), 3.4))
    for panel, ((n_series, rank, n_obs), rows) in zip(grid, sizes, strict=False):
        for method, marker in zip(rows, cycle("osx^dv")):
            panel.plot(
                rows.index.get_level_values("speed"), rows[method], marker=marker, label=method
            )
        title = f"{n_series} series, {rank} pairs, {n_obs} rows"
        panel.set(
            xlabel="share of the gap closed a period",
            ylabel="exact rank (%)",
            title=title,
            ylim=(-4, 104),
        )
    grid[0].legend()
    return grid
