"""``bv.plots``. Each draws on the axes that it is given, or on new ones, and returns them.

The files go by what they plot. To add a plot, start at `common.py`, which makes axes and legends.
"""

from pm_bvecm.plots.change import stability, tracking
from pm_bvecm.plots.dynamics import (
    fan_chart,
    impulse_grid,
    impulse_response,
    monitoring,
    variance_shares,
)
from pm_bvecm.plots.evaluation import forecast_scores
from pm_bvecm.plots.factors import factors
from pm_bvecm.plots.network import ties
from pm_bvecm.plots.portfolio import cumulative_returns, rank_over_time, top_weights, volatilities
from pm_bvecm.plots.posterior import comparison, rank_posterior
from pm_bvecm.plots.rank import power_curve, rank_histogram, rank_path, scores
from pm_bvecm.plots.relations import spreads
from pm_bvecm.plots.structural import historical_decomposition

__all__ = [
    "comparison",
    "cumulative_returns",
    "factors",
    "fan_chart",
    "forecast_scores",
    "historical_decomposition",
    "impulse_grid",
    "impulse_response",
    "monitoring",
    "power_curve",
    "rank_histogram",
    "rank_over_time",
    "rank_path",
    "rank_posterior",
    "scores",
    "spreads",
    "stability",
    "ties",
    "top_weights",
    "tracking",
    "variance_shares",
    "volatilities",
]
