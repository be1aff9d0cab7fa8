import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from pm_bvecm.dynamics.horizon import horizon_after
from pm_bvecm.study.scenarios import run_vecm

BETA = np.array([[1, -1, 0, 0], [0, 1, -0.5, 0]]).T
ALPHA = np.array([[-0.3, 0.1, 0, 0], [0, -0.3, 0.3, 0]]).T


def panel(seed, rows=300):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(rows, 4)) + 0.5 * rng.normal(size=(rows, 1))
    return pd.DataFrame(100 + run_vecm(shocks, ALPHA, BETA, 0.2), columns=list("abcd"))


@pytest.fixture(scope="module")
def free():
    return bv.fit(panel(0), rank=2, k_ar_diff=1, deterministic="ci", sparse=False)


def printed(test):
    return round(test.statistic, 5), test.df, round(test.p_value, 3)


@pytest.mark.filterwarnings("ignore:Series that appear I")
@pytest.mark.parametrize("sparse", [True, False])
def test_as_urca_prints_them(real_data, sparse):
    shared = {"k_ar_diff": 1, "seasons": 4, "sparse": sparse}
    data = bv.read_panel(real_data / "textbook/denmark.csv")[["LRM", "LRY", "IBO", "IDE"]]
    fit = bv.fit(data, rank=1, deterministic="ci", **shared)
    test = fit.test_restrictions(zero=[{"LRM": 1, "LRY": 1}, {"IBO": 1, "IDE": 1}])
    assert printed(test) == (0.92879, 2, 0.629)
    assert test.fit.beta["r1"].round(4).tolist() == [1, -1, 5.8838, -5.8838]
    assert test.fit.record.vecm.inside.round(4).item() == -6.2137
    test = fit.test_restrictions(weakly_exogenous=["LRY", "IBO", "IDE"])
    assert printed(test) == (6.66044, 3, 0.084)
    data = bv.read_panel(real_data / "textbook/uk_ppp_uip.csv")
    exog = data[["doilp0", "doilp1"]]
    fit = bv.fit(data[["p1", "p2", "e12", "i1", "i2"]], rank=2, exog=exog, **shared)
    test = fit.test_restrictions(zero=[{"p1": 1, "p2": 1}, {"p1": 1, "e12": 1}])
    assert printed(test) == (2.76096, 4, 0.599)
    assert printed(fit.test_restrictions(known=[{"i1": 1, "i2": -1}])) == (1.89481, 3, 0.595)


