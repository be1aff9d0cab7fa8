"""Run a trading rule over the windows of a walk, and keep the books."""

import math
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.vecm import tracking
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.dynamics.monitoring import evidence_of
from pm_bvecm.portfolio.candidates import Spread
from pm_bvecm.portfolio.rule import UNPRICED, TradingRule, trades
from pm_bvecm.support.sums import weighted_sum
from pm_bvecm.views.weights import unit_gross

COLUMNS = [
    "strategy",
    "spread",
    "side",
    "z",
    "signal",
    "opened",
    "closed",
    "reason",
    "size",
    "gain",
    "after_costs",
]
#: The probability of the Sharpe ratio's interval, and its bootstrap's draws.
INTERVAL, DRAWS = 0.9, 2000
#: A price that is unchanged in this share of rows is probably an old quote.
STALE = 0.1


class Book:
    """One strategy's gains, costs and trades, for one unit of money, by row of the prices."""

    def __init__(
        self, prices: pd.DataFrame, log: bool, rule: TradingRule, cost_bps: float, year: float
    ) -> None:
        self._prices, self._log, self._rule = prices, log, rule
        self._axis = TimeAxis(prices.index)
        self._cost, self._borrow = cost_bps / 1e4, rule.borrow_bps / 1e4 / year
        self.gains, self.costs, self.traded = np.zeros((3, len(prices)))
        self.trades: list[tuple[Any, ...]] = []
        #: For each set of series, the first row at which it may be traded again.
        self._busy: dict[frozenset[Any], int] = {}

    def run(self, spreads: list[Spread], refit: int, window: int, step: int, seed: int) -> None:
        """Trade on the signals of ``step`` rows from ``refit`` on, with equal shares."""
        for number, spread in enumerate(spreads):
            rule, legs = self._rule, frozenset(spread.weights.index)
            patience = int(np.ceil(min(rule.half_lives * max(spread.half_life, 1), window)))
            horizon = step + patience + 2 * (rule.delay + UNPRICED)
            prices = self._prices[spread.weights.index].iloc[refit : refit + horizon + 1]
            weights = np.tile(spread.weights.to_numpy(), (len(prices), 1))
            gaps = self._levels(prices) @ weights[0] - self._means(spread, refit, len(prices))
            z, alarmed = gaps / spread.watch.gaps.std(ddof=1), np.zeros(len(gaps), bool)
            if rule.track:
                gaps, z, weights = self._tracked(spread, refit, window, len(prices))
            if rule.alarm is not None and (np.abs(z[:step]) >= rule.entry).any():
                rng = np.random.default_rng([seed, refit, number])
                evidence = evidence_of(spread.watch, gaps[1:], horizon, rule.alarm, rng)
                alarmed[1:] = np.maximum.accumulate(evidence >= 1)
            held, first = prices.ffill().to_numpy(), max(self._busy.get(legs, 0) - refit, 0)
            for trade in trades(rule, z, alarmed, patience, first, step):
                size = 1 / len(spreads)
                rows = np.arange(trade.opened, trade.closed + 1)
                hedges = weights[np.maximum(rows - rule.delay, trade.signal)]
                gain, cost = self._hold(hedges, held[rows], trade.side * size, refit + trade.opened)
                barred = math.ceil((trade.closed + 1) / step) * step  # until the next refit
                self._busy[legs] = refit + (barred if trade.reason == "alarm" else trade.closed)
                dates = prices.index[list(trade[:3])]
                side = "long" if trade.side > 0 else "short"
                self.trades.append(
                    (
                        _written(spread, self._log),
                        side,
                        z[trade.signal],
                        *dates,
                        trade.reason,
                        size,
                        100 * gain / size,
                        100 * (gain - cost) / size,
                    )
                )

    def _levels(self, prices: pd.DataFrame) -> Array:
        return np.log(prices.to_numpy()) if self._log else prices.to_numpy()

    def _tracked(self, spread: Spread, refit: int, window: int, count: int) -> list[Array]:
        """Return the gaps, z-scores and weights from ``refit`` on, tracked through its window."""
        legs, first = spread.weights.index, refit + 1 - window
        levels = self._levels(self._prices[legs].iloc[first : refit + count])
        pivot = 0 if spread.pivot is None else legs.get_loc(spread.pivot)
        seen, lead = ~np.isnan(levels.sum(axis=1)), spread.weights.iloc[pivot]
        y = lead * levels[:, pivot] - self._means(spread, refit, count, window - 1)
        y, x = y[seen], np.delete(levels[seen], pivot, axis=1)
        path = tracking.filtered(tracking.set_up(y, x, seen[:window].sum(), lags=False))[0]
        found = np.full((2, len(seen)), np.nan)
        found[:, seen] = tracking.gaps_and_z(y, x, path)
        weights = np.insert(-path.estimates[:, 1:], pivot, lead, axis=1)[seen.cumsum() - 1]
        return [values[window - 1 :] for values in (*found, weights)]

    def _means(self, spread: Spread, refit: int, count: int, back: int = 0) -> Array | float:
        """Return a spread's mean with its seasonal swing, from ``back`` rows before ``refit``."""
        if (seasons := len(spread.swing)) == 1:
            return spread.mean
        periods = self._axis.season_periods(seasons)[refit - back : refit + count]
        return spread.mean + spread.swing[(periods - periods[back]) % seasons]

    def stale_legs(self) -> list[Any]:
        """Return the series that were traded though their prices often stand still."""
        legs = self._prices.loc[:, self._prices.columns.isin(frozenset().union(*self._busy))]
        return list(legs.columns[(legs.diff() == 0).sum() > STALE * legs.count()])

    def _unit(self, spread: Spread, prices: Array) -> Array:
        """Return the money in each leg of one unit of gross exposure."""
        return unit_gross(spread.weights.to_numpy() * (1 if self._log else prices))

    def money(self, spreads: list[Spread], row: int) -> pd.Series:
        """Return the money in each series, were all of the spreads bought at ``row``."""
        total = pd.Series(0.0, self._prices.columns)
        for spread in spreads:
            legs = spread.weights.index
            last = self._prices[legs].iloc[: row + 1].ffill().to_numpy()[-1]
            total[legs] += self._unit(spread, last) / len(spreads)
        return total

    def _hold(self, weights: Array, path: Array, money: float, opened: int) -> tuple[float, float]:
        """Buy shares for a gross ``money``, keep them at each row's ``weights``, and sell them."""
        shares = weights / (path[0] if self._log else 1)
        shares = money * shares / np.abs(shares[0] * path[0]).sum()
        shares[-1] = shares[max(len(path) - 2, 0)]  # the last row only sells
        positions, gains = shares * path, np.r_[0, np.vecdot(shares[:-1], np.diff(path, axis=0))]
        traded = np.abs(np.diff(shares, axis=0, prepend=0) * path).sum(axis=1)
        traded[-1] += np.abs(positions[-1]).sum()
        costs = self._cost * traded
        costs[1:] += self._borrow * np.maximum(-positions[:-1], 0).sum(axis=1)
        rows = slice(opened, opened + len(path))
        self.gains[rows] += gains
        self.costs[rows] += costs
        self.traded[rows] += traded
        return float(gains.sum()), float(costs.sum())


