"""Breaks, tests of stability and tracking, on pairs whose changes are known."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from benchmarks.change import DEVIATION, drifting, pair
from map_em.vecm import breaks, tracking
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.cli.main import run
from pm_bvecm.portfolio.trading import Book

pytestmark = pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
DATES = pd.date_range("1990", periods=300, freq="MS")


@pytest.fixture(scope="module")
def shifted():
    data, row = pair("adjusts", 3)
    return bv.fit(data.set_axis(DATES), breaks="auto"), row


def test_the_scan_of_dates_is_johansens_likelihood():
    data = pair("jumps", 0)[0].to_numpy()
    scan = breaks.Scan(
        System(data, Terms("ci", 4), Lags.uniform(1, 2, True)), np.ones((298, 1)), 0, 0, 0
    )
    ratios, jumps, _ = scan.ratios(data[None], np.array([[60]]), np.array([120, 200]))
    found, theirs = ratios[0, :, 0] + jumps[0], []
    for row in (120, 200):
        steps = 1.0 * (np.arange(300)[:, None] >= [60, row])
        dummies = np.eye(300)[:, [60, 61, row, row + 1]]
        theirs.append(VECM(data, dummies, steps, deterministic="ci", seasons=4).fit().llf)
    assert found[0] - found[1] == pytest.approx(2 * (theirs[0] - theirs[1]), abs=1e-4)


@pytest.mark.parametrize("dates", ["auto", [151]])
def test_a_vast_jump_is_one_break_and_no_reversion(dates):
    data = pair("steady", 1)[0]
    steady = bv.fit(data).relations["half_life"].item()
    data.loc[151:, "y"] += 40
    fit = bv.fit(data, breaks=dates)
    assert fit.breaks[["date", "low", "high"]].to_numpy().tolist() == [[151] * 3]
    assert fit.relations["half_life"].item() == pytest.approx(steady, rel=0.15)


def test_a_break_is_dated_and_reveals_its_relation(shifted):
    fit, row = shifted
    (found,) = fit.breaks.itertuples()
    assert fit.rank == 1 and bv.fit(fit.data).rank == 0
    assert found.low <= DATES[row] <= found.high and abs(DATES.get_loc(found.date) - row) <= 5
    assert abs(found.size / fit.beta.loc["y", "r1"]) == pytest.approx(5 * DEVIATION, rel=0.15)
    assert fit.relations["p_value"].item() >= 0.001  # the least that the dates' bootstrap gives
    assert any("mean shifts at" in text for text in fit.notes)
    assert bv.plots.spreads(fit)[0].lines[-1].get_xdata()[0] == found.date


def test_a_break_that_is_not_confirmed_is_still_dated():
    data = pair("steady", 2)[0]
    data.loc[150:, "y"] += 0.9 * DEVIATION
    fit = bv.fit(data, breaks="auto")
    (said,) = (text for text in fit.notes if "likeliest date" in text)
    date, p_value = map(float, re.findall(r"\d[\d.]*\d", said))
    assert fit.breaks.empty and abs(date - 150) < 60 and p_value > 0.05


def test_a_jump_is_dated_at_its_own_row_whatever_the_lags():
    for seed in range(6):
        data, row = pair("jumps", seed)
        system = System(data.to_numpy(), Terms("co"), Lags.uniform(3, 2, True))
        assert breaks.Scan.of(system.standardised()).with_one_more(1, []) == [row]


def test_breaks_that_hide_each_other_are_found():
    data = pair("steady", 3, 400)[0]
    data["y"] += 12 * DEVIATION * (data.index // 100 % 2)
    assert bv.fit(data, breaks="auto").breaks["date"].tolist() == [100, 200, 300]


def test_two_breaks_whatever_the_units():
    data = pair("steady", 1, 400)[0]
    data["y"] += 5 * DEVIATION * ((data.index >= 120) & (data.index < 270))
    for other in (data, (data * [1e4, 1e-3] + 7)[["x", "y"]]):
        np.testing.assert_allclose(bv.fit(other, breaks="auto").breaks["date"], [120, 270], atol=2)


@pytest.mark.slow
def test_breaks_and_relations_are_seldom_invented():
    def fits(kind):
        options = {"breaks": "auto", "level": 0.05, "method": "johansen"}
        return [bv.fit(pair(kind, seed)[0], **options) for seed in range(50)]

    assert sum(len(fit.breaks) > 0 for fit in fits("steady")) <= 6
    assert sum(fit.rank > 0 for fit in fits("walks")) <= 7


def test_given_dates_are_a_step_that_carries_on(shifted, tmp_path):
    data, date = shifted[0].data, DATES[shifted[1]]
    step = pd.Series(1.0 * (date <= DATES), DATES)
    ours = bv.fit(data[:280], breaks=[f"{date:%Y-%m}"], rank=1, k_ar_diff=0)
    theirs = bv.fit(
        data[:280], exog_coint=step, exog=(jump := step.diff().fillna(0)), rank=1, k_ar_diff=0
    )
    ours.save(tmp_path / "fit.nc")
    loaded = bv.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.breaks, ours.breaks)
    np.testing.assert_allclose(
        loaded.apply(data).spreads, theirs.apply(data, exog=jump, exog_coint=step).spreads
    )
    np.testing.assert_allclose(loaded.monitor(data).z, theirs.monitor(data, exog_coint=step).z)
    np.testing.assert_allclose(
        ours.forecast(5), theirs.forecast(5, exog=np.zeros(5), exog_coint=np.ones(5))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": ["2031"]}, "outside the sample, 1990-01-01 to 2014-12-01"),
        ({"breaks": ["1990-03"]}, "too near an end"),
        ({"breaks": ["2000-01", "2000-03"]}, "10 rows apart"),
        ({"breaks": "soon"}, "must be a date"),
        ({"breaks": "auto", "fdr": 0.1}, "own test of the rank"),
    ],
)
def test_bad_breaks_are_named(shifted, options, message):
    with pytest.raises(bv.InputError, match=message):
        bv.fit(shifted[0].data, **options)
    with pytest.raises(bv.InputError, match="up to 12 series, and there are 20"):
        bv.fit(bv.example("pairs"), breaks="auto")


def test_stability_finds_what_changed():
    data, row = pair("adjusts", 3)
    table = bv.fit(data, rank=1, method="johansen").test_stability().loc["r1"]
    assert table.loc[["mean", "any"], "p_value"].max() < 0.02
    assert abs(table.loc["mean", "date"] - row) < 15
    shocks, spread = np.random.default_rng(0).normal(size=(2, 400)), np.zeros(400)
    for t in range(1, 400):
        spread[t] = (0.9 if t < 200 else 0.1) * spread[t - 1] + shocks[1, t]
    fit = bv.fit(np.c_[shocks[0].cumsum() + spread, shocks[0].cumsum()], rank=1)
    assert fit.test_stability().loc[("r1", "speed"), "p_value"] < 0.01
    speeds = bv.plots.stability(fit)[1].lines[1].get_ydata()
    assert speeds[0] < 0.2 and speeds[-1] > speeds[0]


def test_recursive_weights_stay_with_their_relation():
    shocks = np.random.default_rng(0).normal(size=(2, 400))
    x = 5 * np.r_[shocks[0, :200], shocks[0, 200:].cumsum()]  # at first it reverts at once
    data = pd.DataFrame({"y": 2 * x + lfilter([1], [1, -0.7], shocks[1]), "x": x})
    fit = bv.fit(data, beta=["y", "x"], k_ar_diff=1)
    speeds, weights = (ax.lines[1].get_ydata() for ax in bv.plots.stability(fit)[1:])
    np.testing.assert_allclose(weights, -2, atol=0.3)  # the first has a standard error of 0.1
    assert speeds[-1] == pytest.approx(0.3, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steady", "volatile"])
def test_stability_keeps_its_level(kind):
    fits = (bv.fit(pair(kind, seed)[0], rank=1, method="johansen") for seed in range(100))
    rejected = [fit.test_stability(draws=99)["p_value"][:3] <= 0.05 for fit in fits]
    assert 0.02 <= np.mean(rejected) <= 0.09


@pytest.mark.parametrize("number", [300, 301, 302, 700])
def test_each_filter_ends_where_statsmodels_smoother_does(number):
    data = drifting("walk", True, 0, 200)[0].to_numpy()
    problem = tracking.set_up(data[:, 0], data[:, 1:], 200, True)
    alone = problem._replace(bank=tracking.Bank(*(x[..., [number]] for x in problem.bank)))
    alone.bank.prior[:], alone.bank.rate[:] = 1, 0
    past = tracking.filtered(alone)[0]
    whole = tracking.smoothed(alone, past, alone.bank.drift, np.ones(1))
    # The filter allows for a switch to itself, which the smoother leaves out.
    assert (abs(past.estimates - whole.estimates) < 0.02 * whole.deviations)[-1].all()


@pytest.mark.parametrize(("name", "factor"), [("y", 1.1), ("y", 10), ("x", 0.5)])
@pytest.mark.parametrize("follows", [True, False])
def test_a_bad_tick_leaves_no_trace(follows, name, factor):
    data = drifting("constant", follows, 7, 600)[0]
    fit, spoilt = bv.fit(data[:300], beta=["y", "x"]), data.copy()
    spoilt.loc[400, name] *= factor
    clean, found = fit.track(data), fit.track(spoilt)
    for kind in ("weights", "smoothed"):
        np.testing.assert_allclose(found[kind][300:], clean[kind][300:], atol=0.01)
    np.testing.assert_allclose(found["z"][410:], clean["z"][410:], atol=0.25)


def test_a_lasting_jump_is_not_taken_for_a_bad_tick():
    data = drifting("constant", True, 7, 600)[0]
    data.loc[400:, "y"] += 40
    track = bv.fit(data[:300], beta=["y", "x"]).track(data)
    assert track["z"][400] > 10 and abs(track["z"][430:]).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "most"), [("constant", 1.2), ("walk", 0.7)])
def test_tracking_beats_rolling_regressions(kind, most):
    ours, rolling, covered, chances = [], [], [], []
    for seed in range(30):  # errors last for hundreds of rows, so few panels say little
        data, ratio = drifting(kind, True, seed, 700)
        track = bv.fit(data[:300], beta=["y", "x"]).track(data).sel(series="x", relation="r1")
        ours.append((-track["weights"].to_numpy() - ratio)[300:])
        covered.append(abs(ours[-1]) < 1.645 * track["weights_sd"][300:])
        chances.append(track["drift_probability"].item())
        windows = [data.rolling(n, min_periods=20) for n in (40, 100, 300, 700)]
        rolling.append([(w["y"].cov(data["x"]) / w["x"].var() - ratio)[300:] for w in windows])
    assert np.mean(np.square(ours)) < most**2 * np.mean(np.square(rolling), axis=(0, 2)).min()
    assert np.mean(covered) > 0.8 and round(np.mean(chances)) == (kind == "walk")


def test_a_drift_that_starts_late_starts_from_what_was_known():
    data = drifting("constant", True, 0, 800)[0]
    ratio = 1.5 + np.maximum(np.arange(800) - 500, 0) / 1000
    data["y"] += (ratio - 1.5) * data["x"]
    track = bv.fit(data[:500], beta=["y", "x"]).track(data).sel(series="x", relation="r1")
    assert abs(track["weights"] + ratio)[400:].max() < 0.12
    assert abs(track["smoothed"] + ratio).max() < 0.08


def test_no_later_row_changes_a_filtered_value():
    data = drifting("walk", False, 1, 400)[0]
    fit, changed = bv.fit(data[:300], beta=["y", "x"]), data.copy()
    changed.iloc[350, 0] += 20
    changed.iloc[360, 1] = np.nan
    first, second = fit.track(data), fit.track(changed)
    for name in ("weights", "weights_sd", "mean", "z"):
        np.testing.assert_array_equal(first[name][:350], second[name][:350])
    assert second["z"][350] > 5 and np.isnan(second["z"][360])
    assert (second["weights"][360] == second["weights"][359]).all()
    assert not np.allclose(first["smoothed"][340], second["smoothed"][340])
    other = bv.fit(data[:300] * [10, 0.1], beta=["y", "x"]).track(data * [10, 0.1])
    np.testing.assert_allclose(other["weights"][..., 1], 100 * first["weights"][..., 1], rtol=1e-5)
    assert "hedge ratio of x" in bv.plots.tracking(first)[0].get_title("left")


def test_a_tracked_hedge_pays_for_rebalancing():
    prices = pd.DataFrame([[100.0, 50], [102, 50], [101, 51]])
    book = Book(prices, False, bv.TradingRule(borrow_bps=0), 10, 252)
    gain, cost = book._hold(np.array([[1, -2.0], [1, -2.2], [1, -3]]), prices.to_numpy(), 1, 0)
    assert gain == pytest.approx((2 - 1 - 2.2) / 200)
    assert cost == pytest.approx(0.001 * (200 + 0.2 * 50 + 101 + 2.2 * 51) / 200)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::map_em.errors.ModelWarning")
@pytest.mark.parametrize("log", [False, True])
def test_no_later_row_changes_a_tracked_trade(log):
    data = drifting("walk", True, 2, 600)[0]
    changed = data.mul(np.where(data.index >= 500, 1.1, 1), axis=0).assign(x=data["x"])
    options = {"step": 175, "screen": False, "log": log, "beta": ["y", "x"]}
    first, second = (
        bv.walk_forward(x, rule=bv.TradingRule(entry=1.5, track=True), **options).trades
        for x in (data, changed)
    )
    early = first.query("closed < 500")
    assert (early["strategy"] == "cointegration").sum() > 5 and early["gain"].mean() > 0
    pd.testing.assert_frame_equal(early, second.query("closed < 500"))


def test_the_commands(shifted, tmp_path, capsys):
    shifted[0].data.to_csv(path := str(tmp_path / "pair.csv"))
    saved, picture = str(tmp_path / "fit.nc"), tmp_path / "ratio.png"
    assert not run(["rank", path, "--breaks", "auto", "--end", "2013", "--json", "--save", saved])
    assert json.loads(capsys.readouterr().out)["breaks"][0]["shifted"] == "mean"
    assert not run(["monitor", saved, path, "--track", "--json", "--plot", str(picture)])
    (relation,) = json.loads(capsys.readouterr().out)["relations"]
    assert sum(relation["tracked"]["weights"].values()) == pytest.approx(0, abs=0.1)
    assert not run(["monitor", saved, path, "--track"])
    assert "no evidence" in capsys.readouterr().out and picture.stat().st_size