#: For each hypothesis: its degrees of freedom, beta by its free weights, and who adjusts.
CASES = {
    "each its own": (
        {"relations": [[{"a": 1, "b": -1}], ["b", "c"]]},
        3,
        lambda x: [[1, -1, 0, 0, x[0]], [0, 1, x[1], 0, x[2]]],
        "abcd",
    ),
    "ties, a fixed constant and exogeneity": (
        {
            "relations": [{"a": 1, "b": -1, "constant": 0}, ["b", {"c": 1, "d": 0.1}]],
            "weakly_exogenous": "d",
        },
        6,
        lambda x: [[1, -1, 0, 0, 0], [0, 1, x[0], 0.1 * x[0], x[1]]],
        "abc",
    ),
    "all three kinds": (
        {"zero": ["d"], "known": {"b": 2, "c": -1}, "weakly_exogenous": ["c", "d"]},
        7,
        lambda x: [[0, 1, -0.5, 0, x[0]], [1, 0, x[1], 0, x[2]]],
        "ab",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_maximum_is_that_of_a_general_optimiser(free, case):
    hypothesis, freedom, beta_of, adjusting = CASES[case]
    test, system = free.test_restrictions(**hypothesis, draws=19), free.record.system
    adjusts = np.isin(list("abcd"), list(adjusting))

    def misfit(weights):  # the adjusting series' equations, given the others' changes
        spreads = system.long_run_levels @ np.transpose(beta_of(weights))
        errors = []
        for response, given in (
            (system.changes[:, ~adjusts], system.shared),
            (
                system.changes[:, adjusts],
                np.c_[system.shared, spreads, system.changes[:, ~adjusts]],
            ),
        ):
            errors.append(response - given @ np.linalg.lstsq(given, response)[0])
        return sum(np.linalg.slogdet(x.T @ x / len(x))[1] for x in errors) * system.n_obs

    fit, count = test.fit, 6 + 2 * (4 - len(adjusting)) - freedom
    ours = np.vstack([fit.beta, fit.record.vecm.inside])
    start = optimize.least_squares(
        lambda x: (np.transpose(beta_of(x)) - ours).ravel(), [0.0] * count
    )
    assert start.cost < 1e-12 and not fit.alpha[~adjusts].to_numpy().any()
    best = optimize.minimize(misfit, start.x + 0.01, method="Nelder-Mead", options={"fatol": 1e-9})
    expected = best.fun - system.n_obs * np.linalg.slogdet(free.cov)[1]
    assert (test.statistic, test.df) == (pytest.approx(expected, abs=1e-4), freedom)
    assert 2 * (free.log_likelihood - fit.log_likelihood) == pytest.approx(test.statistic)
    assert fit.aic - free.aic == pytest.approx(test.statistic - 2 * freedom)


def test_truths_pass_and_falsehoods_do_not(free):
    for true, false in (
        ({"zero": {"a": 1, "b": 1, "c": 2}}, {"zero": {"a": 1, "b": 1, "c": 1}}),
        ({"known": {"a": 1, "c": -0.5}}, {"known": {"a": 1, "d": -1}}),
        ({"weakly_exogenous": "d"}, {"weakly_exogenous": "c"}),
    ):
        assert free.test_restrictions(**true).bootstrap_p_value > 0.05
        assert free.test_restrictions(**false).bootstrap_p_value < 0.01


def test_restrictions_that_only_identify(free):
    test = free.test_restrictions(relations=[["b", "a", "d"], ["c", "a", "d"]])
    assert (test.statistic, test.df) == (0, 0) and "nothing to test" in str(test)
    np.testing.assert_allclose(test.fit.pi, free.pi, atol=1e-5)
    reordered = bv.fit(
        free.data[list("bcad")], rank=2, k_ar_diff=1, deterministic="ci", sparse=False
    )
    np.testing.assert_allclose(test.fit.stderr_beta, reordered.stderr_beta.sort_index(), 1e-3)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ({}, "nothing to test"),
        ({"zero": ["e"]}, "names 'e'.*can hold 'a', 'b', 'c', 'd', and 'constant'"),
        ({"zero": ["trend"]}, "Only deterministic='coli'"),
        ({"zero": [{"a": "x"}]}, "must be a number"),
        ({"zero": [{"a": 0}]}, "has no weight"),
        ({"zero": ["a", "b", {"a": 2, "b": -3}]}, "'2 a - 3 b' in zero is redundant"),
        ({"zero": ["a", "b", "c"]}, "contradict rank 2"),
        ({"zero": ["a"], "known": {"a": 1, "b": -1}}, "contradict each other: 'a - b'"),
        ({"known": [{"a": 1, "b": -1}, {"b": 2, "a": -2}]}, "redundant"),
        ({"known": [{"a": 1}, {"b": 1}, {"c": 1}]}, "3 relations, but the rank is 2"),
        ({"known": ["a", "b"]}, "needs every weight"),
        ({"known": {"constant": 1}}, "must start with a series"),
        ({"relations": [["a", "b", "c"], ["b", "c"]]}, r"Not identified.*'a \+ b1 b \+ b2 c'\."),
        ({"relations": [["a", "b", "c", "d"]]}, "Not identified"),
        ({"relations": [["a", "b", "b"]]}, "one term repeats"),
        ({"weakly_exogenous": ["a", "a"]}, "twice"),
        ({"weakly_exogenous": ["a", "b", "c"]}, "contradicts rank 2"),
        ({"weakly_exogenous": ["constant"]}, "must name series"),
    ],
)
def test_bad_restrictions_name_the_cause(free, hypothesis, message):
    with pytest.raises(bv.InputError, match=message):
        free.test_restrictions(**hypothesis)


