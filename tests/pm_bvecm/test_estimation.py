import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from pm_bvecm.support.compat import groups_of
from tests.helpers import angle, members

METHODS = ["calibrated", "algorithm1", "algorithm2"]
CODES = ["n", "co", "ci", "lo", "li", "colo", "coli", "cilo", "cili"]


def test_estimates_have_names_units_and_the_truth(pairs, fit):
    assert fit.rank == 2 and members(fit.beta) == members(pairs.beta)
    scale = pairs.data.diff().std().to_numpy()
    own = fit.alpha.where(fit.beta != 0, 0)
    error = (own @ fit.beta.T - pairs.alpha @ pairs.beta.T).to_numpy() * scale / scale[:, None]
    assert np.abs(error).max() < 0.08
    assert (abs(fit.alpha - own) < 3 * fit.stderr_alpha).all(axis=None)  # the others' are truly 0
    assert list(fit.pi.index) == list(fit.pi.columns) == list(pairs.data)
    assert {names[0] for names in fit.relations["adjusts"]} == set(pairs.alpha.abs().idxmax())
    rho = [np.polyfit(spread[:-1], spread[1:], 1)[0] for spread in fit.spreads.to_numpy().T]
    np.testing.assert_allclose(fit.relations["half_life"], np.log(0.5) / np.log(rho), rtol=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_order_and_units_of_series_do_not_matter(method, seed):
    scenario = ["paper", "baskets", "lagged", "paper"][seed] if method == "calibrated" else "paper"
    data = bv.simulate(scenario, n_series=14, rank=3, n_obs=250, random_seed=seed).data
    rng = np.random.default_rng(seed)
    scale = pd.Series(10 ** rng.uniform(-4, 4, 14) * rng.choice([-1, 1], 14), data.columns)
    plain = bv.fit(data, method=method)
    other = bv.fit(((data + 50) * scale)[rng.permutation(data.columns)], method=method)
    assert plain.rank == other.rank == 3
    unit = data.diff().std()
    assert (
        angle(plain.beta.mul(unit, axis=0), other.beta.mul(scale * unit, axis=0).loc[unit.index])
        < 1e-3
    )
    assert np.array_equal(plain.rank_draws, other.rank_draws)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("code", ["n", "ci", "coli", "colo"])
def test_every_method_takes_lags_terms_seasons_and_exog(method, code):
    truth = bv.simulate("paper", n_series=8, rank=2, n_obs=600, random_seed=2)
    exog = np.random.default_rng(0).standard_normal(601)
    data = truth.data.copy()
    data["y8"] += 2 * exog.cumsum() + 5 * (np.arange(601) % 4 == 1)
    fit = bv.fit(data, method=method, k_ar_diff=1, deterministic=code, seasons=4, exog=exog)
    assert fit.rank == 2 and fit.k_ar_diff == 1 and angle(fit.beta, truth.beta) < 5
    outside = fit.idata.point_estimate["outside"].sel(series="y8", term="exog x1")
    assert outside == pytest.approx(2, abs=0.15)


def test_an_inside_constant_centres_the_spread(pairs):
    spreads = bv.fit(pairs.data, deterministic="ci").spreads
    assert (spreads.mean().abs() < 0.2 * spreads.std()).all()


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("lags", [0, 2])
def test_dense_estimates_equal_statsmodels(code, lags):
    data = bv.simulate("paper", n_series=4, rank=2, n_obs=150).data.to_numpy()
    exog = np.random.default_rng(0).standard_normal((151, 2))
    terms = {"k_ar_diff": lags, "deterministic": code, "seasons": 4, "exog": exog}
    ours, theirs = (
        bv.fit(data, rank=2, sparse=False, **terms),
        VECM(data, coint_rank=2, **terms).fit(),
    )
    np.testing.assert_allclose(ours.beta, theirs.beta, atol=1e-7)
    np.testing.assert_allclose(ours.alpha, theirs.alpha, atol=1e-7)
    np.testing.assert_allclose(ours.record.vecm.inside, theirs.det_coef_coint, atol=1e-7)


@pytest.mark.parametrize(
    ("file", "series", "terms", "beta", "alpha"),
    [
        # R urca, JMulTi and the R vars vignette
        (
            "denmark",
            "LRM LRY IBO IDE",
            (1, "ci", 4),
            "1 -1.032949 5.206919 -4.215879 -6.059932",
            "-0.21295 0.11502 0.02318 0.02941",
        ),
        ("lutkepohl_e6", "Dp R", (3, "co", 4), "1 -0.252", "-0.625 0.408"),
        (
            "canada",
            "rw prod e U",
            (2, "coli", 0),
            "1 0.545 -0.013 1.727 -0.709",
            "-0.085 -0.012 -0.016 -0.009",
        ),
    ],
)
def test_published_estimates(real_data, file, series, terms, beta, alpha):
    data = bv.read_panel(real_data / "textbook" / f"{file}.csv")[series.split()]
    lags, code, seasons = terms
    fit = bv.fit(data, rank=1, sparse=False, k_ar_diff=lags, deterministic=code, seasons=seasons)
    ours = [*fit.beta["r1"], *fit.record.vecm.inside[:, 0], *fit.alpha["r1"]]
    for value, printed in zip(ours, f"{beta} {alpha}".split(), strict=True):
        assert f"{value:.{len(printed.partition('.')[2])}f}" == printed


def test_arrays_and_data_arrays_give_the_same_fit(pairs, fit):
    array = xr.DataArray(pairs.data, dims=["time", "name"])
    for data in (pairs.data.to_numpy(), array, array.T):
        pd.testing.assert_frame_equal(bv.fit(data).pi, fit.pi)


def test_a_fit_cannot_be_changed_from_outside(pairs):
    data = pairs.data.copy()
    fit = bv.fit(data)
    before = fit.spreads
    data.iloc[:] = 0
    fit.idata.point_estimate["beta"].values[:] = 0
    beta = fit.beta
    beta.iloc[:] = 0
    assert fit.spreads.equals(before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.seconds = 0


@pytest.mark.parametrize("method", METHODS)
def test_idata_holds_no_false_posterior(method):
    fit = bv.fit(bv.simulate("paper", n_series=10, rank=2).data, method=method, slab_rate=2)
    groups = groups_of(fit.idata)
    assert "posterior" not in groups
    assert not any({"chain", "draw"} & set(group.dims) for group in groups.values())
    assert json.loads(fit.idata.attrs["settings"])["options"]["slab_rate"] == 2
    assert ("runs" in groups) == (method == "algorithm2")
    if method != "calibrated":
        pi = groups["map_estimate"]["R"].values.T @ groups["constant_data"]["S"].values.T
        np.testing.assert_allclose(
            pi * groups["constant_data"]["scale"].values[:, None], fit.pi, atol=1e-10
        )


def test_rank_zero_says_so_and_lists_near_misses():
    fit = bv.fit(bv.simulate(rank=0).data)
    assert fit.rank == 0 and not fit.pi.to_numpy().any() and fit.relations.empty
    assert str(fit.summary()).startswith("No relation is confirmed at level 0.01.")
    assert (
        fit.candidates["p_value"].is_monotonic_increasing and fit.candidates["p_value"].min() > 0.01
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(y3=d["y3"].mask(d.index == d.index[9])), "NaN.*'y3'"),
        (lambda d: d.assign(y3=d["y3"].mask(d.index == d.index[9], np.inf)), "Infinite.*'y3'"),
        (lambda d: d.assign(flat=2.5), "Constant.*'flat'"),
        (lambda d: d.assign(line=np.arange(len(d)) * 0.1), "straight line: 'line'"),
        (lambda d: d.assign(copy=3 * d["y2"] + 1), "'copy' is a duplicate of 'y2'"),
        (lambda d: d.assign(total=d["y1"] + d["y4"]), "'total' is an exact .* 'y1', 'y4'"),
        (lambda d: d.assign(note="text"), "Not numeric.*'note'"),
        (lambda d: d.rename(columns={"y2": "y1"}), "several series named 'y1'"),
        (lambda d: d.iloc[:10], "20 rows"),
        (lambda d: d.iloc[:, :1], "2 series"),
        (lambda d: d.iloc[::-1], "oldest first"),
        (lambda d: d.iloc[::-1].set_axis(d.index[::-1].strftime("%Y-%m-%d")), "oldest first"),
        (lambda d: np.zeros((30, 3, 2)), "2 dimensions"),
        (lambda d: np.zeros((2, 10_001)), "10,001 series"),
        (lambda d: "prices.csv", "read_panel"),
    ],
)
def test_bad_data_is_named(pairs, change, message):
    with pytest.raises(bv.InputError, match=message):
        bv.fit(change(pairs.data))


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "engle-granger"},
        {"rank": 7},
        {"rank": 1.5},
        {"k_ar_diff": -1},
        {"k_ar_diff": "many"},
        {"deterministic": "cico"},
        {"seasons": 1},
        {"seasons": "daily"},
        {"seasons": 10**9},
        {"level": 5},
        {"simple": "no"},
        {"sparse": "false"},
        {"clean": "no"},
        {"fdr": 1.5},
        {"fdr": 0.1, "level": 0.05},
        {"fdr": 0.1, "method": "algorithm1"},
        {"log": ["y1", "zz"]},
        {"log": "yes"},
        {"random_seed": -1},
        {"exog": np.ones(251)},
        {"exog": np.arange(10.0)},
        {"groups": ["y1"]},
        {"groups": {"zz": "a"}},
        {"groups": {"a": ["y1", "y2", "y3", "y4", "y5", "y6"]}, "method": "algorithm1"},
        {"n_runs": 5},
        {"spike_rate": 0.5},
        {"slab_rate": 1e9},
        {"prior_a": [1, 2]},
        {"initial_theta": 1.0},
        {"threshold": "half", "method": "algorithm2"},
        {"simple": True, "method": "algorithm2"},
        {"spike_rat": 3},
    ],
)
def test_impossible_settings_are_named(pairs, settings):
    with pytest.raises(bv.InputError, match=next(iter(settings))):
        bv.fit(pairs.data, **settings)


