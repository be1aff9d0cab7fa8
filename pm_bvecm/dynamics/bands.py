"""The estimates' own impulse responses, with bands from the bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import InputError, check_seed, check_share
from map_em.parallel import single_threaded_blas
from map_em.vecm.resampling import refitted, resampled_panels
from pm_bvecm.posterior.draws.draws import RANK_FIXED, Draws
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.record import Record
from pm_bvecm.support import memory

METHODS = ("posterior", "ml")
DRAWS, MOST_SERIES, ROWS_A_SERIES = 999, 40, 3
#: The values in the regressors of one batch of panels.
BATCH_VALUES = 2_000_000


def _check_suitable(record: Record) -> None:
    if not record.all_rows.is_complete:
        raise InputError("method='ml' needs a fit without gaps. The posterior's responses do not.")
    is_large = record.n_series > MOST_SERIES or record.n_obs < ROWS_A_SERIES * record.n_series
    if is_large or record.vecm.factors is not None:
        raise InputError(
            f"method='ml' takes up to {MOST_SERIES} series, with {ROWS_A_SERIES} rows for each and "
            "no factors. Fit the series that matter on their own."
        )


def _bootstrapped(record: Record, point: Draws, count: int, rng: np.random.Generator) -> Draws:
    """Return estimates on ``count`` panels. Their deterministic terms are not estimated again."""
    system, vecm = record.system, record.vecm
    panels = resampled_panels(system, vecm, count, rng)
    is_johansens = not record.settings.sparse and vecm.imposed is None
    dynamics, covariance = refitted(system, vecm, panels, is_johansens=is_johansens)
    errors = ErrorModel(Covariance.full(covariance))
    return replace(point[np.zeros(count, int)], dynamics=dynamics, errors=errors)


def banded(
    record: Record,
    estimate: Callable[[Draws], Array],
    in_bootstrap: Callable[[Draws], Array],
    coords: dict[str, Any],
    *,
    kind: str,
    prob: float,
    random_seed: int | None,
) -> xr.Dataset:
    """Return an ``estimate`` (1, step, response, shock), and its band from each bootstrap fit's.

    The band is the symmetric interval of Hall (1988). Percentiles would double the estimate's bias.
    """
    check_share("prob", prob)
    check_seed(random_seed)
    _check_suitable(record)
    size = np.prod([len(one) for one in coords.values()], dtype=float)
    memory.require(24 * DRAWS * size, "The bootstrap", "Ask for fewer steps or responses.")
    point = Draws.at_estimates(record)
    rng = np.random.default_rng(random_seed)
    n_values = record.system.panel.size * (record.system.lags.order + 3)
    batches = np.array_split(np.arange(DRAWS), min(1 + DRAWS * n_values // BATCH_VALUES, DRAWS))
    with single_threaded_blas():
        drawn = [in_bootstrap(_bootstrapped(record, point, len(one), rng)) for one in batches]
    own = estimate(point)[0]
    margin = _widening(record) * np.quantile(np.abs(np.concatenate(drawn) - own), prob, axis=0)
    variables = {"estimate": own, "low": own - margin, "high": own + margin}
    attrs = {"kind": kind, "prob": prob, "note": RANK_FIXED}
    return xr.Dataset({name: (list(coords), x) for name, x in variables.items()}, coords, attrs)


def _widening(record: Record) -> float:
    """Return the factor by which residuals fall short of errors, for their degrees of freedom."""
    system = record.system
    n_regressors = system.shared.shape[1] + system.lags.own.sum(axis=0).mean() + record.rank
    return float(np.sqrt(system.n_obs / (system.n_obs - n_regressors)))
