"""Every member of `Fit`, with each feature and shape of gaps, beside the complete data's answer."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from tests.helpers import short_chains
from tests.pm_bvecm.combinations.economy import (
    DATES,
    FEATURES,
    FITTED,
    GAPS,
    LATER,
    SHARED_ROWS,
    STEPS,
    Economy,
)

DRAWS = ["chain", "draw"]
SHARED = DATES[SHARED_ROWS]
pytestmark = pytest.mark.filterwarnings(
    "ignore:There are no rows",
    "ignore:Series that start long after",
    "ignore:Series that have no values in some seasons",
)


class Check(NamedTuple):
    """A summary of a member, and how far it may lie from that of the complete data.

    Shocks have a standard deviation of 1. ``by_step`` marks those of one complete row's step.
    """

    summary: object
    tolerance: float
    by_step: bool = False


def moments(draws):
    return np.stack([draws.mean(DRAWS), draws.std(DRAWS)])


def forecast(case, fit=None, first=FITTED, **arguments):
    paths = (fit or case.fit).forecast(STEPS, **case.future(first), **arguments)
    assert paths["time"].values[0] == DATES[first]
    levels = case.as_modelled(paths)
    return moments(levels.sel(series="a") - 2 * levels.sel(series="b"))[:, 5::3]  # quarters' ends


def spreads_ahead(case):
    found = case.fit.forecast_spreads(STEPS, posterior=case.held, **case.future(FITTED))
    gap = (found["spread"].mean(DRAWS) - found["centre"]).values[[8, 11], 0] / case.unit
    return [*gap, 5 * found["closed"].values[-1, 0]]


def baseline(case):
    shocks = case.fit.identify(signs={"up": {"a": 1}}, posterior=case.held)
    history = shocks.historical_decomposition() / case.unit
    total = history.sum("shock").to_pandas().loc[SHARED]
    np.testing.assert_allclose(total, case.as_modelled(case.data.loc[SHARED]), atol=1e-6)
    path = history.sel(shock="baseline").to_pandas()
    return (path["a"] - 2 * path["b"])[SHARED].diff()[1:] / 2


def shocks(case):
    split = case.fit.identify(posterior=case.held)
    drawn = split.irf(1).sel(step=0).median(DRAWS) / case.unit
    np.testing.assert_allclose(split.impact / case.unit, drawn, atol=0.1)
    return [*(split.impact.values.ravel() / case.unit), *baseline(case)]


def applied(case):
    fit = case.applied
    assert fit.spreads.iloc[: len(case.fit.data)].equals(case.fit.spreads)
    np.testing.assert_allclose(fit.residuals.iloc[: case.fit.n_obs], case.fit.residuals, atol=1e-9)
    return np.diff(fit.spreads.loc[DATES[[FITTED + 2, FITTED + 11, FITTED + 23]], "r1"]) / case.unit


def monitored(case):
    found = case.fit.monitor(case.later)
    assert found.alarms.isna().all()
    return found.z.loc[DATES[FITTED + 2 : FITTED + LATER : 3], "r1"]


def saved(case, folder):
    case.fit.save(folder / "fit.nc")
    again = bv.load(folder / "fit.nc")
    ours, theirs = (forecast(case, fit, posterior=case.held) for fit in (case.fit, again))
    np.testing.assert_allclose(theirs, ours)
    np.testing.assert_allclose(*(fit.monitor(case.later).z for fit in (again, case.fit)), atol=1e-9)
    pd.testing.assert_frame_equal(again.coefficients, case.fit.coefficients, rtol=1e-8)
    assert again.notes == case.fit.notes
    later = case.applied
    later.save(folder / "later.nc")
    np.testing.assert_allclose(bv.load(folder / "later.nc").residuals, later.residuals, atol=1e-10)


def multipliers(case):
    if case.exog is None:
        with pytest.raises(bv.InputError, match="this fit has none"):
            case.fit.multipliers(posterior=case.held)
        return 0
    return case.fit.multipliers(4, kind="passing", posterior=case.held).mean(DRAWS) / case.unit


def centred(frame, case):
    return (frame.loc[SHARED] - frame.loc[SHARED].mean()) / case.unit


def by_row(value, case):
    """Put a total over the rows, such as a likelihood, in units of one row of plain shocks."""
    return value / case.fit.n_obs


def likelihood(case):
    return by_row(case.fit.log_likelihood, case) + 2 * np.log(case.unit)


def criterion(name, penalty):
    """Gaps add dummies, so only check that a criterion charges for each free coefficient."""

    def uncounted(case):
        fit = case.fit
        charged = (getattr(fit, name) + 2 * fit.log_likelihood) / penalty(fit.n_obs)
        return round(charged - (fit.coefficients["std_error"] > 0).sum(), 6)

    return Check(uncounted, 0)


def chance_of_rank_zero(case):
    """Return what Monte Carlo error cannot explain of it."""
    ranks = case.fit.rank_posterior()
    return max(ranks[0] - 2 * ranks.attrs["standard_error"][0], 0)


def rejects(p_values):
    return np.asarray(p_values, float) < 0.01


CHECKS = {
    "forecast": Check(
        lambda x: np.r_[forecast(x, posterior=x.held), forecast(x, posterior=x.joint)], 1.3
    ),
    "forecast_spreads": Check(spreads_ahead, 0.8),
    "irf": Check(lambda x: x.fit.irf(6, posterior=x.held).mean(DRAWS) / x.unit, 0.4),
    "fevd": Check(lambda x: x.fit.fevd(6, posterior=x.joint).mean(DRAWS), 0.2),
    "identify": Check(shocks, 0.6),
    "common_trends": Check(
        lambda x: centred(x.fit.common_trends(posterior=x.held)["transitory"]["median"], x), 0.6
    ),
    "price_discovery": Check(lambda x: x.fit.price_discovery(posterior=x.held), 0.2),
    "sample_relations": Check(
        lambda x: bv.summarize_relations(x.held)["median"].values * [1, 1, 1, 0.3], 0.15
    ),
    "sample_joint": Check(lambda x: x.joint.posterior["Pi"].mean(DRAWS), 0.25),
    "sample": Check(lambda x: x.fit.sample(50, 50, 2).posterior["n_relations"].median(), 0),
    "rank_posterior": Check(chance_of_rank_zero, 0.05),
    "apply": Check(applied, 0.5),
    "apply, and forecast": Check(
        lambda x: forecast(x, x.applied, FITTED + LATER, posterior=x.joint), 1.3
    ),
    "monitor": Check(monitored, 0.6),
    "track": Check(lambda x: x.fit.track(x.later)["weights"][-1], 0.15),
    "test_stability": Check(lambda x: rejects(x.fit.test_stability(draws=199)["p_value"]), 0),
    "breaks": Check(lambda x: x.fit.breaks["size"].to_numpy(float), 0.6),
    "rank": Check(lambda x: x.fit.rank, 0),
    "rank_by_level": Check(lambda x: x.fit.rank_by_level[0.01], 0),
    "rank_table": Check(lambda x: rejects(x.fit.rank_table(draws=199)["trace_p"]), 0),
    "single_equation": Check(lambda x: x.fit.single_equation("a").weights.xs("b", level=1), 0.15),
    "multipliers": Check(multipliers, 0.25),
    "lag_table": Check(lambda x: x.fit.lag_table()["bic"].idxmin(), 0),
    "test_restrictions": Check(
        lambda x: rejects(x.fit.test_restrictions(relations={"a": 1, "b": -1}, draws=199).p_value),
        0,
    ),
    "test_causality": Check(
        lambda x: rejects(x.fit.test_causality("a", "b", draws=199).p_value), 0
    ),
    "diagnostics": Check(lambda x: x.fit.diagnostics()["p_value"].notna().sum(), 0),
    "summary": Check(lambda x: str(x.fit.summary()).startswith("One relation is confirmed"), 0),
    "relations": Check(lambda x: x.fit.relations["half_life"], 1.0),
    "beta": Check(lambda x: x.fit.beta, 0.06),
    "stderr_beta": Check(lambda x: x.fit.stderr_beta, 0.03),
    "spreads": Check(lambda x: centred(x.fit.spreads, x), 0.5),
    "portfolios": Check(lambda x: x.fit.portfolios(), 0.02),
    "idata": Check(lambda x: x.fit.idata.point_estimate["beta"], 0.06),
    "data": Check(lambda x: x.fit.data.loc[SHARED], 0),
    "settings": Check(lambda x: x.fit.settings.seasons, 0),
    "n_series": Check(lambda x: x.fit.n_series, 0),
    "k_ar_diff": Check(lambda x: x.fit.k_ar_diff, 1),
    "alpha": Check(lambda x: x.fit.alpha, 0.1, by_step=True),
    "pi": Check(lambda x: x.fit.pi, 0.2, by_step=True),
    "stderr_alpha": Check(lambda x: x.fit.stderr_alpha, 0.02, by_step=True),
    "gamma": Check(lambda x: x.fit.gamma.sum("lag"), 0.2, by_step=True),
    "roots": Check(lambda x: abs(x.fit.roots[:2]), 0.2, by_step=True),
    "cov": Check(lambda x: x.fit.cov / x.unit**2, 0.35, by_step=True),
    "coefficients": Check(
        lambda x: x.fit.coefficients["estimate"].sort_index()["alpha"], 0.1, by_step=True
    ),
    "residuals": Check(lambda x: x.fit.residuals.loc[SHARED] / x.unit, 0.5, by_step=True),
    "fitted": Check(lambda x: x.fit.fitted.loc[SHARED] / x.unit, 0.5, by_step=True),
    "log_likelihood": Check(likelihood, 0.4, by_step=True),
    "aic": criterion("aic", lambda n: 2),
    "bic": criterion("bic", np.log),
    "hqic": criterion("hqic", lambda n: 2 * np.log(np.log(n))),
}
#: These describe the data or the run, and so differ. The last two have tests of their own.
OTHERS = {"factors", "candidates", "cleaning", "n_obs", "notes", "rank_draws", "seconds"}
OTHERS |= {"save", "rank_sensitivity"}
#: With an averaged series these are of averages, or rest on single rows that nobody saw.
OF_AVERAGES = {"data", "spreads", "apply", "monitor", "common_trends", "identify"}
OF_AVERAGES |= {"forecast", "apply, and forecast", "price_discovery"}
QUICK = {("all", "late start"), ("trend", "dropped rows")}


@cache
def complete(features):
    case = Economy(features)
    return {name: np.asarray(check.summary(case), float) for name, check in CHECKS.items()}


def test_every_member_is_in_the_matrix():
    assert {name for name in dir(bv.Fit) if name[0] != "_"} == {*CHECKS, *OTHERS} - {
        "apply, and forecast"
    }


@short_chains
@pytest.mark.parametrize(
    ("features", "gaps"),
    [
        pytest.param(features, gaps, marks=() if (features, gaps) in QUICK else pytest.mark.slow)
        for features in FEATURES
        for gaps in GAPS
        if gaps != "averaged"
    ],
)
def test_each_member_gives_the_answer_of_the_complete_data(features, gaps, tmp_path):
    case = Economy(features, gaps)
    if "break" in case.has and case.arguments.get("gaps"):
        with pytest.raises(bv.InputError, match="breaks cannot go with gaps='model'"):
            bv.fit(case.training, **case.arguments)
        return
    by_quarter = gaps == "quarterly"
    assert by_quarter == any("lie 3 rows apart" in note for note in case.fit.notes)
    unseen_seasons = any("no values in some seasons: 'a'" in note for note in case.fit.notes)
    assert unseen_seasons == (by_quarter and "seasons" in case.has)
    apart = {}
    for name, check in CHECKS.items():
        found = np.asarray(check.summary(case), float)
        distance = np.abs(found - complete(features)[name]).max(initial=0)
        if not distance <= check.tolerance and not (by_quarter and check.by_step):
            apart[name] = float(distance)
    assert not apart, str(apart)
    saved(case, tmp_path)


@short_chains
@pytest.mark.slow
def test_the_ranks_sensitivity_with_gaps_and_all_features():
    table = Economy("all", "late start").fit.rank_sensitivity()
    assert (table[0] < 0.05).all()


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize("features", [name for name in FEATURES if name != "break"])
def test_each_member_takes_averaged_series(features, tmp_path):
    case, monthly = Economy(features, "averaged"), Economy(features)
    apart = {}
    for name, check in CHECKS.items():
        if name not in OF_AVERAGES and not check.by_step:
            distance = np.abs(np.asarray(check.summary(case), float) - complete(features)[name])
            if not distance.max(initial=0) <= check.tolerance:
                apart[name] = float(distance.max())
    assert not apart, str(apart)

    def quarters_ahead(one, rows):
        paths = one.applied.forecast(STEPS, posterior=one.joint, **one.future(FITTED + LATER))
        return one.as_modelled(paths).sel(series="a").median(DRAWS).rolling(step=rows).mean()[2::3]

    np.testing.assert_allclose(quarters_ahead(case, 1), quarters_ahead(monthly, 3), atol=1.3)
    history = case.applied.identify(posterior=case.held).historical_decomposition()
    total = history.sel(series="a").sum("shock").rolling(time=3).mean().to_pandas() / case.unit
    published = case.as_modelled(case.data["a"].dropna()[2:])
    np.testing.assert_allclose(total[published.index], published, atol=1e-6)
    saved(case, tmp_path)
