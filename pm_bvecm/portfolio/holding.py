"""Hold each window's portfolios, and its baselines, until the next refit."""

from typing import Any

import numpy as np
import pandas as pd

from pm_bvecm.portfolio import market
from pm_bvecm.portfolio.baselines import EQUAL, LOW_VARIANCE, OURS, RANDOM, baselines
from pm_bvecm.views.weights import unit_gross

N_RANDOM = 100
STRATEGIES = [OURS, EQUAL, LOW_VARIANCE, *[RANDOM] * N_RANDOM]


def targets(
    prices: pd.DataFrame, screen: bool, settings: dict[str, Any]
) -> tuple[int, pd.DataFrame]:
    """Return a window's rank, and the weights of all strategies."""
    training, fit = market.train(prices, screen, settings)
    weights = baselines(training, N_RANDOM, fit.settings.random_seed)
    mix = fit.portfolios().sum(axis=1).to_numpy(float)
    weights.insert(0, OURS, unit_gross(mix) if fit.rank else 0.0)
    return fit.rank, weights


def hold(
    prices: pd.DataFrame, wanted: list[pd.DataFrame], ends: range, rebalanced: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each strategy's gain, and the money that it trades, in every period."""
    positions = np.zeros((prices.shape[1], wanted[0].shape[1]))
    gains, trades = [], []
    for end, target in zip(ends, wanted, strict=True):
        period = market.carried(prices, target.index, end - 1, end + ends.step).to_numpy()
        weights, places = target.to_numpy(), prices.columns.get_indexer(target.index)
        gains.append(market.gains(period, weights, rebalanced))
        traded = np.zeros_like(gains[-1])
        if rebalanced:
            traded[1:] = np.abs(period[1:-1] / period[:-2] - 1) @ np.abs(weights)
        positions[places] -= weights
        traded[0] = np.abs(positions).sum(axis=0)
        trades.append(traded)
        positions[:] = 0
        positions[places] = weights * (period[-1] / period[-2 if rebalanced else 0])[:, None]
    return np.vstack(gains), np.vstack(trades)
