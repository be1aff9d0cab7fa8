"""The classical tables, beside gretl, arch and statsmodels."""

import json
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from arch import unitroot
from arch.unitroot import cointegration
from click.testing import CliRunner
from statsmodels.api import OLS, add_constant
from statsmodels.tsa.ardl import UECM
from statsmodels.tsa.coint_tables import c_sja, c_sjt
from statsmodels.tsa.stattools import adfuller

import pm_bvecm as bv
from map_em.vecm.asymptotic import case_of, limiting_law
from pm_bvecm.cli.main import cli

DENMARK = bv.example("denmark")
pytestmark = pytest.mark.filterwarnings("ignore:Series that appear")


def textbook(real_data, name):
    return pd.read_csv(real_data / name, index_col=0)


def test_australia_has_the_p_values_of_gretl(real_data):
    data = textbook(real_data, "textbook/australia.csv")
    table = bv.fit(data, rank=2, k_ar_diff=1, seasons=4, sparse=False).rank_table(draws=19)
    assert table["trace_asymptotic_p"].round(4).tolist() == [0, 0.0189, 0.0723, 0.2675, 0.035]


def test_brand_and_cassola_have_the_restricted_model_of_gretl(real_data):
    data = textbook(real_data, "economies/euro_money_brand_cassola.csv")
    relations = [["m_p", "rl", "y"], ["infl", "rl"], {"rl": 1, "rs": -1}]
    fit = bv.fit(data, rank=3, k_ar_diff=1, method="johansen")
    test = fit.test_restrictions(relations=relations, draws=19)
    assert (round(test.statistic, 5), test.df) == (1.47635, 3)
    assert test.fit.beta.loc["y", "r1"] == pytest.approx(-1.3304, abs=1e-4)


@pytest.mark.parametrize(("terms", "order"), [("n", -1), ("co", 0), ("loco", 1)])
def test_the_critical_values_are_those_of_mackinnon_haug_and_michelis(terms, order):
    trends = np.arange(1, 13)
    for name, table in {"trace": c_sjt, "max_eigen": c_sja}.items():
        critical = limiting_law(name, case_of(terms), trends).isf(0.05)
        np.testing.assert_allclose(critical, [table(n, order)[1] for n in trends], rtol=0.015)


@pytest.mark.parametrize("terms", ["ci", "coli"])
def test_the_limiting_laws_with_restricted_terms_match_a_simulation(terms):
    steps = np.random.default_rng(0).normal(size=(1500, 600, 3))
    term = np.ones(600) if terms == "ci" else np.arange(600.0)
    levels = np.dstack([steps.cumsum(axis=1) - steps, np.tile(term, (1500, 1))])
    levels -= levels.mean(axis=1, keepdims=True) * (terms == "coli")
    values = np.linalg.svdvals(np.linalg.qr(levels)[0].mT @ steps) ** 2
    for name, drawn in {"trace": values.sum(axis=1), "max_eigen": values[:, 0]}.items():
        law = limiting_law(name, case_of(terms), np.array([3]))
        np.testing.assert_allclose(np.quantile(drawn, [0.5, 0.9]), law.ppf([0.5, 0.9]), rtol=0.04)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"breaks": [DENMARK.index[30]]}, "breaks and exog_coint"),
        ({"deterministic": "cili"}, "none of Johansen's five cases"),
    ],
)
def test_the_asymptotic_columns_are_empty_where_they_do_not_hold(settings, reason):
    table = bv.fit(DENMARK, rank=1, k_ar_diff=1, **settings).rank_table(draws=19)
    assert table.filter(regex="asymptotic|critical").isna().all(axis=None)
    assert reason in table.attrs["note"]


@pytest.mark.parametrize(("terms", "trend", "case"), [("co", "c", 3), ("coli", "ct", 4)])
def test_uk_wages_have_the_numbers_of_arch_and_statsmodels(real_data, terms, trend, case):
    data = textbook(real_data, "textbook/uk_wages.csv").reset_index(drop=True).iloc[:, :5]
    y, x = data["w"], data.iloc[:, 1:]
    result = bv.fit(data, rank=1, k_ar_diff=2, deterministic=terms).single_equation("w")
    for name, model in {
        "FMOLS": cointegration.FullyModifiedOLS(y, x, trend),
        "CCR": cointegration.CanonicalCointegratingReg(y, x, trend),
        "DOLS": cointegration.DynamicOLS(y, x, trend, max_lag=3, max_lead=3),
    }.items():
        theirs = model.fit()
        np.testing.assert_allclose(
            result.weights.loc[name].T, [theirs.params[:4], theirs.std_errors[:4]]
        )
    ardl = UECM(y, 3, x, 3, trend).fit()
    np.testing.assert_allclose(
        result.weights.loc["ARDL"].T, [-ardl.ci_params[-4:], ardl.ci_bse[-4:]]
    )
    for name, test in {
        "Engle-Granger": cointegration.engle_granger(y, x, trend),
        "Phillips-Ouliaris": cointegration.phillips_ouliaris(y, x, trend),
    }.items():
        np.testing.assert_allclose(
            result.tests.loc[name], [test.stat, test.critical_values[5], test.pvalue]
        )
    bounds = result.tests[2:]
    np.testing.assert_allclose(bounds["statistic"], ardl.bounds_test(case)[0])
    published = {3: [2.86, 4.01], 4: [3.05, 3.97]}[case]  # Pesaran, Shin and Smith, table CI
    np.testing.assert_allclose(bounds["critical"], published, atol=0.03)


