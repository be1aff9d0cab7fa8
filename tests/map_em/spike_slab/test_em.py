import importlib
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import Lasso

import map_em
from map_em import Options, run_em
from map_em.compiled.cache import source_version
from map_em.errors import ConvergenceWarning
from map_em.spike_slab.em import count_active
from tests import reference
from tests.helpers import centred_design, paper_design


@pytest.mark.parametrize("factor", [2.1, 4, 8])
@pytest.mark.parametrize("seed", range(3))
def test_em_equals_the_pseudocode(seed, factor):
    design = paper_design(8, 3, 120, seed)
    mode = run_em(design, factor * 120)
    for j, response in enumerate(design.response.T):
        beta, theta, sigma2 = reference.em(response, design.regressors, factor * 120)
        np.testing.assert_allclose(mode.coefficients[:, j], beta, atol=1e-7)
        np.testing.assert_allclose([mode.theta[j], mode.variance[j]], [theta, sigma2], rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_m_step_equals_scikit_learn(seed):
    design = paper_design(12, 4, 150, seed)
    start = np.random.default_rng(seed).normal(0, 0.02, (12, 12))
    options = Options(max_iterations=1, initial_coefficients=start, initial_variance=0.8)
    found = run_em(design, 400.0, options, warn=False).coefficients
    weights = 0.8 * (400 - 399 * reference.p_star(start, 0.5, 400))
    for j in range(12):
        lasso = Lasso(1 / 150, fit_intercept=False, tol=1e-13, max_iter=10**6)
        lasso.fit(design.regressors / weights[:, j], design.response[:, j])
        np.testing.assert_allclose(found[:, j], lasso.coef_ / weights[:, j], atol=1e-7)


def test_without_penalty_pi_is_least_squares_in_the_data_units():
    rng = np.random.default_rng(0)
    levels = rng.standard_normal((200, 5)).cumsum(0) * [0.01, 1, 30, 500, 2] + 1000
    design = centred_design(levels)
    mode = run_em(design, 2e-9, Options(slab_rate=1e-9))
    regressors = np.c_[levels[:-1], np.ones(199)]
    expected = np.linalg.lstsq(regressors, np.diff(levels, axis=0))[0][:5].T
    np.testing.assert_allclose(design.pi(mode.coefficients), expected, rtol=1e-5)
    np.testing.assert_allclose(design.regressors.var(axis=0), 199)


def test_unpivoted_basis_starts_with_the_first_equation():
    levels = np.random.default_rng(1).standard_normal((200, 4)).cumsum(0)
    row = np.linalg.lstsq(np.c_[levels[:-1], np.ones(199)], np.diff(levels[:, 0]))[0][:4]
    ratio = centred_design(levels, pivot=False).basis[:, 0] / row
    np.testing.assert_allclose(ratio, ratio[0])


@pytest.mark.parametrize("size", [(15, 3, 150), (40, 3, 35)])
def test_path_shortcuts_count_what_the_em_finds(size):
    design = paper_design(*size, seed=2)
    for factor in np.linspace(2.5, 9, 14):
        rate = np.full(size[0], factor * size[2])
        full = run_em(design, rate, warn=False)
        assert count_active(design, rate, Options())[0] == len(full.active)


def test_simple_model_meets_its_optimality_conditions():
    design = paper_design(6, 2, 150, 0)
    mode = run_em(design, 700.0, Options(simple=True, initial_theta=0.1, posterior_mode=True))
    residuals = design.response - design.regressors @ mode.coefficients
    np.testing.assert_allclose(mode.variance, (residuals**2).sum() / (6 * 150 + 2), rtol=1e-6)
    assert (mode.theta == 0.1).all()
    rates = 700 - 699 * reference.p_star(mode.coefficients, 0.1, 700)
    pull, active = design.regressors.T @ residuals / mode.variance, mode.coefficients != 0
    assert active.any() and (np.abs(pull[~active]) <= rates[~active]).all()
    np.testing.assert_allclose(pull[active], (rates * np.sign(mode.coefficients))[active], 1e-3)


def test_prior_functions_follow_the_two_laplace_densities():
    x = np.linspace(-0.1, 0.1, 21)
    slab, spike = 0.2 * stats.laplace.pdf(x, 0, 1 / 2), 0.8 * stats.laplace.pdf(x, 0, 1 / 300)
    np.testing.assert_allclose(map_em.inclusion(x, 0.2, 300, 2), slab / (slab + spike))
    line = map_em.intersection(0.2, 300, 2)
    assert map_em.inclusion(line, 0.2, 300, 2) == pytest.approx(0.5)
    assert map_em.penalty_rate(0.5, 300, 2) == 151
    matrix = np.array([[1.01, 0.99, 0], [-2, 0.5, -1.01]]) * line
    assert map_em.generalised_rank(matrix, np.full(3, 0.2), 300, 2) == 2
    assert map_em.inclusion(1e6, 1e-300, 1e9, 1) == 1


def test_unconverged_em_warns():
    with pytest.warns(ConvergenceWarning, match="max_iterations=1"):
        run_em(paper_design(6, 2, 100, 0), 300.0, replace(Options(), max_iterations=1))


def test_cache_version_follows_the_source_of_callees(tmp_path, monkeypatch):
    (tmp_path / "callee.py").write_text("def inner():\n    return 1\n")
    (tmp_path / "caller.py").write_text(
        "from callee import inner\ndef outer():\n    return inner()\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    outer = __import__("caller").outer
    before = source_version(outer)
    (tmp_path / "callee.py").write_text("def inner():\n    return 22\n")
    assert source_version(outer) == before  # the old code still runs, and must keep its key
    outer.__globals__["inner"] = importlib.reload(sys.modules["callee"]).inner
    assert source_version(outer) != before


def test_cache_version_follows_a_module_that_moves(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("old_place", "new_place"):
        (tmp_path / f"{name}.py").write_text("def step():\n    return 1\n")
    old, new = (source_version(__import__(name).step) for name in ("old_place", "new_place"))
    assert old != new


def test_cache_version_follows_constants_from_other_files(tmp_path, monkeypatch):
    (tmp_path / "limits.py").write_text("LIMIT = 1.25\n")
    (tmp_path / "reader.py").write_text("from limits import LIMIT\ndef read():\n    return LIMIT\n")
    monkeypatch.syspath_prepend(tmp_path)
    reader = __import__("reader")
    before = source_version(reader.read)
    assert source_version(reader.read) == before
    reader.LIMIT = 1.5
    assert source_version(reader.read) != before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import map_em", "pandas xarray pymc pm_bvecm"),
        ("import pm_bvecm as bv; str(bv.fit(bv.example()).summary())", "pymc matplotlib arviz"),
        ("import pm_bvecm.posterior.ranks", "scipy.signal scipy.stats"),
        ("import pm_bvecm.cli.main", "numpy pandas"),
    ],
)
def test_imports_stay_light(code, absent):
    check = f"{code}; import sys; print([m for m in {absent.split()} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "[]"