def test_labelled_exog_is_matched_by_date(pairs):
    exog = pd.DataFrame({"x": np.random.default_rng(0).standard_normal(251)}, pairs.data.index)
    fit = bv.fit(pairs.data.iloc[20:], exog=exog)
    assert fit.pi.equals(bv.fit(pairs.data.iloc[20:], exog=exog.to_numpy()[20:]).pi)
    with pytest.raises(bv.InputError, match="no finite value for 'x' at 2020-01-01"):
        bv.fit(pairs.data, exog=exog.iloc[1:])


def test_a_posterior_from_other_exog_is_refused(pairs):
    settings = {"rank": 0, "k_ar_diff": 0}
    one, other = (bv.fit(pairs.data, exog=f(np.arange(251)), **settings) for f in (np.sin, np.cos))
    with pytest.raises(bv.InputError, match="another fit"):
        one.forecast(1, exog=[0.0], posterior=other.sample_relations())


def test_returns_draw_a_warning(pairs):
    with pytest.warns(bv.DataWarning, match="look like returns"):
        assert bv.fit(pairs.data.pct_change().dropna()).rank == 6


def test_an_unseeded_fit_records_its_seed(pairs):
    first = bv.fit(pairs.data, random_seed=None)
    assert bv.fit(pairs.data, random_seed=first.settings.random_seed).candidates.equals(
        first.candidates
    )
