"""The portfolios that a backtest compares with. Absolute weights always sum to 1."""

import numpy as np
import pandas as pd

from map_em.arrays import Array
from pm_bvecm.views.weights import unit_gross

EQUAL, LOW_VARIANCE, RANDOM, INDEX = "equal weights", "low variance", "random long-short", "index"
OURS = "cointegration"
_SIGN_ROUNDS = 100


def low_variance(prices: Array) -> Array:
    """Minimise the variance of returns, under Ledoit and Wolf's covariance, at gross exposure 1.

    For fixed signs the minimum is ``covariance^-1 signs``. Starting from the long-only signs, which
    give the global minimum variance portfolio, each round lowers the variance until the signs hold.
    """
    from sklearn.covariance import ledoit_wolf

    precision = np.linalg.pinv(ledoit_wolf(prices[1:] / prices[:-1] - 1)[0], hermitian=True)
    signs = np.ones(len(precision))
    for _ in range(_SIGN_ROUNDS):
        weights, before = precision @ signs, signs
        signs = np.sign(weights)
        if (signs == before).all():
            break
    return unit_gross(weights)


def baselines(training: pd.DataFrame, n_random: int, random_seed: int) -> pd.DataFrame:
    """Return equal weights, the low-variance portfolio and ``n_random`` random long-short ones."""
    size = training.shape[1]
    # Equal positions, half of them short, diversify best: the hardest random rival.
    signs = np.tile((-1.0) ** np.arange(size)[:, None], n_random)
    random = np.random.default_rng(random_seed).permuted(signs, axis=0) / size
    weights = np.column_stack([np.full(size, 1 / size), low_variance(training.to_numpy()), random])
    return pd.DataFrame(weights, training.columns, [EQUAL, LOW_VARIANCE, *[RANDOM] * n_random])