def test_given_relations_in_every_form():
    data = panel(1)
    frame = pd.DataFrame(BETA, data.columns)
    forms = [BETA, BETA.tolist(), frame, [{"a": 3, "b": -3}, pd.Series({"c": -0.5, "b": 1})]]
    for fit in (bv.fit(data, beta=form) for form in forms):
        np.testing.assert_array_equal(fit.beta, BETA)
        assert fit.relations["equation"].tolist() == ["a - b", "b - 0.5 c"]
        assert (fit.relations["p_value"] < 0.001).all() and not fit.stderr_beta.any(axis=None)
        np.testing.assert_allclose(fit.alpha, ALPHA, atol=0.1)
    for form in ([["a", "b"], ["b", "c"]], frame.where(frame >= 0)):
        fit = bv.fit(data, beta=form)
        assert (abs(fit.beta - BETA) <= 3 * fit.stderr_beta).all(axis=None)
        assert bv.fit(data, beta=fit.settings.beta).beta.equals(fit.beta)
    false = bv.fit(data, beta=["a", "d"])
    assert false.relations["p_value"].iloc[0] > 0.05 and "do not show" in false.summary()
    for settings, message in (
        ({"beta": ["a", "b"], "rank": 2}, "It has 1, but rank=2"),
        ({"beta": ["a", "b"], "fdr": 0.1}, "no search"),
        ({"beta": np.ones(3)}, "a row for each of the 4 series"),
        ({"beta": [["a", "b", "c"]] * 2}, "Not identified"),
    ):
        with pytest.raises(bv.InputError, match=message):
            bv.fit(data, **settings)


def test_given_series_are_estimated_as_statsmodels_does():
    data = panel(2)
    ours = bv.fit(data, beta=["a", "c"], k_ar_diff=1, deterministic="ci")
    theirs = VECM(data[["a", "c"]].to_numpy(), k_ar_diff=1, deterministic="ci").fit()
    found = np.r_[ours.beta.loc[["a", "c"]], ours.record.vecm.inside]
    np.testing.assert_allclose(found, np.r_[theirs.beta, theirs.const_coint], 1e-6)


def test_a_given_relation_pays_for_no_search_and_explosion_is_no_reversion():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(400, 60)).cumsum(axis=0)).add_prefix("s")
    spread = run_vecm(rng.normal(size=(399, 1)), -0.06 * np.eye(1), np.eye(1), 0.0)[-400:, 0]
    data["s1"] = data["s0"] + spread
    assert bv.fit(data).rank == 0
    assert bv.fit(data, beta={"s1": 1, "s0": -1}).relations["p_value"].iloc[0] < 0.03
    data["s1"] += 1.015 ** np.arange(400)
    with pytest.warns(bv.DataWarning, match="explosive"):
        assert bv.fit(data, beta={"s1": 1, "s0": -1}).relations["p_value"].iloc[0] > 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains", "ignore:Estimated shape")
def test_restricted_fits_sample_forecast_save_and_compare(free, tmp_path):
    hypothesis = CASES["ties, a fixed constant and exogeneity"][0]
    fit = free.test_restrictions(
        relations=[{"a": 1, "b": -1}, ["b", "c"]], weakly_exogenous="d"
    ).fit
    fit.save(tmp_path / "fit.nc")
    loaded, posterior = (
        bv.load(tmp_path / "fit.nc"),
        fit.sample_relations(priors=bv.Priors(lag_scale=1)),
    )
    assert loaded.summary() == fit.summary()
    # Loaded levels lie otherwise in memory, so their sums run in another order.
    pd.testing.assert_frame_equal(loaded.stderr_beta, fit.stderr_beta, rtol=1e-12, atol=0)
    assert loaded.forecast(3, posterior=posterior).equals(fit.forecast(3, posterior=posterior))
    for name, estimate, errors in (
        ("beta", fit.beta, fit.stderr_beta),
        ("alpha", fit.alpha, fit.stderr_alpha),
    ):
        draws = posterior.posterior[name]
        assert (abs(draws.mean(["chain", "draw"]).to_numpy() - estimate) <= errors / 2).all(
            axis=None
        )
        np.testing.assert_allclose(draws.std(["chain", "draw"]), errors, 0.25)
    tied = free.test_restrictions(**hypothesis, draws=19).fit.sample_relations()
    beta = tied.posterior["beta"].sel(relation="r2")
    np.testing.assert_allclose(beta.sel(series="d"), 0.1 * beta.sel(series="c"))
    assert not tied.posterior["inside"].sel(relation="r1").any()
    assert bv.compare_models({"true": posterior, "false": tied}).index[0] == "true"
    assert int(fit.sample(300, 300).posterior["n_relations"].median()) == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_the_pymc_model_of_a_restricted_fit_agrees_with_gibbs():
    data = panel(3, 150)[["c", "a", "b"]]
    free = bv.fit(data, rank=2, k_ar_diff=0, sparse=False)
    fit = free.test_restrictions(known={"a": 1, "b": -1}, weakly_exogenous="c", draws=19).fit
    assert fit.beta.loc["c", "r2"] == 1  # so a series with the weight 1 has no loadings
    gibbs = fit.sample_relations(errors="normal").posterior
    nuts = fit.sample_relations(500, 2, tune=400, errors="normal", sampler="nuts").posterior
    for name in ("alpha", "beta"):
        one, other = (x[name].quantile([0.25, 0.5, 0.75], ["chain", "draw"]) for x in (gibbs, nuts))
        assert (abs(one - other) <= 0.25 * (one[2] - one[0]) + 1e-12).all()


