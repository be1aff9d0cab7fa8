"""Structural shocks, against R's vars, formulas, and a system whose shocks are known."""

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv

NAN = np.nan
IMPACT = np.array([[1.0, 0.0, 0.0], [0.5, 0.8, -0.6], [0.3, 0.4, 0.9]])
ALPHA, BETA = np.array([0.0, 0.2, -0.3]), np.array([-0.5, -1.0, 1.0])
NAMES = ["supply", "demand", "passing"]
ZEROS = {"impact": {"demand": {"a": 0}}, "long_run": {"passing": dict.fromkeys("abc", 0)}}


def known_system(seed, rows=400):
    """The third shock is a multiple of alpha, and so does not last."""
    shocks, levels = np.random.default_rng(seed).normal(size=(rows, 3)), np.zeros((rows, 3))
    for row in range(1, rows):
        levels[row] = levels[row - 1] + ALPHA * (BETA @ levels[row - 1]) + IMPACT @ shocks[row]
    return pd.DataFrame(levels, columns=list("abc"))


def true_responses(steps):
    step = np.eye(3) + np.outer(ALPHA, BETA)
    return np.array([np.linalg.matrix_power(step, n) @ IMPACT for n in range(steps + 1)])


def identified(fit, **options):
    free = pd.DataFrame(NAN, list("abc"), NAMES)
    return fit.identify(**{k: free.fillna(x) for k, x in ZEROS.items()}, **options)


@pytest.fixture(scope="module")
def known():
    return bv.fit(known_system(0, 2000), rank=1, k_ar_diff=1, method="johansen")


@pytest.fixture(scope="module")
def draws(known):
    return known.sample_relations()


@pytest.fixture(scope="module")
def canada(real_data):
    data = pd.read_csv(real_data / "textbook/canada.csv")[["prod", "e", "U", "rw"]]
    return bv.fit(data, rank=1, sparse=False, k_ar_diff=2, deterministic="coli")


def test_canada_as_vars_prints_it(canada):
    impact, long_run = (pd.DataFrame(NAN, canada.data.columns, [1, 2, 3, 4]) for _ in range(2))
    impact.loc["rw", 2] = long_run.loc["prod", [2, 3]] = long_run[4] = 0.0
    expected = [
        [0.584017, 0.074336, -0.152578, 0.068998],
        [-0.120293, 0.261440, -0.155096, 0.089776],
        [0.025257, -0.267197, 0.005488, 0.049817],
        [0.111702, 0, 0.483771, 0.487908],
    ]
    shocks = canada.identify(impact=impact, long_run=long_run)
    np.testing.assert_allclose(shocks.impact, expected, atol=1e-6)
    assert shocks.test is None
    long_run.loc["U", 3] = 0
    tested = canada.identify(impact=impact, long_run=long_run)
    assert tested.test[:2] == (pytest.approx(6.0745, abs=1e-4), 1)
    table = canada.diagnostics(5).xs("(all)", level="series")
    as_in_vars = table.loc["Breusch-Godfrey (R vars)"]
    assert as_in_vars.tolist()[:2] == [pytest.approx(84.716, abs=1e-3), 80]
    assert table.loc["multivariate ARCH"].tolist()[:2] == [pytest.approx(518.59, abs=1e-2), 500]


@pytest.mark.parametrize("order", ["abc", "cab", "bca"])
def test_named_restrictions_do_not_depend_on_the_order_of_the_series(order):
    data = known_system(0, 2000) * [1, -1, 1]
    fit = bv.fit(data[list(order)], rank=1, k_ar_diff=1, method="johansen")
    shocks = fit.identify(
        impact=ZEROS["impact"], long_run={"supply": {}, "demand": {}} | ZEROS["long_run"]
    )
    assert list(shocks.impact) == NAMES
    np.testing.assert_allclose(shocks.impact.loc[list("abc")], IMPACT * [[1], [-1], [1]], atol=0.1)


