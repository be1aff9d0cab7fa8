"""The spreads that a trading rule is given in one window: ours, and three rivals' as many."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.errors import InputError
from map_em.methods import spread_half_lives
from map_em.notes import collecting
from map_em.vecm import engle_granger
from map_em.vecm.alarms import Watch
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.data.cleaning import clean
from pm_bvecm.data.time.axis import TimeAxis
from pm_bvecm.dynamics.monitoring import watches
from pm_bvecm.pairs import find_pairs
from pm_bvecm.portfolio import market
from pm_bvecm.portfolio.baselines import OURS
from pm_bvecm.portfolio.rule import TradingRule

CORRELATED, ENGLE_GRANGER, NEIGHBOURS = "most correlated", "Engle-Granger", "random neighbours"
STRATEGIES = (OURS, CORRELATED, ENGLE_GRANGER, NEIGHBOURS)
#: A random series is paired with one of this many that correlate most with it.
NEAREST = 5


@dataclass(frozen=True)
class Spread:
    """Weights on some prices, or on their logs, with the training mean and behaviour of the sum.

    ``swing`` is what the seasons add to that mean, at the window's last row and each one after it.
    ``pivot`` names the series whose weight stays as it is under tracking; by default, the first.
    """

    weights: pd.Series
    mean: float
    watch: Watch
    half_life: float
    swing: Array = field(default_factory=lambda: np.zeros(1))
    pivot: Any = None


def spreads_of(
    prices: pd.DataFrame, screen: bool, settings: dict[str, Any], rule: TradingRule, end: int
) -> tuple[int, dict[str, list[Spread]]]:
    """Return the number of series in use, and each strategy's spreads, at the row ``end``."""
    log, seed = settings.get("log", False), settings.get("random_seed", 0)
    if rule.pairs is None:
        training, fit = market.train(prices, screen, settings)
        levels, swings = _adjusted(training, log, prices.index, fit.settings.seasons)
        weights = fit.beta if log else fit.beta.div(training.iloc[0], axis=0)
        vecm = fit.record.vecm
        ours = [
            Spread(own[own != 0], float(levels.mean() @ own), watch, life, pivot=pivot)
            for (_, own), watch, life, pivot in zip(
                weights.items(),
                watches(fit.record),
                vecm.half_life,
                levels.columns[vecm.pivots],
                strict=True,
            )
        ]
    else:
        options = {name: settings[name] for name in ("seasons", "overlap") if name in settings}
        training = market.screened(prices, screen, log, options.get("overlap"))
        found = find_pairs(training, log, settings.get("groups"), seed, **options)
        levels, swings = _adjusted(training, log, prices.index, found.attrs["seasons"])
        ours = [_pair(levels, *row) for row in found.iloc[: rule.pairs, :3].itertuples(index=False)]
    rivals = _rivals(levels, len(ours), np.random.default_rng([seed or 0, end]))
    return training.shape[1], {
        name: [
            replace(one, swing=(swings[one.weights.index] @ one.weights).to_numpy()) for one in each
        ]
        for name, each in {OURS: ours, **rivals}.items()
    }


def _adjusted(
    training: pd.DataFrame, log: bool, window: pd.Index, seasons: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the levels without their seasonal swings, and those from the window's last row on."""
    levels = np.log(training) if log else training
    if not seasons:
        return levels, 0 * levels.iloc[:1]
    axis = TimeAxis(window)
    periods = axis.season_periods(seasons)
    places = (periods[TimeAxis(levels.index).rows_in(axis, "prices")] - periods[-1]) % seasons
    swings = (levels - levels.mean()).groupby(places).mean().reindex(range(seasons), fill_value=0)
    return levels - swings.to_numpy()[places], swings


def check_settings(settings: dict[str, Any], rule: TradingRule) -> None:
    """Refuse settings of `fit` that the rule would not honour."""
    if rule.pairs is not None and (
        unused := sorted(set(settings) - {"log", "groups", "random_seed", "seasons", "overlap"})
    ):
        raise InputError(f"With pairs there is no fit, so {', '.join(unused)} cannot apply.")
    if "l" in settings.get("deterministic", "") or any(
        settings.get(name) is not None for name in ("exog_coint", "breaks")
    ):
        raise InputError(
            "A rule trades spreads about a fixed mean, but for seasons: no trend, exog_coint or "
            "breaks. TradingRule(track=True) lets the mean drift."
        )


def _pair(levels: pd.DataFrame, first: Any, second: Any, hedge: float | None = None) -> Spread:
    """Build a pair's spread; by default with the hedge ratio of least squares."""
    levels = levels[[first, second]].dropna()
    one, other = (levels[name].to_numpy() - levels[name].mean() for name in (first, second))
    weights = pd.Series(
        [1.0, -(one @ other / (other @ other) if hedge is None else hedge)], [first, second]
    )
    watch = Watch.of(one + weights.iloc[1] * other, other[:, None])
    pair = System(np.c_[one, other], Terms(), Lags.uniform(0, 2))
    life = spread_half_lives(pair, weights.to_numpy()[:, None])
    return Spread(weights, float(levels[weights.index].mean() @ weights), watch, life.item())


def _without_gaps(levels: pd.DataFrame) -> pd.DataFrame:
    """Return what cleaning would leave, since the rivals know no overlaps."""
    if levels.notna().all(axis=None):
        return levels
    with collecting(hold=True):
        return clean(levels)


def _rivals(levels: pd.DataFrame, count: int, rng: np.random.Generator) -> dict[str, list[Spread]]:
    if not count:
        return {name: [] for name in (CORRELATED, ENGLE_GRANGER, NEIGHBOURS)}
    levels = _without_gaps(levels)
    values = levels.to_numpy()
    likeness = np.corrcoef(np.diff(values, axis=0).T)
    pairs, statistics = engle_granger.all_pairs(values)
    np.fill_diagonal(likeness, -np.inf)
    nearest = np.argsort(-likeness, axis=1)[:, : min(NEAREST, len(likeness) - 1)]
    near = np.c_[np.repeat(np.arange(len(nearest)), nearest.shape[1]), nearest.ravel()]
    ranked: dict[str, Array] = {
        CORRELATED: pairs[np.argsort(-likeness[tuple(pairs.T)])],
        ENGLE_GRANGER: pairs[np.argsort(statistics)],
        NEIGHBOURS: rng.permutation(np.unique(np.sort(near, axis=1), axis=0)),
    }
    return {
        name: [_pair(levels, *levels.columns[pair]) for pair in order[:count]]
        for name, order in ranked.items()
    }
