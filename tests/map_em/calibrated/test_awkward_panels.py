"""Kinds of real panel that mislead a search which expects steady, well-spread series."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import macrodata

import pm_bvecm as bv
from tests.helpers import autoregression, growing, members

pytestmark = pytest.mark.filterwarnings("ignore:Series that", "ignore:Values that lie far")


@pytest.mark.slow
def test_one_wild_series_does_not_hide_a_pair():
    for seed in range(8):
        rng = np.random.default_rng([10, seed])
        shocks = rng.normal(size=(500, 20))
        shocks[:25, -1] *= 10
        panel = pd.DataFrame(shocks.cumsum(axis=0))
        panel[0] = panel[1] + autoregression(rng, 500, 0.8)
        assert frozenset([0, 1]) in members(bv.fit(panel).beta)


def test_a_few_wild_weeks_do_not_choose_the_lags():
    shocks = np.random.default_rng(11).normal(size=(1200, 60))
    shocks[500:520] += 12 * np.resize([1, -1, -1, 1, 1, 1, -1], 20)[:, None]
    fit = bv.fit(shocks.cumsum(axis=0))
    assert (fit.rank, fit.k_ar_diff) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_growing_series_are_not_cointegrated(log):
    panels = [growing(np.random.default_rng([12, seed]), 400, 3) for seed in range(30)]
    assert sum(bv.fit(panel, log=log).rank > 0 for panel in panels) <= 1


def test_totals_are_identities_of_just_their_parts():
    panel = pd.DataFrame(growing(np.random.default_rng(13), 400, 10), columns=list("abcdefghij"))
    panel = panel.assign(S=panel[list("abc")].sum(axis=1), T=panel[list("cdefg")].sum(axis=1))
    fit = bv.fit(panel.round(1))
    assert members(fit.beta) == {frozenset("Sabc"), frozenset("Tcdefg")}
    assert set(fit.relations["kind"]) == {"identity"} and fit.relations["half_life"].max() < 1
    assert np.abs(fit.beta.abs() - (fit.beta != 0)).max(axis=None) < 0.01
    assert "Identities" in fit.summary()


@pytest.mark.parametrize("decimals", [2, 4, 6])
def test_a_three_factor_curve_has_three_trends_however_it_is_rounded(decimals):
    scaled = np.array([1, 2, 3, 5, 7, 10, 20, 30]) / 2.5
    slope = (1 - np.exp(-scaled)) / scaled
    factors = np.random.default_rng(14).normal(0, 0.25, (300, 3)).cumsum(axis=0)
    curve = 6 + factors @ np.array([np.ones(8), slope, slope - np.exp(-scaled)])
    assert bv.fit(curve.round(decimals)).rank == 5


def test_a_smooth_curve_gives_a_rank_or_names_the_collinear_series():
    for width in (2, 3, 5, 8):
        knots = np.random.default_rng(width).normal(size=(300, 12)).cumsum(axis=0)
        curve = knots @ np.exp(-((np.subtract.outer(range(12), range(12)) / width) ** 2))
        try:
            fit = bv.fit(curve)
        except bv.InputError as error:
            assert "combination" in str(error)
        else:
            assert np.isfinite(fit.pi).all(axis=None) and fit.rank < 12


def test_a_near_copy_is_named():
    panel = pd.DataFrame(100 + np.random.default_rng(15).normal(size=(300, 3)).cumsum(axis=0))
    fit = bv.fit(panel.assign(copy=panel[0].astype("float32")))
    assert members(fit.beta) == {frozenset(["0", "copy"])}
    assert fit.relations["kind"].item() == "near copy"


@pytest.mark.parametrize("row", [0, 1, 250, 498, 499])
@pytest.mark.parametrize("size", [20, 1000])
def test_one_bad_tick_changes_neither_a_pair_nor_its_half_life(row, size):
    rng = np.random.default_rng(17)
    panel = pd.DataFrame(rng.normal(size=(500, 4)).cumsum(axis=0))
    panel[0] = panel[1] + autoregression(rng, 500, 0.8)
    clean = bv.find_pairs(panel).iloc[0]
    panel.iloc[row, 0] += size
    fit = bv.fit(panel)
    assert members(fit.beta) == {frozenset([0, 1])} and fit.relations["kind"].item() == "pair"
    assert fit.relations["half_life"].item() == pytest.approx(clean["half_life"], rel=0.1)
    assert -fit.beta.iloc[1, 0] / fit.beta.iloc[0, 0] == pytest.approx(
        clean["hedge_ratio"], abs=0.01
    )


@pytest.mark.parametrize("rows", [[20], [250], [498], [495, 496, 497], [156, 157, 160, 161, 174]])
@pytest.mark.parametrize("size", [0.01, 2, 50])
def test_an_identity_survives_a_few_wrong_rows(rows, size):
    panel = pd.DataFrame(np.random.default_rng(18).normal(size=(500, 5)).cumsum(axis=0))
    panel[5] = panel[[0, 1, 2]].sum(axis=1) + size * panel.index.isin(rows)
    fit = bv.fit(panel)
    assert fit.rank == 1 and fit.relations["half_life"].item() < 1
    assert len(rows) > 1 or fit.relations["kind"].item() == "identity"
    np.testing.assert_allclose(fit.beta["r1"] / fit.beta["r1"][5], [-1, -1, -1, 0, 0, 1], atol=1e-3)


@pytest.mark.parametrize("row", [0, 499])
def test_an_identity_that_fails_only_outside_the_regression_is_named(row):
    panel = pd.DataFrame(np.random.default_rng(18).normal(size=(500, 4)).cumsum(axis=0))
    panel[4] = panel[0] + panel[1] + 2 * (panel.index == row)
    with pytest.raises(bv.InputError, match="'0', '1', '4' determine one another"):
        bv.fit(panel, k_ar_diff=1)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["ticks", "everywhere"])
def test_noise_on_a_walk_is_not_reversion(noise):
    found = 0
    for seed in range(30):
        rng = np.random.default_rng([19, seed])
        ticks, errors = 30 * (rng.random((300, 6)) < 0.005), rng.normal(0, 2, (300, 6))
        panel = rng.normal(size=(300, 6)).cumsum(axis=0) + (ticks if noise == "ticks" else errors)
        found += bv.fit(panel).rank > 0
    assert found <= 1


@pytest.mark.slow
def test_two_stationary_series_are_no_pair():
    for seed in range(8):
        rng = np.random.default_rng([20, seed])
        panel = np.column_stack([autoregression(rng, 500, 0.8) for _ in range(2)])
        fit = bv.fit(panel)
        assert fit.relations["kind"].tolist() == ["stationary on its own"] * 2
        assert "full rank" in fit.summary() and bv.find_pairs(panel)["probability"].item() < 0.1


def test_relations_that_share_series_stay_sparse():
    rng = np.random.default_rng(16)
    panel = pd.DataFrame(rng.normal(size=(600, 12)).cumsum(axis=0))
    for series in range(1, 6):
        panel[series] = panel[0] + autoregression(rng, 600, 0.6)
    found = members(bv.fit(panel).beta)
    assert [len(one) for one in found] == [2] * 5 and set().union(*found) == set(range(6))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped", "ignore:There are no rows for 1 period")
def test_fred_md_has_sparse_relations_that_revert(real_data):
    fit = bv.fit(bv.read_panel(real_data / "as_saved" / "fred_md_current.csv"))
    assert {"HOUST", "HOUSTNE", "HOUSTMW", "HOUSTS", "HOUSTW"} in members(fit.beta)
    assert (fit.beta != 0).sum().median() <= 8 and fit.relations["half_life"].max() < fit.n_obs / 8
    halved = [min(map(fit.spreads[name].autocorr, (12, 36, 60))) < 0.5 for name in fit.spreads]
    assert all(halved)


@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
@pytest.mark.parametrize("kind", ["steep drift", "near copies"])
def test_series_that_single_precision_cannot_tell_apart_hide_no_pair(kind):
    rng = np.random.default_rng(11)
    panel = rng.normal(size=(900, 110)).cumsum(axis=0)
    panel[:, 1] = 1.3 * panel[:, 0] + autoregression(rng, 900, 0.9)
    if kind == "steep drift":
        panel[:, 20:50] += np.arange(900)[:, None] * rng.uniform(30, 50, 30)
    else:
        panel[:, 20:50] = panel[:, 19:20] + 1e-3 * panel[:, 20:50]
    found = bv.find_pairs(panel).query("first in ['y1', 'y2'] and second in ['y1', 'y2']")
    assert found["q_value"].item() < 0.01


@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
@pytest.mark.parametrize("deterministic", ["co", "coli", "colo", "cili"])
def test_an_identity_with_a_wrong_first_row_is_found_whatever_the_terms(deterministic):
    data = macrodata.load().data[["unemp", "tbilrate", "infl", "realint"]]
    weights = bv.fit(data, deterministic=deterministic).beta["r1"]
    assert list(weights / weights["tbilrate"]) == pytest.approx([0, 1, -1, -1], abs=1e-3)
