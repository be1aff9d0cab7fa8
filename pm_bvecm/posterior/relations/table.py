"""Half-lives of posterior draws, and `summarize_relations`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError, check_share
from pm_bvecm.posterior.draws.groups import NEEDS_NAMES, VECM, Model, Posterior, posterior_in
from pm_bvecm.posterior.draws.reading import held_dynamics
from pm_bvecm.support import dims
from pm_bvecm.support.compat import groups_of

#: The values of alpha in one batch of draws.
BATCH_VALUES = 10**6


def drawn_half_lives(posterior: Posterior, start: tuple[Array, Array], n_obs: int) -> xr.DataArray:
    """Return each draw's half-lives from a `typical_deviation`, cut off at ``n_obs``.

    An infinite one would spoil ArviZ's summaries and plots.
    """
    dynamics = held_dynamics(posterior)
    if not dynamics.lags.is_full:  # the other series then have no effect on the spreads
        involved = dynamics.alpha.any(axis=(0, 2)) | dynamics.beta.any(axis=(0, 2))
        dynamics = dynamics.among(np.flatnonzero(involved))
        start = start[0], start[1][:, involved]
    batches = np.array_split(np.arange(len(dynamics)), 1 + dynamics.alpha.size // BATCH_VALUES)
    lives = np.concatenate([dynamics[batch].half_lives(start, n_obs) for batch in batches])
    sizes = posterior.variables.sizes
    return xr.DataArray(
        np.minimum(lives, n_obs).reshape(sizes[dims.CHAIN], sizes[dims.DRAW], -1),
        dims=(dims.CHAIN, dims.DRAW, dims.RELATION),
        attrs={"longest": n_obs, "note": "The sample's length stands for any longer half-life."},
    )


def _with_half_lives(posterior: Posterior, idata: Any) -> xr.Dataset:
    """Add them to what PyMC drew from `build_relations_model`, which holds their start."""
    draws = posterior.variables
    if "half_life" in draws or "typical_spreads" not in draws:
        return draws
    groups = groups_of(idata)
    known = groups["constant_data"]
    no_lags = np.zeros((0, draws.sizes[dims.SERIES], draws.sizes[dims.RELATION]))
    start = known["typical_spreads"].to_numpy(), np.asarray(known.get("typical_changes", no_lags))
    n_obs = groups["observed_data"].sizes[dims.TIME]
    return draws.assign(half_life=drawn_half_lives(posterior, start, n_obs))


def summarize_relations(posterior: Any, *, prob: float = 0.9) -> pd.DataFrame:
    """Tabulate hedge ratios, loadings and half-lives with their posterior intervals.

    Parameters
    ----------
    posterior
        The result of `Fit.sample_relations`, or of sampling `build_relations_model`.
    prob
        The probability of the central intervals.

    Returns
    -------
    pandas.DataFrame
        ``median``, ``low`` and ``high`` by relation, quantity and series, in the data's units. A
        hedge ratio is minus a weight: the units of that series to sell against one of the series
        whose weight is 1. A half-life is in rows, and infinite if longer than the sample.

    See Also
    --------
    Fit.sample_relations

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> table = bv.summarize_relations(fit.sample_relations())
    >>> table.index.unique("quantity").tolist()
    ['hedge ratio', 'loading', 'half-life']
    """
    check_share("prob", prob)
    found = posterior_in(posterior, VECM)
    if found.model not in (Model.RELATIONS, Model.HELD_FOLLOWERS):
        raise InputError(NEEDS_NAMES)
    if found.model.has_factors and "beta" not in found.variables:
        raise InputError(
            "This posterior has factors, and no alpha and beta. Summarise its speed and "
            "trend_loadings with ArviZ."
        )
    draws = _with_half_lives(found, posterior)
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    rows = {}
    for relation in draws.indexes.get(dims.RELATION, []):
        one = draws.sel({dims.RELATION: relation})
        beta, alpha = (one[k].transpose(..., dims.SERIES).to_numpy() for k in ("beta", "alpha"))
        for column in np.flatnonzero(beta.any(axis=(0, 1))):
            name = draws.indexes[dims.SERIES][column]
            if (beta[..., column] != 1).any():
                rows[relation, "hedge ratio", name] = np.quantile(-beta[..., column], levels)
            rows[relation, "loading", name] = np.quantile(alpha[..., column], levels)
        if "half_life" in one:
            longest = one["half_life"].attrs.get("longest", np.inf)
            lives = np.where(one["half_life"] < longest, one["half_life"], np.inf)
            rows[relation, "half-life", ""] = np.quantile(lives, levels, method="nearest")
    order = sorted(rows, key=lambda key: (int(key[0][1:]), key[1] == "half-life", key[1]))
    index = pd.MultiIndex.from_tuples(order, names=[dims.RELATION, "quantity", dims.SERIES])
    return pd.DataFrame([rows[key] for key in order], index, ["median", "low", "high"])
