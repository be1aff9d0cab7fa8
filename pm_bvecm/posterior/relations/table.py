"""Half-lives of posterior draws, and `summarize_relations`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError, check_share
from map_em.vecm.half_life import half_lives
from pm_bvecm.posterior.results import NEEDS_NAMES, RELATIONS, draws_of
from pm_bvecm.support import dims
from pm_bvecm.support.compat import groups_of


def drawn_half_lives(draws: xr.Dataset, start: tuple[Array, Array], n_obs: int) -> xr.DataArray:
    """Return each draw's half-lives from a `typical_deviation`, cut off at ``n_obs``.

    An infinite one would spoil ArviZ's summaries and plots.
    """
    lead = draws.sizes[dims.CHAIN], draws.sizes[dims.DRAW]

    def flat(name: str, *order: Any) -> Array:
        values = draws[name].transpose(dims.CHAIN, dims.DRAW, *order).to_numpy()
        return values.reshape(-1, *values.shape[2:])

    alpha, beta = (flat(name, dims.SERIES, dims.RELATION) for name in ("alpha", "beta"))
    moving = np.any((alpha != 0) | (beta != 0), axis=0).sum(axis=1) > 0
    full = "gamma" in draws and dims.EQUATION in draws["gamma"].dims
    moving |= full

    def lags(name: str, dim: str) -> Array:
        if name not in draws:
            return np.zeros((len(alpha), 0, moving.sum(), 1))
        return (
            flat(name, dim, dims.EQUATION, dims.SERIES)
            if full
            else flat(name, dim, dims.SERIES)[:, :, moving, None]
        )

    start = start[0], start[1][:, moving]
    count = 1 + len(alpha) * moving.sum() * alpha.shape[2] // 10**6
    gamma, momentum = lags("gamma", dims.LAG), lags("momentum", dims.SPAN)
    lives = [
        half_lives(alpha[b][:, moving], beta[b][:, moving], gamma[b], start, n_obs, momentum[b])
        for b in np.array_split(np.arange(len(alpha)), count)
    ]
    return xr.DataArray(
        np.minimum(np.concatenate(lives), n_obs).reshape(*lead, -1),
        dims=(dims.CHAIN, dims.DRAW, dims.RELATION),
        attrs={"longest": n_obs, "note": "The sample's length stands for any longer half-life."},
    )


def _with_half_lives(draws: xr.Dataset, posterior: Any) -> xr.Dataset:
    """Add them to what PyMC drew from `build_relations_model`, which holds their start."""
    if "half_life" in draws or "typical_spreads" not in draws:
        return draws
    groups = groups_of(posterior)
    known = groups["constant_data"]
    none = np.zeros((0, draws.sizes[dims.SERIES], draws.sizes[dims.RELATION]))
    start = known["typical_spreads"].to_numpy(), np.asarray(known.get("typical_changes", none))
    n_obs = groups["observed_data"].sizes[dims.TIME]
    return draws.assign(half_life=drawn_half_lives(draws, start, n_obs))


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
    draws = _with_half_lives(draws_of(posterior, RELATIONS), posterior)
    if "rank" in draws:
        raise InputError(NEEDS_NAMES)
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
