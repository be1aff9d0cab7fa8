"""`build_relations_model`: the twin in PyMC of `Fit.sample_relations`."""

from typing import Any

import pymc as pm

from pm_bvecm.posterior.draws.variables import MEAN_DRIFT
from pm_bvecm.posterior.followers import model as follower_model
from pm_bvecm.posterior.followers.specification import core_priors, specify_followers
from pm_bvecm.posterior.priors import DEFAULT_PRIORS, Priors
from pm_bvecm.posterior.relations import model as small_model
from pm_bvecm.posterior.relations.first_guess import starting_point
from pm_bvecm.posterior.relations.specification import specify
from pm_bvecm.record import Record


def build_relations_model(
    fit: Any, *, errors: str = "auto", priors: Priors = DEFAULT_PRIORS, name: str = ""
) -> pm.Model:
    """Return the PyMC model whose posterior `Fit.sample_relations` draws.

    It is an ordinary model: extend it, intervene with ``pm.do``, and sample it with NUTS. The
    result serves `Fit.forecast`, `Fit.irf`, `check_posterior` and `summarize_relations`. If
    other work shares the cores, set ``OPENBLAS_NUM_THREADS=1``, or NUTS can be many times slower.

    Parameters
    ----------
    fit
        A `Fit`, which gives the rank, each relation's series, the lags and the other terms.
    errors, priors
        As in `Fit.sample_relations`.
    name
        With a name, the model becomes part of the one in whose context this is called, and its
        variables and dimensions begin with ``name::``. Without one it stands alone.

    Returns
    -------
    pymc.Model
        The observed ``changes`` (time, series) are in the data's units, and so are the
        deterministic variables, which are those of `Fit.sample_relations` but for ``half_life``.

        The free variables are standardised: ``weights`` (beta's free entries), ``core_alpha``
        (where a pivot's entry is ``beta' alpha``), ``shared`` (terms, exog and full lags) and
        ``own_lags``. ``core_cholesky`` and ``core_chi_square`` are Bartlett's factor of an inverse
        Wishart matrix with the mean ``core_cov_prior``. Among many series there are also
        ``outer_variance``, and ``factor_weights`` on factors with the variances ``factor_size``.
        ``lag_scale`` multiplies the lags' coefficients in ``shared``, unless it was given.
        With ``gaps="model"``, ``changes`` has a first guess in the gaps, and ``levels`` the draws.
        Unless the fit has gaps or factors, ``observed_levels`` and any ``exog`` and ``exog_coint``
        are ``pm.Data``, to which ``pm.set_data`` can add rows.
        The constant ``mean_drift`` is for forecasts, which filter the means given each draw.

        For a fit with `Fit.factors`, all that is the model of the factors, under names that begin
        with ``factors::``. ``changes`` (time, candidate) are then the series' own, given the
        factors'. Their free variables are ``speed_log_odds`` and standardised ``coefficients``.

    See Also
    --------
    Fit.sample_relations, build_model

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> model = bv.build_relations_model(fit, errors="student_t")
    >>> model.named_vars_to_dims["beta"]
    ('series', 'relation')
    """
    record = Record.of(fit)
    if record.vecm.factors is None:
        spec = specify(starting_point(record), errors, priors)
        twin = small_model.declare(spec, name, settable=record.all_rows.is_complete)
    else:
        model = specify_followers(record, record.estimate, errors, priors, held=True)
        core = specify(starting_point(model.core), errors, core_priors(priors))
        twin = follower_model.declare(model, core, name)
    with twin:
        pm.Data(MEAN_DRIFT, float(priors.mean_drift))
    return twin
