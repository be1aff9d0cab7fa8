"""MAP-EM against sampling, in four panels."""

from typing import Any

import numpy as np

from map_em.arrays import Array
from pm_bvecm.plots.common import panels, whole_numbers
from pm_bvecm.posterior.spike_slab.comparison import Comparison
from pm_bvecm.support.text import plot_label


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
    grid = panels(ax, 4, (12, 3.8))
    intervals, support, ranks, seconds = grid[:4]
    rows = result.coefficients.head(most)
    places = np.arange(len(rows))
    intervals.hlines(places, rows["low"], rows["high"], lw=3, alpha=0.6, label="90% interval")
    intervals.plot(rows["map"], places, "x", color="C3", label="MAP-EM")
    intervals.axvline(0, color="0.7", lw=0.8)
    intervals.set_yticks(places, [plot_label(f"{one} on {other}") for one, other in rows.index])
    intervals.set(title="Coefficients of R", ylim=(len(rows) + 0.8, -0.7))
    intervals.legend(loc="lower center", ncols=2, fontsize="small", columnspacing=0.6)
    support.barh(places, rows["inclusion"], alpha=0.6)
    support.plot(rows["map_inclusion"], places, "x", color="C3")
    support.set(
        title="Inclusion probability", yticks=[], xlim=(-0.05, 1.05), ylim=intervals.get_ylim()
    )
    for shift, colour, name in zip((-0.2, 0.2), ("C3", "C0"), result.ranks, strict=True):
        ranks.bar(
            result.ranks.index + shift, result.ranks[name], 0.4, color=colour, alpha=0.7, label=name
        )
    ranks.set(title="Rank (posterior: given the basis)", ylabel="share", ylim=(0, 1.3))
    ranks.legend(loc="upper center", ncols=2, fontsize="small", columnspacing=0.6)
    whole_numbers(ranks.xaxis)
    bars = seconds.bar(result.seconds.index, result.seconds, color=["C3", "C0"], alpha=0.7)
    seconds.bar_label(bars, fmt="%.2f")
    seconds.set(title="Seconds", ymargin=0.12)
    return grid
