"""Portfolio weights: from a fit, and for the baselines. Absolute weights always sum to 1."""

import numpy as np
import pandas as pd

from map_em.arrays import Array, column_norms, independent_columns
from map_em.errors import InputError
from pm_bvecm import dims
from pm_bvecm.result import Fit

EQUAL, LOW_VARIANCE, RANDOM, INDEX = "equal weights", "low variance", "random long-short", "index"
_SIGN_ROUNDS = 100


def unit_gross(weights: Array) -> Array:
    """Scale columns so that their absolute values sum to 1."""
    return weights / np.abs(weights).sum(axis=0)


def portfolios(fit: Fit, all_runs: bool) -> pd.DataFrame:
    """See `Fit.portfolios`."""
    vecm, ensemble, series = fit._estimate.vecm, fit._estimate.ensemble, fit._series
    if all_runs:
        if ensemble is None:
            raise InputError("all_runs=True needs a fit by method='algorithm2'.")
        columns = pd.MultiIndex.from_arrays(
            [ensemble.row_run, series[ensemble.row_equation]], names=[dims.RUN, dims.PORTFOLIO]
        )
        return pd.DataFrame(unit_gross(ensemble.row_values.T), series, columns)
    # Series that adjust to the same relations have proportional rows: keep those that react most.
    pull = vecm.alpha * column_norms(fit._system.net_levels @ vecm.beta)
    rows = np.sort(independent_columns(pull.T / fit._estimate.basis.scale))
    weights = unit_gross(vecm.beta @ vecm.alpha[rows].T) + 0.0
    return pd.DataFrame(weights, series, series[rows].rename(dims.PORTFOLIO))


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
