"""Read stored files: ``python -m tests.promises.reading 3`` prints those of format 3 as JSON.

Between them the fits of format 2, and those of format 3, hold every group and variable of their
format. Those of format 2 also hold every kind of row label.
"""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

import pm_bvecm as bv
from pm_bvecm.support.compat import arviz, container, groups_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
#: Each stored result of ``sample_relations``: its fit, and that fit's next regressors.
RELATIONS = {
    "posterior_v2_volatile.nc": (
        "v2_given_zone.nc",
        {"exog": [0.0, 1.0, 0.5], "exog_coint": [1.0, 1.0, 1.0]},
    ),
    "posterior_v2_factors.nc": ("v2_many.nc", {}),
}
#: Each posterior that the third release stored: its fit, and that fit's next regressors.
THIRD_POSTERIORS = {
    "posterior_v3_joint.nc": ("v3_johansen.nc", {}),
    "posterior_v3_shortlist.nc": ("v3_near_misses.nc", {"exog": [0.0, 1.0, 0.5]}),
    "posterior_v3_separate.nc": (
        "v3_given_ragged.nc",
        {"exog": [0.0, 1.0, 0.5], "exog_coint": [1.0, 1.0, 1.0]},
    ),
}
SAMPLE, SAMPLED_FIT = "posterior_v2_sample.nc", "v2_fdr_gaps.nc"
PATHS = 20_000


def _numbers(values):
    """Return nested lists, with None for what strict JSON cannot hold."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, None).tolist()


def _opened(name):
    """Open a posterior as its owner would, and let go of the file."""
    stored = arviz().from_netcdf(FIXTURES / name)
    groups = {group: values.compute() for group, values in groups_of(stored).items()}
    stored.close()
    return container(groups, stored.attrs)


def of_fit(name):
    """Return a stored fit's settings, labels and results."""
    fit = bv.load(FIXTURES / name)
    settings = json.loads(json.dumps(asdict(fit.settings), default=np.ndarray.tolist))
    rows, relations = fit.data.index, fit.relations
    return {
        "settings": settings,
        "simple": fit.settings.options.simple,
        "cleaning": fit.cleaning,
        "series": fit.data.columns.tolist(),
        "rows": [rows.name, type(rows).__name__, len(rows), str(rows[0]), str(rows[-1])],
        "zone": str(getattr(rows, "tz", None)),
        "equations": relations["equation"].tolist(),
        "p_values": _numbers(relations["p_value"]),
        "q_values": _numbers(relations["q_value"]),
        "half_lives": _numbers(relations["half_life"]),
        "candidates": fit.candidates["equation"].tolist(),
        "rank_by_level": fit.rank_by_level.tolist(),
        "rank_draws": None if fit.rank_draws is None else fit.rank_draws.tolist(),
        "pi": _numbers(fit.pi.iloc[:4, :4]),
        "stderr_beta": _numbers(fit.stderr_beta[:4]),
        "portfolios": _numbers(fit.portfolios()[:4]),
        "last_spreads": _numbers(fit.spreads.iloc[-1]),
        "residual_squares": _numbers((fit.residuals.iloc[:, :4] ** 2).sum()),
    }


def of_third_fit(name):
    """Return `of_fit`, and the results that the third release added."""
    fit = bv.load(FIXTURES / name)
    trace, breaks = fit.record.estimate.trace, fit.breaks
    return of_fit(name) | {
        "stored_notes": list(fit.record.notes),
        "trace_p_values": None if trace is None else _numbers(trace.p_values),
        "break_dates": breaks[["date", "low", "high"]].astype(str).to_numpy().tolist(),
        "break_sizes": _numbers(breaks[["size", "p_value"]]),
        "unobserved": fit.record.all_rows.unobserved.sum(axis=0).tolist(),
        "largest_roots": _numbers(np.abs(fit.roots[:4])),
    }


def _dynamics(fit, stored, future):
    """Return the forecasts and responses of a stored posterior, for the first four series.

    Its draws are repeated for the forecast, whose quantiles then hardly depend on the seed.
    """
    first, groups = fit.data.columns[:4].tolist(), groups_of(stored)
    sizes = groups["posterior"].sizes
    again = np.arange(PATHS // sizes["chain"]) % sizes["draw"]
    repeated = {
        group: groups[group].isel(draw=again).assign_coords(draw=np.arange(len(again)))
        for group in groups.keys() & {"posterior", "latent", "cells"}
    }
    paths = fit.forecast(3, posterior=container(repeated), **future).sel(series=first)
    irf = fit.irf(3, shocks=first[:1], responses=first, posterior=stored)
    return {
        "errors": stored.attrs["errors"],
        "irf": _numbers(irf.mean(["chain", "draw"]).squeeze("shock")),
        "times": list(map(str, paths["time"].to_index())),
        "forecast": _numbers(paths.quantile([0.1, 0.5, 0.9], ["chain", "draw"])),
    }


def _can_be_checked(fit, stored):
    return bool(np.isfinite(bv.check_posterior(fit, stored)["observed"]).all())


def of_relations(name):
    """Return what follows from a result of ``sample_relations`` that the second release stored."""
    source, future = RELATIONS[name]
    fit, stored = bv.load(FIXTURES / source), _opened(name)
    return _dynamics(fit, stored, future) | {
        "hedges": _numbers(bv.summarize_relations(stored)),
        "checked": _can_be_checked(fit, stored),
    }


def of_third_posterior(name):
    """Return what follows from a posterior that the third release stored."""
    source, future = THIRD_POSTERIORS[name]
    fit, stored = bv.load(FIXTURES / source), _opened(name)
    found = _dynamics(fit, stored, future)
    if "rank" not in stored.posterior:  # only held relations have names
        found["hedges"] = _numbers(bv.summarize_relations(stored))
    if fit.settings.gaps != "model":  # with gaps there are no predictive draws
        found["checked"] = _can_be_checked(fit, stored)
    return found


def of_sample():
    """Return what follows from the file that ``pm-bvecm sample`` wrote."""
    fit, stored = bv.load(FIXTURES / SAMPLED_FIT), _opened(SAMPLE)
    comparison = bv.compare(fit, stored)
    return {
        "ranks": _numbers(comparison.ranks),
        "coefficients": _numbers(comparison.coefficients),
        "checked": _can_be_checked(fit, stored),
    }


def of_second_format():
    fits = {path.name: of_fit(path.name) for path in sorted(FIXTURES.glob("v2_*.nc"))}
    return fits | {name: of_relations(name) for name in RELATIONS} | {SAMPLE: of_sample()}


def of_third_format():
    fits = {path.name: of_third_fit(path.name) for path in sorted(FIXTURES.glob("v3_*.nc"))}
    return fits | {name: of_third_posterior(name) for name in THIRD_POSTERIORS}


if __name__ == "__main__":
    read = {"2": of_second_format, "3": of_third_format}[sys.argv[1]]
    print(json.dumps(read(), indent=1, allow_nan=False))
