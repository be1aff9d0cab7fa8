"""The groups, variables and dimensions of the VECM's posteriors."""

from typing import Any

import numpy as np

from map_em.vecm.system import SPANS
from pm_bvecm.posterior.errors.model import ErrorModel, Variables
from pm_bvecm.posterior.gibbs.short_run import ShortRun
from pm_bvecm.record import Record
from pm_bvecm.support import dims

LEAD = dims.CHAIN, dims.DRAW
#: The group for variables with a value at every time, which would swamp the posterior's summaries.
LATENT = "latent"
#: The group for a law's `ErrorModel.cells`. It may hold only some of the draws.
CELLS = "cells"
#: The dimensions of the latent ``levels`` beside other variables. They have more rows than those,
#: and perhaps fewer series.
ROW, GAPPY = "row", "series_with_levels"
#: The attribute, or in PyMC the constant, that says in which order the series have their shocks.
SHOCK_ORDER = "shock_order"
#: The same for `Priors.mean_drift`. Posteriors of earlier releases lack it, and hold means still.
MEAN_DRIFT = "mean_drift"
#: The group that has the draws of ``prior_only=True``.
PRIOR = "prior"

# ArviZ 1.3's summary mislabels the entries of a variable unless its dimensions come in the order in
# which the variables first use them. This order, and `lag_size`, ensure that.
_COEFFICIENTS: Variables = {
    "rank": (),
    "lag_size": (dims.LAG, dims.EQUATION),
    "outside": (dims.TERM, dims.SERIES),
    "gamma": (dims.LAG, dims.EQUATION, dims.SERIES),
    "Pi": (dims.EQUATION, dims.SERIES),
    "Pi_inside": (dims.EQUATION, dims.INSIDE_TERM),
    "sigma": (dims.SERIES,),
    "momentum": (dims.EQUATION, dims.SERIES, dims.SPAN),
    "inside_weight": (dims.INSIDE_TERM, dims.CANDIDATE),
    "included": (dims.CANDIDATE,),
    "weight": (dims.MEMBER,),
    "loading": (dims.MEMBER,),
    "inside": (dims.INSIDE_TERM, dims.RELATION),
    "alpha": (dims.SERIES, dims.RELATION),
    "beta": (dims.SERIES, dims.RELATION),
    "half_life": (dims.RELATION,),
    "cov": (dims.CORE, dims.CORE_BIS),
    "variance": (dims.OUTER,),
    "factor_loadings": (dims.SERIES, dims.FACTOR),
}
_OWN_LAGS: Variables = {"gamma": (dims.LAG, dims.SERIES), "momentum": (dims.SERIES, dims.SPAN)}
SCALES: Variables = {
    "lag_scale": (dims.LAG,),
    "momentum_scale": (dims.SPAN,),
    "cross_momentum_scale": (dims.SPAN,),
    "drift_scale": (),
}


def result_variables(law: type[ErrorModel], *, full_lags: bool) -> Variables:
    """Return all that a posterior may have, in order. Own lags have no dimension for equations."""
    lags = {} if full_lags else _OWN_LAGS
    return {**_COEFFICIENTS, **lags, **law.variables, **SCALES}


def variables_of(spec: ShortRun) -> Variables:
    """Return the `result_variables` of a sampler's model."""
    return result_variables(spec.law, full_lags=spec.system.lags.full)


def result_coordinates(record: Record, spec: ShortRun) -> dict[str, Any]:
    """Return the labels of the results' dimensions, but for the chains and the draws."""
    coords = record.all_rows.coordinates(spec.system.lags.order)
    series = coords[dims.SERIES]
    return coords | {
        dims.RELATION: np.array(record.relation_names, str),
        dims.SPAN: np.array(SPANS),
        dims.CORE: series[spec.core],
        dims.CORE_BIS: series[spec.core],
        dims.OUTER: series[spec.outer],
        dims.FACTOR: np.arange(spec.n_factors),
    }