@pytest.mark.slow
def test_a_known_break_in_the_mean(tmp_path):
    rng, dates = np.random.default_rng(5), pd.date_range("2000", periods=303, freq="MS")
    step = pd.Series(np.arange(303) >= 150, dates, float, "after")
    values = np.zeros((300, 2))
    for row in range(1, 300):
        spread = values[row - 1] @ [1, -1] - 20 * step.iloc[row - 1]
        values[row] = values[row - 1] + [-0.3 * spread, 0] + rng.normal(size=2)
    data = pd.DataFrame(values, dates[:300], ["a", "b"])
    assert bv.fit(data).rank == 0
    fit = bv.fit(data, exog_coint=step)
    assert fit.rank == 1 and fit.record.vecm.inside.item() == pytest.approx(-20, abs=1.5)
    assert fit.spreads.std().item() < 3 and "after" in fit.relations["equation"].iloc[0]
    assert fit.test_restrictions(zero="after").bootstrap_p_value < 0.01
    assert fit.rank_posterior().idxmax() == 1 and fit.rank_table()["trace_p"][0] < 0.01
    fit.save(tmp_path / "fit.nc")
    paths = bv.load(tmp_path / "fit.nc").forecast(3, exog_coint=0 * step[300:])
    spread = (paths.sel(series="a") - paths.sel(series="b")).median(["chain", "draw"])
    np.testing.assert_allclose(spread[1:], 0.7 * spread[:-1].to_numpy(), 0.1)
    assert float(spread[0]) > 17  # the sample's last row still acts on the first step
    with pytest.raises(bv.InputError, match="needs exog_coint= with"):
        fit.forecast(3)
    horizon = horizon_after(fit.record.latest, 3, exog=None, exog_coint=step[300:])
    assert horizon.labels.equals(dates[300:])


def test_a_backtest_holds_the_given_shares():
    prices = panel(1).add([0, 50, 300, 0])
    result = bv.backtest(prices, 250, beta={"b": 1, "c": -0.5}, screen=False)
    shares = result.weights.iloc[:, 0] / prices.iloc[0]
    assert shares["c"] / shares["b"] == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("code", "term", "right", "wrong"),
    [("coli", "trend", -0.1, 0), ("ci", "z", -1, 0), ("ci", "constant", 0, 50)],
)
def test_a_given_relation_is_tested_with_the_inside_weights_that_it_fixes(code, term, right, wrong):
    rng = np.random.default_rng(6)
    b, z = rng.normal(size=(2, 300)).cumsum(axis=1)
    inside = {"trend": np.arange(300), "z": z, "constant": 1}[term]
    data = pd.DataFrame({"a": b - right * inside + rng.normal(size=300), "b": b})
    settings = {
        "deterministic": code,
        "exog_coint": pd.Series(z, name="z") if term == "z" else None,
    }
    true, false = (
        bv.fit(data, beta={"a": 1, "b": -1, term: weight}, **settings).relations.iloc[0]
        for weight in (right, wrong)
    )
    assert true["p_value"] < 0.001 and true["half_life"] < 1.5
    assert false["p_value"] > 0.05 and false["half_life"] > 5


def test_words_and_numbers_that_could_mislead(free):
    test = free.test_restrictions(known={"a": 1, "b": -1, "constant": 0}, draws=19)
    assert test.hypothesis == "a - b (without constant) is a relation"
    with pytest.raises(bv.InputError, match="weights, or the names of series"):
        bv.fit(pd.DataFrame(free.data.to_numpy()), beta=[1, 0, 2, 0])
