"""The table of coefficients and the roots, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.tsa.vector_ar.util import comp_matrix
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv


@pytest.mark.parametrize("terms", ["n", "ci", "coli", "colo"])
def test_johansens_coefficients_and_roots(terms):
    data = bv.example("denmark")
    fit = bv.fit(data, method="johansen", rank=1, k_ar_diff=2, deterministic=terms, seasons=4)
    theirs = VECM(data.to_numpy(), coint_rank=1, k_ar_diff=2, deterministic=terms, seasons=4).fit()
    table = fit.coefficients.groupby("parameter", sort=False)
    for column, prefix in (("estimate", ""), ("std_error", "stderr_"), ("p_value", "pvalues_")):

        def of(name, prefix=prefix):
            return getattr(theirs, prefix + name)

        expected = {
            "beta": np.r_[of("beta"), of("det_coef_coint") if "i" in terms else np.empty((0, 1))],
            "alpha": of("alpha"),
            "gamma 1": of("gamma")[:, :4],
            "gamma 2": of("gamma")[:, 4:],
            "outside": of("det_coef"),
        }
        assert list(table.groups) == list(expected)
        for name, values in expected.items():
            first = int(name == "beta")  # the weight of 1 has no test
            found = table.get_group(name)[column][first:]
            np.testing.assert_allclose(found, values.ravel()[first:], rtol=1e-4, atol=1e-9)
    roots = np.linalg.eigvals(comp_matrix(theirs.var_rep))
    np.testing.assert_allclose(abs(fit.roots), np.sort(abs(roots))[::-1], rtol=1e-6)
    assert r"std\_error" in fit.coefficients.to_latex(escape=True)


def test_own_lags_have_the_errors_of_their_regression():
    data = bv.simulate("lagged", n_series=40, rank=1, n_obs=200).data
    fit = bv.fit(data, k_ar_diff=1)
    lagged = np.c_[data["y9"].diff()[1:-1], fit.spreads[1:-1], np.ones(199)]
    factors = np.sqrt(np.diag(sm.OLS(lagged[:, 0], lagged).fit().normalized_cov_params))
    found = fit.coefficients.xs("y9", level="equation").droplevel("term")["std_error"]
    expected = factors[[0, -1]] * np.sqrt(fit.cov.loc["y9", "y9"])
    np.testing.assert_allclose(found[["gamma 1", "outside"]], expected)
    gamma, identity = fit.gamma[0].to_numpy(), np.eye(40)
    roots = np.linalg.eigvals(comp_matrix(np.array([identity + fit.pi + gamma, -gamma])))
    np.testing.assert_allclose(abs(fit.roots), np.sort(abs(roots))[::-1], atol=1e-7)
    assert not any("explosive" in text for text in fit.notes)


@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_an_explosive_root_has_a_note():
    data = np.random.default_rng(0).normal(size=(150, 2)).cumsum(axis=0)
    data[:, 0] += 1.05 ** np.arange(150)
    fit = bv.fit(data, method="johansen", rank=1, k_ar_diff=0)
    assert abs(fit.roots[0]) == pytest.approx(1.05, abs=0.005)
    assert any("explosive: the largest root has the modulus 1.0" in text for text in fit.notes)
