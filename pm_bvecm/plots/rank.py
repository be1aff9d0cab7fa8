"""Plots of the rank and of the evidence for it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.plots.common import along, axes, panels, whole_numbers
from pm_bvecm.result import Fit
from pm_bvecm.summary import error_rate
from pm_bvecm.support.text import plot_label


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
    return ax


def spreads(fit: Fit, *, most: int = 6, ax: Any = None) -> Array:
    """Plot the first ``most`` spreads, each with its mean and two standard deviations.

    Parameters
    ----------
    fit
        A `Fit` of rank 1 or more.
    most
        The number of relations to show.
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
    if not fit.rank:
        raise InputError("There are no spreads at rank 0; see plots.scores.")
    titles = [f"{name}: {equation}" for name, equation in fit.relations["equation"].items()]
    return draw_spreads(fit.spreads.set_axis(titles, axis=1).iloc[:, :most], ax=ax)


def draw_spreads(values: pd.DataFrame, *, ax: Any = None) -> Array:
    """Plot each column under its name, with its mean and two standard deviations."""
    count = values.shape[1]
    grid = panels(ax, count, (7, 0.6 + 1.4 * count), stacked=True)
    for panel, (text, spread) in zip(grid, values.items(), strict=False):
        panel.axhspan(*(spread.mean() + 2 * spread.std() * np.array([-1, 1])), color="0.92")
        panel.axhline(spread.mean(), color="0.5", lw=0.8)
        panel.plot(along(panel, values.index), spread.to_numpy(), lw=0.9)
        panel.set_title(
            plot_label(text if len(text) < 80 else text[:77] + "..."), loc="left", size=10
        )
    return grid


def scores(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot each step's candidate against the best in panels without a further relation.

    Parameters
    ----------
    fit
        A `Fit` by the calibrated method.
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
    ax = axes(ax)
    shown = slice(fit.rank + 1)  # later steps only settle the rank at other levels
    found, null = evidence.step_score[shown], evidence.step_null[shown]
    steps = np.arange(1, len(found) + 1)
    jitter = np.linspace(-0.2, 0.2, 17)[np.arange(null.shape[1]) * 7 % 17]
    ax.scatter(steps[:, None] + jitter, null, s=8, color="0.7", label="bootstrap panels")
    label = f"needed at {error_rate(fit.record)}"
    ax.hlines(evidence.step_critical[shown], steps - 0.35, steps + 0.35, color="black", label=label)
    taken = "accepted" if fit.settings.rank is None else "within the fixed rank"
    for accepted, colour, name in ((True, "C0", taken), (False, "C3", "not accepted")):
        if (chosen := evidence.step_accepted[shown] == accepted).any():
            ax.scatter(steps[chosen], found[chosen], color=colour, label=name, zorder=3)
    ax.set_yscale("symlog", linthresh=5, linscale=1.5)
    ticks = np.array([-2, 0, 2, 4, 10, 20, 50, 100, 200, 500])
    ticks = ticks[ticks <= 1.5 * max(4, found.max(initial=0))]
    ax.set_yticks(ticks, map(str, ticks))
    ax.set(xlabel="candidate relation", ylabel="score", title="Scores against the noise floor")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    whole_numbers(ax.xaxis)
    return ax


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
        for method, marker in zip(rows, "osx^", strict=False):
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
