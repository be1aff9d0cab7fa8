"""Posterior predictive checks of what either model assumes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array, unit_columns
from map_em.vecm.system import System
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.draws.groups import EITHER, Model, posterior_in
from pm_bvecm.posterior.draws.reading import draws_from
from pm_bvecm.record import Record
from pm_bvecm.support.compat import groups_of
from pm_bvecm.support.dims import BASIS, CHAIN, DRAW, EQUATION

ALARM = 0.01
REPLICATIONS = 400
#: The rows over which a series' own volatility is measured.
SPELL = 20


class NetData(NamedTuple):
    """The relations' ``spreads`` (T, r) and the ``changes`` (T, p), net of other regressors."""

    spreads: Array
    changes: Array

    @classmethod
    def of(cls, record: Record, system: System) -> "NetData":
        """Work them out for the record's relations and own lags."""
        changes = system.net_changes(record.estimate.basis.own_lags)
        return cls(system.net_levels @ record.vecm.beta, changes)


class Replication(NamedTuple):
    """A draw's ``data``, the ``residuals`` that it leaves, and ``fresh`` errors of its law."""

    data: NetData
    residuals: Array
    fresh: Array


def _residual_statistics(residuals: Array) -> dict[str, float]:
    unit = unit_columns(residuals - residuals.mean(axis=0))
    correlations = (unit.T @ unit)[np.triu_indices(unit.shape[1], 1)]
    squares = unit_columns(unit**2 - (unit**2).mean(axis=0))
    spells = np.array_split(np.abs(unit), max(len(unit) // SPELL, 2))
    sizes = np.log([spell.mean(axis=0) + 1e-12 for spell in spells])
    return {
        "autocorrelation (root mean square)": np.sqrt(
            np.mean((unit[1:] * unit[:-1]).sum(axis=0) ** 2)
        ),
        "cross-correlation (root mean square)": np.sqrt(np.mean(correlations**2)),
        "cross-correlation (largest)": np.abs(correlations).max(),
        "tails (mean kurtosis)": len(unit) * (unit**4).sum(axis=0).mean(),
        "volatility clustering": (squares[1:] * squares[:-1]).sum(axis=0).mean(),
        "volatility not shared": (sizes - sizes.mean(axis=0)).std(axis=1).mean(),
    }


def _statistics(record: Record, data: NetData, errors: Array, residuals: Array) -> dict[str, float]:
    """Describe the data that has ``errors`` in place of its ``residuals``."""
    found = _residual_statistics(errors)
    beta = record.vecm.beta
    last = slice(-min(len(errors), len(data.changes)), None)  # the joint posterior has its own lags
    spreads = data.spreads[last]
    moves = (data.changes[last] - residuals[last] + errors[last]) @ beta
    for part, rows in (("first", slice(len(moves) // 2)), ("second", slice(len(moves) // 2, None))):
        centred = spreads[rows] - spreads[rows].mean(axis=0)
        slopes = -(centred * moves[rows]).sum(axis=0) / (centred**2).sum(axis=0)
        found |= {
            f"reversion of {r} ({part} half)": x
            for r, x in zip(record.relation_names, slopes, strict=True)
        }
    return found


def _spread_over(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, REPLICATIONS)).astype(int)


def _vecm_replications(
    record: Record, draws: Draws, rng: np.random.Generator
) -> Iterator[Replication]:
    sample = draws.sample
    for _, batch in draws[_spread_over(len(draws))].batches(draws.n_obs):
        fresh = batch.errors.replicate(rng, draws.n_obs)
        if sample.is_complete:
            data = [NetData.of(record, record.system)] * len(batch)
        else:
            systems = [System(x, sample.terms, record.estimate.lags) for x in batch.panels()]
            data = [NetData.of(record, system) for system in systems]
        yield from map(Replication, data, batch.residuals(draws.n_obs), fresh)


def _spike_slab_replications(
    record: Record, draws: xr.Dataset, idata: Any, rng: np.random.Generator
) -> Iterator[Replication]:
    design = record.design
    whole = draws.sizes[EQUATION] == record.n_series
    if not whole:  # R was kept for some equations only, and its predictions for some draws
        groups = groups_of(idata)
        draws = draws.sel({DRAW: groups["fitted"][DRAW]})
        # The first release stored scaled changes, and no sigma.
        unit = 1 if "sigma" in draws else design.scale
    data = NetData.of(record, record.system)
    for place in _spread_over(draws.sizes[CHAIN] * draws.sizes[DRAW]):
        chain, draw = divmod(place, draws.sizes[DRAW])
        one = draws.isel({CHAIN: chain, DRAW: draw})
        if whole:
            values = one["R"].transpose(BASIS, EQUATION).to_numpy()
            residuals = (design.response - design.regressors @ values) * design.scale
        else:
            fitted = groups["fitted"]["changes"][chain, draw].to_numpy()
            residuals = (groups["observed_data"]["changes"].to_numpy() - fitted) * unit
        sigma = np.sqrt(one["sigma2"].to_numpy()) * design.scale
        yield Replication(data, residuals, sigma * rng.standard_normal(residuals.shape))


def check_posterior(fit: Any, idata: Any) -> pd.DataFrame:
    """Compare the data with replications from a posterior of either model.

    Each draw's residuals are set beside errors drawn from the model, for autocorrelation,
    cross-correlation, heavy tails, clustered volatility, and volatility that the series do not
    share. A stationary spread closes the same share of its gap in both halves of the sample, which
    the "reversion" rows check.

    Parameters
    ----------
    fit
        A `Fit`.
    idata
        The result of its `Fit.sample`, `Fit.sample_joint` or `Fit.sample_relations`, or of
        sampling its `build_model` or `build_relations_model`.

    Returns
    -------
    pandas.DataFrame
        By statistic, none of which has a unit: the ``observed`` value, the range ``low`` to
        ``high`` in which the model expects it with 99% probability, the two-sided ``p_value``, and
        ``ok``: whether it lies in that range. There are up to 400 replications.

    See Also
    --------
    compare_models : Compare the fit of several models.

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
    posterior = posterior_in(idata, EITHER, record, cells=True)
    rng = np.random.default_rng(0)
    if posterior.model is Model.SPIKE_SLAB:
        replications = _spike_slab_replications(record, posterior.variables, idata, rng)
    else:
        replications = _vecm_replications(record, draws_from(record, posterior), rng)
    rows = [
        [_statistics(record, data, errors, residuals) for errors in (residuals, fresh)]
        for data, residuals, fresh in replications
    ]
    seen, drawn = (pd.DataFrame(list(part)) for part in zip(*rows, strict=True))
    observed = seen.mean()
    p_value = 2 * np.minimum((drawn >= observed).mean(), (drawn <= observed).mean())
    low, high = np.quantile(drawn, [ALARM / 2, 1 - ALARM / 2], axis=0, method="inverted_cdf")
    table = {"observed": observed, "low": low, "high": high, "p_value": p_value.clip(upper=1)}
    return pd.DataFrame(table | {"ok": (low <= observed) & (observed <= high)}).rename_axis("check")
