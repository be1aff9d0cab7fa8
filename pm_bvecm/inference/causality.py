"""Granger causality, by the Wald test of Toda and Yamamoto (1995) and Dolado and Lütkepohl (1996).

The levels are regressed on one lag more than the model has, and that lag is left untested. The
statistic then has its usual law, whatever the rank.
"""

from typing import Any

import numpy as np
from scipy import stats

from map_em.arrays import Array, orthonormal_basis, project_out, triangular_factor
from map_em.checks import listed
from map_em.errors import InputError, check_count, check_seed
from map_em.vecm.bootstrap import p_values
from pm_bvecm.data.panel import positions
from pm_bvecm.inference.ranks import FEWER
from pm_bvecm.inference.verdict import Verdict
from pm_bvecm.record import Record


class LevelsRegression:
    """The VAR in levels with its extra lag."""

    def __init__(self, record: Record) -> None:
        system, self.order = record.system, record.estimate.lags.order + 1
        rows = np.arange(self.order + 1, len(system.panel))
        self._terms = np.c_[system.terms.outside(rows), system.terms.inside(rows)]
        panel = system.standardised().panel
        self._levels = panel[rows]
        self._lags = np.stack([panel[rows - lag] for lag in range(1, self.order + 2)], axis=1)
        self.freedom = len(rows) - self._lags[0].size - self._terms.shape[1]

    def test(
        self, caused: Array, causing: Array, draws: int, random_seed: int | None
    ) -> tuple[float, tuple[int, int], float, float]:
        """Return F, its degrees of freedom, its p-value and, with ``draws``, the bootstrap's."""
        tested = np.zeros(self._lags.shape[1:], bool)
        tested[:-1, causing] = True
        kept = orthonormal_basis(np.c_[self._terms, self._lags[:, ~tested]])
        added = orthonormal_basis(project_out(kept, self._lags[:, tested]))
        residuals = project_out(kept, self._levels[:, caused])
        statistic = _f_statistics(residuals[None], added)
        freedom = len(caused) * added.shape[1], self._levels.shape[1] * self.freedom
        rng, size, drawn = np.random.default_rng(random_seed), 1 + 10**6 // residuals.size, []
        for count in np.diff([*range(0, draws, size), draws]):
            signs = rng.choice([-1.0, 1.0], (count, len(residuals), 1))
            drawn.append(_f_statistics(project_out(kept, signs * residuals), added))
        bootstrap = float(p_values(np.concatenate(drawn), statistic[0])) if draws else np.nan
        return float(statistic[0]), freedom, float(stats.f.sf(statistic[0], *freedom)), bootstrap


def _f_statistics(residuals: Array, added: Array) -> Array:
    """Return Wald's statistic over its restrictions, for a stack of residuals under the null.

    As in statsmodels the covariance has no correction for the regressors, so in a short sample it
    is too small.
    """
    explained = added.T @ residuals
    upper = triangular_factor(residuals - added @ explained)
    return (np.linalg.solve(upper.mT, explained.mT) ** 2).mean(axis=(1, 2)) * len(added)


def test_causality(
    record: Record, caused: Any, causing: Any, draws: int, random_seed: int | None
) -> Verdict:
    """See `Fit.test_causality`."""
    check_count("draws", draws, 19)
    check_seed(random_seed)
    series, regression = record.series, LevelsRegression(record)
    caused = positions(caused, series, "caused")
    others = np.setdiff1d(np.arange(len(series)), caused)
    causing = others if causing is None else positions(causing, series, "causing")
    if not len(causing) or np.isin(causing, caused).any():
        raise InputError("caused and causing must be different series.")
    if regression.freedom <= len(series):
        raise InputError(
            f"There are too few rows to regress {len(series)} series on {regression.order + 1} "
            f"lags of one another. {FEWER}"
        )
    return Verdict(
        f"the past of {listed(list(series[causing]))} does not help to predict "
        f"{listed(list(series[caused]))}",
        *regression.test(caused, causing, draws, random_seed),
        f"It is tested in a VAR in the levels of all {len(series)} series, on {regression.order} "
        "lag(s) with one more left free, and holds whatever the rank.",
    )