def test_the_bounds_test_keeps_the_dummies_of_pesaran_shin_and_smith(real_data):
    data = textbook(real_data, "textbook/uk_wages.csv")
    levels, dummies = data.iloc[:, :5], data.iloc[:, 5:]
    result = bv.fit(levels, exog=dummies, rank=1, k_ar_diff=3).single_equation("w")
    changes = levels.diff()
    short = pd.concat([changes.iloc[:, 1:], *map(changes.shift, [1, 2, 3]), dummies], axis=1)
    fits = [
        OLS(changes["w"].to_numpy()[4:], add_constant(np.array(x)[4:])).fit()
        for x in (np.c_[levels.shift(), short], short)
    ]
    assert result.tests["statistic"].iloc[-1] == pytest.approx(fits[0].compare_f_test(fits[1])[0])


def test_the_fits_own_row_is_that_of_a_fit_normalised_on_the_dependent_series():
    settings = {"rank": 1, "k_ar_diff": 1, "seasons": 4, "method": "johansen"}
    own = bv.fit(DENMARK, **settings).single_equation("ibo").weights.loc["pm-bvecm"]
    first = bv.fit(DENMARK[["ibo", *own.index]], **settings)
    np.testing.assert_allclose(own.T, [-first.beta["r1"][1:], first.stderr_beta["r1"][1:]])


def test_a_large_panel_gives_the_series_of_the_relation():
    fit = bv.fit(bv.example("pairs"))
    result = fit.single_equation("y6")
    np.testing.assert_allclose(result.weights["estimate"].xs("y14", level=1), 1 / 3, atol=0.02)
    notes = " ".join(result.notes)
    assert "The rank is 3" in notes and "Other series that adjust to the relation: 'y14'" in notes
    assert "FMOLS" in result.side_by_side().to_latex(escape=True)
    with pytest.raises(bv.InputError, match="'y1' is in no relation"):
        fit.single_equation("y1")


#: From 0.15 on, statsmodels warns unless it is told what to return.
AS_A_TUPLE = {"result_object": False} if "result_object" in signature(adfuller).parameters else {}


def test_the_screen_has_the_statistics_of_statsmodels_and_arch():
    for name, row in bv.screen(DENMARK).iterrows():
        statistic, p_value, lags = adfuller(DENMARK[name], **AS_A_TUPLE)[:3]
        found = row[["levels_statistic", "levels", "levels_lags"]]
        np.testing.assert_allclose([*found], [statistic, p_value, lags])
        for key, test in {"kpss": unitroot.KPSS, "dfgls": unitroot.DFGLS}.items():
            theirs, ours = test(DENMARK[name]), row[[f"{key}_statistic", key, f"{key}_lags"]]
            np.testing.assert_allclose([*ours], [theirs.stat, theirs.pvalue, theirs.lags], 1e-6)


def test_r_squared_is_that_of_least_squares():
    fit = bv.fit(DENMARK, rank=1, k_ar_diff=1, method="johansen")
    changes = DENMARK.diff()
    regressors = add_constant(np.c_[fit.spreads.shift(), changes.shift()][2:])
    expected = OLS(changes["lry"].to_numpy()[2:], regressors).fit().rsquared
    np.testing.assert_allclose(fit.coefficients.xs("lry", level=1)["r_squared"], expected)


def test_the_command_and_the_report_show_the_tables(tmp_path):
    model = ["example:denmark", "--rank", "1", "--k-ar-diff", "1", "--no-sparse"]
    line = ["test", *model, "--draws", "19", "--dependent", "lry"]
    content = json.loads(CliRunner().invoke(cli, [*line, "--json"]).stdout)
    expected = bv.fit(DENMARK, rank=1, k_ar_diff=1, sparse=False).single_equation("lry").weights
    np.testing.assert_allclose(
        [x["estimate"] for x in content["single_equation"]["weights"]], expected["estimate"]
    )
    printed = CliRunner().invoke(cli, line).stdout
    assert all(x in printed for x in ("trace_critical", "kpss_lags", "r_squared", "Engle-Granger"))
    CliRunner().invoke(cli, ["rank", *model, "--report", str(path := tmp_path / "fit.html")])
    assert all(x in path.read_text() for x in ("asymptotic p", "FMOLS", "Impulse responses"))
