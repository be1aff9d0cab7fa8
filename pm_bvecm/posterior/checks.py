"""Posterior predictive checks of what the spike-and-slab VECM assumes."""

from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array, unit_columns
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import posterior_groups

ALARM = 0.01


def _residual_statistics(residuals: Array) -> dict[str, float]:
    unit = unit_columns(residuals - residuals.mean(axis=0))
    correlations = (unit.T @ unit)[np.triu_indices(unit.shape[1], 1)]
    squares = unit_columns(unit**2 - (unit**2).mean(axis=0))
    return {
        "autocorrelation (root mean square)": np.sqrt(
            np.mean((unit[1:] * unit[:-1]).sum(axis=0) ** 2)
        ),
        "cross-correlation (root mean square)": np.sqrt(np.mean(correlations**2)),
        "cross-correlation (largest)": np.abs(correlations).max(),
        "tails (mean kurtosis)": len(unit) * (unit**4).sum(axis=0).mean(),
        "volatility clustering": (squares[1:] * squares[:-1]).sum(axis=0).mean(),
    }


def _statistics(record: Record, changes: Array, expected: Array) -> dict[str, float]:
    found = _residual_statistics(changes - expected)
    beta = record.vecm.beta
    spreads, moves = record.system.net_levels @ beta, changes * record.design.scale @ beta
    for part, rows in (("first", slice(len(moves) // 2)), ("second", slice(len(moves) // 2, None))):
        centred = spreads[rows] - spreads[rows].mean(axis=0)
        slopes = -(centred * moves[rows]).sum(axis=0) / (centred**2).sum(axis=0)
        found |= {
            f"reversion of {r} ({part} half)": x
            for r, x in zip(record.relation_names, slopes, strict=True)
        }
    return found


def check_posterior(fit: Any, idata: Any) -> pd.DataFrame:
    """Compare the data with replications from the spike-and-slab posterior.

    The model assumes independent normal errors, so the residuals are checked for autocorrelation,
    cross-correlation, heavy tails and clustered volatility. A stationary spread closes the same
    share of its gap in both halves of the sample, which the "reversion" rows check.

    Parameters
    ----------
    fit
        A `Fit`.
    idata
        The result of its `Fit.sample`.

    Returns
    -------
    pandas.DataFrame
        By statistic, none of which has a unit: the ``observed`` value, the central 90% of the
        replications (``low`` to ``high``), the two-sided ``p_value``, and ``ok``, which is false
        below 0.01. With many series there are few replications, so an observed value beyond all
        of them counts as 0.

    References
    ----------
    Gelman, Meng and Stern (1996), Statistica Sinica 6, 733-807.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> bool(bv.check_posterior(fit, fit.sample())["ok"].all())
    True
    """
    record = Record.of(fit)
    groups = posterior_groups(record, idata, "fitted", "fit.sample()")
    shape = (-1, *record.design.response.shape)
    expected = groups["fitted"]["changes"].to_numpy().reshape(shape)
    replicated = groups["posterior_predictive"]["changes"].to_numpy().reshape(shape)
    seen = pd.DataFrame([_statistics(record, record.design.response, mean) for mean in expected])
    drawn = pd.DataFrame(
        [_statistics(record, *pair) for pair in zip(replicated, expected, strict=True)]
    )
    above = (drawn >= seen).mean()
    p_value = 2 * np.minimum(above, 1 - above)
    return pd.DataFrame(
        {
            "observed": seen.mean(),
            "low": drawn.quantile(0.05),
            "high": drawn.quantile(0.95),
            "p_value": p_value,
            "ok": p_value >= ALARM,
        }
    ).rename_axis("check")
