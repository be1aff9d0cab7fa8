"""Rank and lag tables, causality and diagnostics, against urca, statsmodels and known answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import pm_bvecm as bv
from map_em.vecm import trace
from map_em.vecm.bootstrap import Models, rerun
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from tests.helpers import walks

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
DENMARK = {"k_ar_diff": 1, "deterministic": "ci", "seasons": 4}


def test_denmark_as_urca_prints_it(real_data):
    data = bv.read_panel(real_data / "textbook/denmark.csv")[["LRM", "LRY", "IBO", "IDE"]]
    table = bv.fit(data, **DENMARK).rank_table()
    assert table["trace"].round(3).tolist() == [49.144, 19.057, 8.695, 2.352]
    assert table["max_eigen"].round(3).tolist() == [30.087, 10.362, 6.343, 2.352]


@pytest.mark.parametrize(("code", "order"), [("n", -1), ("co", 0)])
def test_statistics_equal_statsmodels(pairs, code, order):
    table = bv.fit(pairs.data, k_ar_diff=2, deterministic=code).rank_table(draws=19)
    theirs = coint_johansen(pairs.data, order, 2)
    expected = np.c_[theirs.eig, theirs.lr1, theirs.lr2].real
    np.testing.assert_allclose(table[["eigenvalue", "trace", "max_eigen"]], expected, 1e-6)


@pytest.mark.parametrize(
    ("code", "drift", "critical"),
    [("n", 0, 12.32), ("ci", 0, 20.26), ("co", 1, 15.49), ("coli", 1, 25.87), ("colo", 1, None)],
)
def test_p_values_of_long_samples_follow_the_published_tables(code, drift, critical):
    """The 5% points of the trace for two trends are MacKinnon, Haug and Michelis's (1999)."""
    rng = np.random.default_rng(3)
    data = (drift + rng.normal(size=(600, 2))).cumsum(axis=0)
    if critical is None:  # the table for this code takes the trend to be quadratic
        data, critical = data + np.arange(600)[:, None] ** 2 / 50, 18.40
    system = System(data, Terms(code), Lags.uniform(0, 2))
    none = (np.zeros((1, size, 0)) for size in (2, system.long_run_levels.shape[1]))
    panels = Models.of(system, system.panel[None], *none, False).draw(rng, 2000)
    assert 0.035 < (trace._rank_statistics(system, 0, panels, None)[:, 0] > critical).mean() < 0.068


def test_a_model_rerun_with_its_own_shocks_is_the_data(pairs):
    step = pd.Series(np.arange(251) > 99, pairs.data.index, float)
    settings = {"k_ar_diff": 2, "deterministic": "coli", "seasons": 4, "exog_coint": step}
    record = bv.fit(pairs.data, rank=2, sparse=False, **settings).record
    system, vecm = record.system, record.vecm
    beta = np.vstack([vecm.beta, vecm.inside])
    model = Models.of(system, system.panel[None], vecm.alpha[None], beta[None], False)
    again = rerun(system.panel[:3], model.slopes, model.pushes, model.shocks, np.ones((1, 248)))
    np.testing.assert_allclose(again[0], pairs.data, 1e-8)


@pytest.mark.parametrize(("size", "rank"), [(15, 3), (42, 1)])
def test_more_than_12_series(size, rank):
    data = bv.simulate("pairs", n_series=size, rank=rank, n_obs=900, random_seed=2).data
    table = bv.fit(data, rank=rank, k_ar_diff=0).rank_table(draws=99)
    assert (table["max_eigen_p"][:rank] <= 0.02).all() and table["max_eigen_p"][rank] > 0.05
    assert table["trace_p"].isna().any() == (size > 40) and table["trace"].notna().all()


def test_too_many_series_for_the_rows():
    fit = bv.fit(walks(np.random.default_rng(0), 60, 40), rank=1)
    for call in (fit.rank_table, fit.lag_table, lambda: fit.test_restrictions(zero=["y1"])):
        with pytest.raises(bv.InputError, match="40 series.*only the series that matter"):
            call()
    assert fit.diagnostics().index.unique("test").tolist() == ["whiteness", "normality", "ARCH"]


def test_lag_criteria_equal_statsmodels():
    data = bv.example("macro")
    theirs = VAR(data.to_numpy()).select_order(5).ics
    ours = bv.fit(data, rank=1).lag_table(4)
    expected = [theirs["aic"], theirs["hqic"], theirs["bic"], np.log(theirs["fpe"])]
    np.testing.assert_allclose(ours, np.transpose(expected)[1:], 1e-7)


@pytest.mark.parametrize("code", ["n", "co", "ci", "coli", "colo"])
@pytest.mark.parametrize("extra", [False, True])
@pytest.mark.filterwarnings("ignore:Series that appear seasonal")  # money is, in Denmark
def test_causality_whiteness_normality_and_exog_coint_equal_statsmodels(code, extra):
    data, rows = bv.example("denmark"), np.arange(55)
    settings = {"k_ar_diff": 2, "deterministic": code, "seasons": 4 * extra}
    if extra:
        settings |= {"exog": np.sin(rows**2)[:, None], "exog_coint": (rows[:, None] > 35) * 1.0}
    ours = bv.fit(data, rank=2, sparse=False, **settings)
    theirs = VECM(data.to_numpy(), coint_rank=2, **settings).fit()
    np.testing.assert_allclose(ours.beta, theirs.beta, 1e-6, 1e-9)
    np.testing.assert_allclose(ours.record.vecm.inside, theirs.det_coef_coint, 1e-6)
    assert ours.log_likelihood == pytest.approx(theirs.llf)
    table, own = ours.diagnostics(), theirs.resid[:, 3]
    whiteness, normality = theirs.test_whiteness(10), theirs.test_normality()
    if extra:  # statsmodels' test of causality omits the lag that its model gives exog_coint
        settings["exog_coint"] = (rows[:, None] > 36) * 1.0
        theirs = VECM(data.to_numpy(), coint_rank=2, **settings).fit()
    for row, test in {
        ("whiteness", "(all)"): whiteness,
        ("normality", "(all)"): normality,
        ("caused by others", "lry"): theirs.test_granger_causality(1),
        ("causes others", "ibo"): theirs.test_granger_causality([0, 1, 3], 2),
    }.items():
        expected = [test.test_statistic, np.ravel(test.df)[0], test.pvalue]
        np.testing.assert_allclose(table.loc[row].iloc[:3], expected, 2e-4)
    one, test = ours.test_causality(["lrm", "ide"], "ibo"), theirs.test_granger_causality([0, 3], 2)
    assert one.df == test.df and one.p_value == pytest.approx(test.pvalue, 1e-3)
    expected = [
        acorr_ljungbox(own, [10], model_df=2).iloc[0, 1],
        stats.jarque_bera(own)[1],
        het_arch(own, 10)[1],
    ]
    np.testing.assert_allclose(table.xs("ide", level="series")["p_value"][:3], expected, 1e-5)


def test_the_causality_bootstrap_allows_for_volatility():
    found = []
    for seed in range(60):
        shocks = np.random.default_rng(seed).normal(size=(150, 2))
        shocks[-25:] *= 6
        test = bv.fit(shocks.cumsum(axis=0), rank=0, sparse=False, k_ar_diff=1).test_causality("y1")
        found.append([test.p_value < 0.05, test.bootstrap_p_value < 0.05])
    asymptotic, bootstrap = np.mean(found, axis=0)
    assert asymptotic > 0.25 and bootstrap < 0.14
