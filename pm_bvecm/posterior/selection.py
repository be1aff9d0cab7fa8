"""`compare_models`: ArviZ's comparison, on the rows that all models explain."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.checks import listed
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from pm_bvecm.posterior.draws.groups import EITHER, posterior_in
from pm_bvecm.support.compat import Inference, arviz, container, groups_of
from pm_bvecm.support.dims import CHAIN, DRAW, SERIES, TIME


def compare_models(posteriors: Mapping[str, Any], **options: Any) -> pd.DataFrame:
    """Compare posteriors of the same data by how well they predict a row that is left out.

    Each lag costs a model one row, and ``az.compare`` refuses models whose rows differ. This keeps
    the rows that all have, says so, and makes sure that they are of the same data. For the rank,
    `Fit.rank_posterior` is the sharper tool: a needless relation hardly harms a prediction.

    Parameters
    ----------
    posteriors
        By name, results of `Fit.sample_relations` or `Fit.sample`. One from ``pm.sample`` needs
        ``pm.compute_log_likelihood`` first. `Fit.sample` holds the lags at their estimates, and
        so flatters a model with more of them.
    **options
        For ``az.compare``.

    Returns
    -------
    pandas.DataFrame
        The table of ``az.compare``, best first. Its ``elpd_diff`` is the distance from the best
        model, whose sign differs between releases of ArviZ.

    See Also
    --------
    check_posterior, evaluate_forecasts

    References
    ----------
    Vehtari, Gelman and Gabry (2017), Statistics and Computing 27, 1413-1432.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> data = bv.simulate(n_series=4, rank=1).data
    >>> draws = {f"rank {r}": bv.fit(data, rank=r).sample_relations() for r in (0, 1)}
    >>> bv.compare_models(draws).index[0]
    'rank 1'
    """
    if not isinstance(posteriors, Mapping) or len(posteriors) < 2:
        raise InputError("posteriors must map a name to each of at least two posteriors.")
    groups = {name: _groups(name, idata) for name, idata in posteriors.items()}
    observed = {name: one["observed_data"]["changes"] for name, one in groups.items()}
    rows = reduce(pd.Index.intersection, (one.indexes[TIME] for one in observed.values()))
    first, *others = observed
    for name in others:
        if not len(rows) or not _same(observed[first].sel({TIME: rows}), observed[name]):
            raise InputError(
                f"{first!r} and {name!r} are of different data, so their likelihoods cannot be "
                "compared. The series, their units and log= must be the same."
            )
    if longer := [name for name, one in observed.items() if len(one) > len(rows)]:
        note(
            f"The models explain different rows, so they are compared on the {len(rows)} that all "
            f"have. That leaves out some of {listed(longer)}.",
            ModelWarning,
        )
    return arviz().compare({name: _on_rows(one, rows) for name, one in groups.items()}, **options)


def _groups(name: str, idata: Any) -> dict[str, xr.Dataset]:
    posterior_in(idata, EITHER)
    groups = groups_of(idata)
    if "changes" not in groups.get("log_likelihood", {}):
        advice = "Add it with pm.compute_log_likelihood."
        if "levels" in groups.get("latent", {}):
            advice = "No posterior with gaps has, so compare by evaluate_forecasts."
        raise InputError(f"{name!r} has no log-likelihood. {advice}")
    return groups


def _same(one: xr.DataArray, other: xr.DataArray) -> bool:
    if other.sizes[SERIES] != one.sizes[SERIES]:
        return False
    return bool(np.all(abs(other.reindex_like(one) - one) <= 1e-6 * one.std(TIME)))


def _on_rows(groups: dict[str, xr.Dataset], rows: pd.Index) -> Inference:
    values = groups["log_likelihood"]["changes"].to_numpy()
    by_row = values.reshape(*values.shape[:3], -1).sum(axis=3)
    kept = by_row[..., groups["observed_data"].indexes[TIME].get_indexer(rows)]
    likelihood = xr.Dataset({"changes": ((CHAIN, DRAW, TIME), kept)}, {TIME: rows})
    # The posterior serves only to judge the draws' autocorrelation.
    posterior = likelihood.sum(TIME).assign_coords(groups["log_likelihood"][[CHAIN, DRAW]].coords)
    return container(
        {"posterior": posterior, "log_likelihood": likelihood.assign_coords(posterior.coords)}
    )
