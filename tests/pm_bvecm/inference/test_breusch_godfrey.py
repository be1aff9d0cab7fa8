"""The Breusch-Godfrey test: its formula, its size and power, and too few rows."""

import numpy as np
import pytest
from statsmodels.multivariate.manova import MANOVA
from statsmodels.tsa.tsatools import lagmat

import pm_bvecm as bv
from pm_bvecm.inference import diagnostics
from pm_bvecm.study.scenarios import run_vecm

ROW = "Breusch-Godfrey", "(all)"


@pytest.fixture(autouse=True)
def without_the_slow_causality_bootstrap(monkeypatch):
    monkeypatch.setattr(diagnostics, "MOST_BOOTSTRAPPED", 0)


def panel(seed, n_rows, n_series, rank, echo=0.3):
    """Simulate pairs with one own lag and correlated shocks."""
    rng = np.random.default_rng(seed)
    beta = np.eye(n_series, rank) - np.eye(n_series, rank, k=-rank)
    shocks = rng.normal(size=(n_rows + 50, n_series)) + 0.7 * rng.normal(size=(n_rows + 50, 1))
    return run_vecm(shocks, -0.4 * np.eye(n_series, rank), beta, np.full(n_series, echo))[-n_rows:]


@pytest.mark.parametrize(("n_series", "sparse"), [(2, False), (4, False), (4, True)])
@pytest.mark.parametrize("code", ["co", "ci"])
def test_it_is_the_f_of_wilks_lambda_in_statsmodels(n_series, sparse, code):
    levels = panel(0, 80, n_series, 1)
    fit = bv.fit(levels, rank=1, k_ar_diff=1, deterministic=code, sparse=sparse)
    errors, changes = fit.residuals.to_numpy(), np.diff(levels, axis=0)
    constant = np.ones((len(errors), int(code == "co")))
    model = np.c_[constant, changes[:-1], fit.spreads.to_numpy()[1:-1]]
    regressors = np.c_[model, lagmat(errors, 3, trim="forward")]
    lagged_errors = np.eye(regressors.shape[1])[model.shape[1] :]
    tests = MANOVA(errors, regressors).mv_test([("lags", lagged_errors)])
    theirs = tests.results["lags"]["stat"].loc["Wilks' lambda", ["F Value", "Num DF", "Pr > F"]]
    np.testing.assert_allclose(fit.diagnostics(3).loc[ROW].iloc[:3], theirs.astype(float))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Series that appear I")  # a few of so many short walks do
@pytest.mark.parametrize(
    ("n_rows", "n_series", "rank", "sparse", "full_lags"),
    [(55, 4, 1, False, True), (100, 12, 3, False, True), (55, 12, 3, True, False)],
)
def test_correct_models_are_seldom_rejected(n_rows, n_series, rank, sparse, full_lags):
    """The chi-square form on the levels rejects over 40% of the first, and all of the others."""
    true_beta = np.eye(n_series, rank) - np.eye(n_series, rank, k=-rank)
    relations = {"beta": true_beta} if sparse else {"rank": rank, "sparse": False}
    p_values = []
    for seed in range(150):
        fit = bv.fit(panel(seed, n_rows, n_series, rank), k_ar_diff=1, **relations)
        p_values.append(fit.diagnostics().loc[ROW, "p_value"])
    assert fit.record.system.lags.full == full_lags
    assert np.mean(np.array(p_values) < 0.05) < 0.1 and 0.3 < np.median(p_values) < 0.7


def test_an_omitted_lag_is_found():
    fit = bv.fit(panel(0, 100, 4, 1, echo=0.6), rank=1, k_ar_diff=0, sparse=False)
    assert fit.diagnostics().loc[ROW, "p_value"] < 0.001


def test_few_rows_give_fewer_lags_then_a_warning_and_then_no_test():
    def fitted(n_rows):
        return bv.fit(panel(0, n_rows, 12, 0), rank=0, k_ar_diff=1, sparse=False)

    assert fitted(100).diagnostics().loc[ROW, "df"] == 3 * 12**2
    with pytest.warns(bv.ModelWarning, match="98 observations are few.*up to lag 5"):
        assert fitted(100).diagnostics(5).loc[ROW, "df"] == 5 * 12**2
    assert ROW not in fitted(100).diagnostics(7).index
