"""The check of the roots before a bootstrap of the rank, and what follows when it fails."""

import numpy as np
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from map_em.vecm.bootstrap import Models
from map_em.vecm.johansen import Reduced
from map_em.vecm.null_model import null_model
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.study.scenarios import run_vecm

pytestmark = pytest.mark.filterwarnings("ignore::pm_bvecm.DataWarning")  # they do look I(2)


def panel(echo):
    """Return three series of rank 1. The last one's changes have the root ``echo``."""
    shocks = np.random.default_rng(0).normal(size=(100, 3))
    alpha, beta = np.array([[-0.5, 0, 0]]).T, np.array([[1, -1, 0]]).T
    return run_vecm(shocks, alpha, beta, np.array([0.2, 0.2, echo]))


def other_moduli(matrices, n_trends):
    """Return those of a VAR's roots but for its unit roots, from (lag, equation, series)."""
    order, size, _ = matrices.shape
    companion = np.eye(order * size, k=-size)
    companion[:size] = np.hstack(list(matrices))
    roots = np.linalg.eigvals(companion)
    roots = roots[np.argsort(abs(roots - 1))]
    np.testing.assert_allclose(roots[:n_trends], 1, atol=1e-6)
    return np.sort(abs(roots[n_trends:]))


@pytest.mark.parametrize("code", ["n", "co", "ci", "coli"])
@pytest.mark.parametrize("rank", [0, 1, 2])
@pytest.mark.parametrize("echo", [0.2, 1.05])
def test_the_roots_are_those_of_statsmodels_and_are_shrunk_only_if_need_be(code, rank, echo):
    levels = panel(echo)
    system = System(levels, Terms(code), Lags.uniform(2, 3, full=True))
    reduced = Reduced.of(system)
    beta = reduced.unrestricted()[1][0, :, :rank]
    model, modulus = null_model(system, reduced, beta)
    theirs = VECM(levels, k_ar_diff=2, coint_rank=rank, deterministic=code).fit()
    expected = other_moduli(theirs.var_rep.real, 3 - rank)
    assert modulus == pytest.approx(expected[-1]) and (modulus > 1) == (echo > 1)

    factor = (1 - 1 / system.n_obs) / modulus if echo > 1 else 1
    drawn_from = other_moduli(model.slopes[0].mT, 3 - rank)
    np.testing.assert_allclose(drawn_from, factor * expected, atol=1e-6)
    pi = model.slopes[0].sum(axis=0) - np.eye(3)
    assert (
        np.linalg.matrix_rank(np.c_[beta[:3] / np.linalg.norm(beta[:3], axis=0), pi], 1e-8) == rank
    )
    plain = Models.of(system, levels[None], reduced.loadings(beta[None]), beta[None], False)
    np.testing.assert_array_equal(model.shocks, plain.shocks)


def test_the_panels_of_a_shrunk_model_keep_the_mean_of_the_spread():
    levels = panel(1.02) + np.array([50, 0, 0])
    system = System(levels, Terms("ci"), Lags.uniform(1, 3, full=True))
    beta = np.array([[1.0, -1, 0, -50]]).T
    model, modulus = null_model(system, Reduced.of(system), beta)
    spreads = model.draw(np.random.default_rng(0), 200) @ beta[:3]
    assert modulus > 1 and spreads.mean() == pytest.approx(50, abs=1)


def test_a_fit_and_its_rank_table_name_the_ranks_that_failed():
    said = r"null ranks 0, 1.* is explosive, with a root of modulus 1\.0.*roots shrunk"
    with pytest.warns(bv.ModelWarning, match=said) as caught:
        fit = bv.fit(panel(1.05), method="johansen", k_ar_diff=1)
    assert str(caught.pop(bv.ModelWarning).message) in fit.record.notes
    with pytest.warns(bv.ModelWarning, match=said):
        table = fit.rank_table()
    tested = fit.record.estimate.trace.p_values
    np.testing.assert_array_equal(table["trace_p"][: len(tested)], tested)
    with pytest.warns(bv.ModelWarning, match=said):
        bv.fit(panel(1.05), method="johansen", k_ar_diff=1, breaks="auto")


def test_estimates_whose_panels_would_overflow_still_have_a_summary_and_a_rank_table():
    """A curve of four factors takes a new shape in its last row, so its loadings are enormous."""
    rng, grid = np.random.default_rng(1), np.linspace(0, 3, 12)
    factors = rng.normal(size=(300, 4)).cumsum(axis=0) * 0.3 ** np.arange(4)
    curve = factors @ np.cos(np.outer(np.arange(4), grid)) + 1e-6 * rng.normal(size=(300, 12))
    curve[-1] += 0.1 * grid**2
    fit = bv.fit(curve, k_ar_diff=0)
    assert "Rank" in fit.summary()
    with pytest.warns(bv.ModelWarning, match=r"root of modulus \d\d"):
        assert fit.rank_table(draws=19).notna().all(axis=None)
