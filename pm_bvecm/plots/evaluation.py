"""The plot of `evaluate_forecasts`."""

import numpy as np
from matplotlib.axes import Axes

from map_em.errors import InputError
from pm_bvecm.plots.common import axes, legend_below
from pm_bvecm.study.evaluation import BASELINE, MODEL, Evaluation
from pm_bvecm.support import dims


def forecast_scores(result: Evaluation, *, ax: Axes | None = None) -> Axes:
    """Plot each model's CRPS over the autoregression's, by step. Lower is better.

    A dot is one series, and a line joins the geometric means over all series.

    Parameters
    ----------
    result
        That of `evaluate_forecasts`.
    ax
        The axes to draw on. By default, new ones.

    Returns
    -------
    Axes
        What was drawn on.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> data = bv.simulate(n_series=2, rank=1).data
    >>> ax = bv.plots.forecast_scores(bv.evaluate_forecasts(data, [1, 4], refit=500, rank=1))
    """
    if not isinstance(result, Evaluation):
        raise InputError("This plot needs the result of evaluate_forecasts.")
    ax, scores = axes(ax), result.table["crps"].unstack(MODEL, sort=False)
    ratios = scores.drop(columns=BASELINE).div(scores[BASELINE], axis=0)
    steps, places = np.unique(ratios.index.get_level_values(dims.STEP), return_inverse=True)
    ax.axhline(1, color="0.5", lw=0.8)
    for number, (model, values) in enumerate(ratios.items()):
        beside, colour = 0.1 * (number - 1), f"C{number}"
        ax.plot(places + beside, values, ".", color=colour, alpha=0.35)
        means = np.exp(np.log(values).groupby(places).mean())
        ax.plot(means.index + beside, means, "o-", color=colour, label=model)
    ax.set(xlabel="steps ahead", ylabel="CRPS over the autoregression's")
    ax.set(xlim=(-0.5, len(steps) - 0.5), title="Forecast scores (lower is better)")
    ax.set_xticks(range(len(steps)), list(map(str, steps)))
    legend_below(ax, 3)
    return ax