def _written(spread: Spread, log: bool) -> str:
    """Write a spread with one weight of 1. Its sign is kept: "long" and ``z`` refer to it."""
    weights = spread.weights
    lead = weights == 1 if (weights == 1).any() else weights > 0
    weights = weights / abs(weights.iloc[int(lead.argmax())])
    terms = sorted(weights.items(), key=lambda item: item[1] != 1)
    return weighted_sum((f"log {name}" if log else str(name), weight) for name, weight in terms)


def sharpe_ratios(net: Array, year: float, rng: np.random.Generator) -> Array:
    """Return each column's Sharpe ratio and its interval, by a circular block bootstrap.

    Blocks of the square root of the rows keep the gains of one trade together.
    """
    n_rows = len(net)
    block = int(np.ceil(np.sqrt(n_rows)))
    powers = np.stack([net, net**2], axis=1)
    totals = np.cumsum(np.concatenate([0 * powers[:1], powers, powers[:block]]), axis=0)
    means = (totals[block : block + n_rows] - totals[:n_rows]) / block
    drawn = means[rng.integers(n_rows, size=(DRAWS, n_rows // block))].mean(axis=1)
    moments = np.concatenate([powers.mean(axis=0)[None], drawn])
    variance = (moments[:, 1] - moments[:, 0] ** 2) * n_rows / max(n_rows - 1, 1)
    ratios = moments[:, 0] * np.sqrt(year / np.maximum(variance, 1e-300))
    bounds = np.quantile(ratios[1:], [(1 - INTERVAL) / 2, (1 + INTERVAL) / 2], axis=0)
    return np.where(net.any(axis=0), np.vstack([ratios[0], bounds]), np.nan)