def test_known_shocks_are_found(known, draws):
    shocks = identified(known, posterior=draws)
    np.testing.assert_allclose(shocks.impact, IMPACT, atol=0.1)
    np.testing.assert_allclose(shocks.long_run, true_responses(200)[-1], atol=0.15)
    np.testing.assert_allclose(shocks.impact @ shocks.impact.T, known.cov, rtol=1e-7)
    responses = shocks.irf(80)
    np.testing.assert_allclose(responses.median(["chain", "draw"]), true_responses(80), atol=0.15)
    assert abs(responses.sel(step=80, shock="passing")).max() < 1e-8
    squares = (responses.sel(step=range(5)) ** 2).sum("step")
    np.testing.assert_allclose(shocks.fevd(5).sel(step=5), squares / squares.sum("shock"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_bands_cover_the_true_responses():
    covered = []
    for seed in range(100, 130):
        fit = bv.fit(known_system(seed), rank=1, k_ar_diff=0, method="johansen")
        responses = identified(fit, posterior=fit.sample_relations(150, 2, tune=30)).irf(6)
        low, high = responses.quantile([0.05, 0.95], ["chain", "draw"]).to_numpy()
        covered.append(((low <= true_responses(6)) & (true_responses(6) <= high))[high > low])
    assert 0.85 < np.concatenate(covered).mean() < 0.95


def test_triangular_zeros_give_the_orthogonalised_responses(known, draws):
    shocks = known.identify(np.where(np.tri(3), NAN, 0), posterior=draws)
    expected = known.irf(4, kind="orthogonalised", posterior=draws)
    np.testing.assert_allclose(shocks.irf(4), expected, atol=1e-9)


def test_a_spare_zero_has_the_likelihood_ratio_of_its_regression(known, draws):
    zeros = np.where(np.tri(3), NAN, 0)
    zeros[1, 0] = 0  # so the first two errors are uncorrelated
    shocks = known.identify(zeros, posterior=draws)
    expected = -known.n_obs * np.log(1 - known.residuals.corr().iloc[0, 1] ** 2)
    assert shocks.test[:2] == (pytest.approx(expected), 1) and "speak against" in repr(shocks)
    first = shocks.irf(1).sel(step=0)
    np.testing.assert_allclose(first.mean(["chain", "draw"]), shocks.impact, atol=0.02)


def test_the_default_split(known, draws):
    shocks = known.identify(posterior=draws)
    assert list(shocks.impact) == ["permanent 1", "permanent 2", "transitory"]
    np.testing.assert_allclose(shocks.impact["transitory"], IMPACT[:, 2], atol=0.1)
    assert abs(shocks.irf(80).sel(step=80, shock="transitory")).max() < 1e-8
    assert "principal components" in repr(shocks)


def test_signs_give_a_set(known, draws):
    signs = {"up": {"a": 1, "b": 1}}
    shocks = known.identify(signs=signs, posterior=draws)
    # Two half-planes overlap by an angle that the correlation gives, and either direction will do.
    correlation = known.residuals.corr().iloc[0, 1]
    assert shocks.accepted == pytest.approx(1 - np.arccos(correlation) / np.pi, abs=0.02)
    first = shocks.irf(1).sel(step=0)
    assert (first.sel(shock="up", response=["a", "b"]) > 0).all()
    np.testing.assert_allclose((first**2).sum("shock"), draws.posterior["sigma"] ** 2)
    with pytest.raises(bv.InputError, match="only a set"):
        _ = shocks.impact
    both = known.identify(None, ZEROS["long_run"], signs, horizon=3, posterior=draws).irf(80)
    assert (both.sel(shock="up", response="b", step=range(4)) > 0).all()
    assert abs(both.sel(step=80, shock="passing")).max() < 1e-8


@pytest.mark.parametrize("signs", [None, {"up": {"y1": 1}}])
def test_the_history_adds_up(signs):
    data = bv.simulate("lagged", n_series=3, rank=1, n_obs=120).data
    fit = bv.fit(data, rank=1, k_ar_diff=2, deterministic="cilo", seasons=4)
    shocks = fit.identify(signs=signs, posterior=fit.sample_relations())
    history = shocks.historical_decomposition()
    np.testing.assert_allclose(history.sum("shock"), data[3:], rtol=1e-9)
    if signs is None:
        first = shocks.impact * np.linalg.solve(shocks.impact, fit.residuals.iloc[0])
        np.testing.assert_allclose(history[0, :, :3], first)
    ax = bv.plots.historical_decomposition(history, "y2")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), data["y2"][3:] - history[:, 1, -1])
    assert "Generalised" not in bv.plots.variance_shares(shocks.fevd(3)).get_title()
    assert bv.plots.impulse_grid(shocks.irf(2))[0, 0].get_title().endswith(" shock")


@pytest.mark.parametrize("given", [{}, ZEROS, ZEROS | {"signs": {"supply": {"b": -1}}}])
def test_results_follow_the_series(known, given):
    scale = pd.Series([1e-4, 3, 1e5], list("abc"))
    other = bv.fit((known.data * scale)[list("cab")], rank=1, k_ar_diff=1, method="johansen")
    free = pd.DataFrame(NAN, list("abc"), NAMES)
    ours, theirs = (
        x.identify(**{k: free.fillna(v) for k, v in given.items()}) for x in (known, other)
    )
    for name in ("impact", "long_run"):
        found = getattr(theirs, name).div(scale, axis=0).loc[list("abc")]
        np.testing.assert_allclose(found, getattr(ours, name), atol=1e-6)


ALL = dict.fromkeys("abc", 0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"impact": {"x": {"a": 0}}}, "too few restrictions: 3 shocks need 3 zeros, not 1"),
        ({"long_run": {"x": ALL}}, "dependent: only 2 of the 3 .* 'other 1', 'other 2' apart"),
        ({"impact": {"x": {"a": 0}, "y": {"a": 0}, "z": {"b": 0}}}, "dependent.*'x', 'y' apart"),
        ({"impact": {"x": ALL}}, "contradict each other: 'x' could move no series"),
        ({"impact": {k: {"a": 0} for k in "xyz"}}, "no shock could move 'a'"),
        ({"impact": {"x": {"a": 0}}, "signs": {"x": {"a": 1}}}, "has a sign and is zero"),
        ({"long_run": {"x": ALL, "y": ALL}}, "at most 1 of the shocks can be transitory"),
        ({"signs": {k: {"a": 1, "b": -1} for k in "xyz"}}, "No rotation"),
        (ZEROS | {"signs": {"passing": {"b": 1, "c": 1}}}, "do not meet the signs"),
        ({"impact": {"x": {"gdp": 0}}}, "gdp"),
        ({"impact": {"x": {"a": 1}}}, "only zeros"),
    ],
)
def test_bad_restrictions_are_named(known, given, message):
    with pytest.raises(bv.InputError, match=message):
        known.identify(**given)
