"""Panels with real tails, volatility and correlation, in which the only relations are planted."""

from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError
from pm_bvecm.data.cleaning import prepare
from pm_bvecm.data.panel import logarithm

HALF_LIVES = (3, 5, 10, 20, 40)
#: A series' partner is one of this many that correlate most with it, short of a near copy.
NEIGHBOURS, NEAR_COPY = 3, 0.97
#: The hedge ratio is the ratio of the two volatilities, times a log-normal error of this size.
HEDGE_NOISE = 0.1


def planted_pairs(
    prices: Any,
    n_series: int,
    rank: int,
    n_obs: int,
    speed: float | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, list[Any]]:
    """Return log prices, alpha, beta and the names of the series that lent their shocks.

    A random sign for each row of returns removes every real relation. In each pair, a is then
    replaced by w b + u, where u is a stationary AR(1) driven by the shocks da - w db.
    """
    logs = logarithm(prepare(prices, None))
    if not np.isfinite(logs).all(axis=None):
        raise InputError("prices has gaps or infinite values. Pass it through clean first.")
    if logs.shape[1] < n_series or len(logs) <= n_obs:
        raise InputError(
            f"prices has {logs.shape[1]} series and {len(logs)} rows; n_series={n_series} and "
            f"n_obs={n_obs} need {n_series} and {n_obs + 1}."
        )
    columns = rng.choice(logs.shape[1], n_series, replace=False)
    first = rng.integers(len(logs) - n_obs)
    shocks = np.diff(logs.to_numpy()[first : first + n_obs + 1, columns], axis=0)
    shocks *= rng.choice([-1, 1], (n_obs, 1))
    levels = np.vstack([np.zeros(n_series), shocks.cumsum(axis=0)])
    alpha, beta = np.zeros((2, n_series, rank))
    for relation, (a, b) in enumerate(_close_pairs(shocks, rank, rng)):
        hedge = shocks[:, a].std() / shocks[:, b].std() * rng.lognormal(0, HEDGE_NOISE)
        kept = 0.5 ** (1 / HALF_LIVES[relation % len(HALF_LIVES)]) if speed is None else 1 - speed
        pushes = shocks[:, a] - hedge * shocks[:, b]
        spread = [rng.normal(0, pushes.std() / np.sqrt(1 - kept**2)) if kept < 1 else 0.0]
        for push in pushes:
            spread.append(kept * spread[-1] + push)
        levels[:, a] = hedge * levels[:, b] + spread
        alpha[a, relation], beta[[a, b], relation] = kept - 1, (1, -hedge)
    return levels, alpha, beta, list(logs.columns[columns])


def _close_pairs(shocks: Array, count: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    """Draw disjoint pairs, each a random series and one of its closest that are still free."""
    likeness = np.atleast_2d(np.corrcoef(shocks.T))
    free = np.ones(len(likeness), bool)
    pairs: list[tuple[int, int]] = []
    for a in rng.permutation(len(likeness)):
        others = np.flatnonzero(free & (likeness[a] < NEAR_COPY))
        if len(pairs) < count and free[a] and len(others):
            b = rng.choice(others[np.argsort(-likeness[a, others])[:NEIGHBOURS]])
            free[[a, b]] = False
            pairs.append((int(a), int(b)))
    if len(pairs) < count:
        raise InputError(f"prices has too few distinct series for rank={count} pairs.")
    return pairs
