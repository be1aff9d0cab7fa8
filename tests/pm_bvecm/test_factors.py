"""Fits of many series that follow a few trends."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.signal import lfilter

import pm_bvecm as bv
from pm_bvecm.cli.main import run
from tests.helpers import following


@pytest.fixture(scope="module")
def fit():
    return bv.fit(following())


def test_the_followers_and_the_pair_beside_them_are_found(fit):
    assert fit.factors["follows"].values.tolist() == [True] * 24 + [False] * 6
    assert fit.relations["kind"].tolist() == ["follows"] * 22 + ["pair"]
    assert fit.rank == 23 == np.linalg.matrix_rank(fit.pi) and fit.factors.attrs["n_trends"] == 2
    assert fit.factors["half_life"].median() == pytest.approx(np.log(0.5) / np.log(0.7), rel=0.15)
    assert np.isclose(abs(fit.roots), 1).sum() == 7 and abs(fit.roots[7]) < 0.9


def test_a_spread_is_its_written_equation(fit):
    factors, relation = fit.factors, fit.relations.index[0]
    series = fit.relations["adjusts"][relation][0]
    gap = (
        fit.data[series] - factors["values"].values @ factors["loadings"].sel(series=series).values
    )
    weight = float(fit.relations["equation"][relation].split()[0])
    np.testing.assert_allclose(fit.spreads[relation], weight * gap, rtol=1e-3)
    speed = -fit.alpha[relation][series] * weight
    assert speed == pytest.approx(0.3, abs=0.15)
    assert fit.stderr_alpha[relation][series] * weight == pytest.approx(
        (0.51 / 300) ** 0.5, rel=0.25
    )


def test_the_summary_counts_the_followers_and_lists_no_gap(fit):
    text = str(fit.summary())
    assert text.startswith("24 of 30 series follow 2 common trends; these 6 go their own way: 'w0'")
    assert len(text.splitlines()) < 32 and "23 relations are confirmed" in text


def test_units_and_order_do_not_matter(fit):
    other = bv.fit((following() * np.geomspace(1e-3, 1e3, 30) + 5).iloc[:, ::-1])
    assert other.rank == 23
    lives = other.factors["half_life"].sel(series=fit.factors["series"])
    np.testing.assert_allclose(lives, fit.factors["half_life"], rtol=1e-4)


@pytest.mark.parametrize(
    ("rank", "n_obs"), [(None, 200), (60, 90), (97, 90), (100, 90), (20, 200), (97, 200)]
)
def test_any_rank_can_be_found_or_given_whatever_the_rows(rank, n_obs):
    data = bv.simulate("followers", n_series=100, rank=97, n_obs=n_obs, speed=0.7).data
    found = bv.fit(data, rank=rank)
    assert found.rank == rank if rank else 94 <= found.rank <= 97
    assert np.linalg.matrix_rank(found.beta * data.std().to_numpy()[:, None]) == found.rank
    assert np.isfinite(found.coefficients["estimate"]).all() and abs(found.roots[0]) < 1.02


@pytest.mark.parametrize("seed", range(5))
def test_walks_with_common_factors_follow_nothing(seed):
    found = bv.fit(bv.simulate("followers", n_series=40, rank=0, random_seed=seed).data)
    assert found.factors is None and found.rank == 0


def test_a_smooth_curve_has_stable_estimates():
    rng, maturities = np.random.default_rng(0), np.arange(1.0, 17)
    level = rng.normal(0, 0.2, (250, 1)).cumsum(axis=0)
    slope, bend, decay = lfilter([1], [1, -0.7], rng.normal(0, 0.2, (3, 250, 1)), axis=1)
    scaled = maturities * 0.3 * np.exp(decay / 2)
    curve = level + (slope + bend) * -np.expm1(-scaled) / scaled - bend * np.exp(-scaled)
    found = bv.fit(curve.round(6))
    assert found.rank == 15 and abs(found.roots[1]) < 0.95


@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (slice(50, 438), slice(None, None, 2)),
        (slice(380, 518), [0, 1, 2, 3, 5, 8, 10, 11, 12, 13, 14, 15, 18, 19, 27, 28, 29, 31]),
        (slice(303, 573), np.delete(np.arange(32), [8, 14, 24])),
    ],
    ids=["zeros", "own lags", "own lags with factors"],
)
def test_near_identities_do_not_make_the_estimates_explosive(real_data, rows, columns):
    found = bv.fit(bv.read_panel(real_data / "panels/euro_yields_ecb.csv").iloc[rows, columns])
    assert found.rank > 2 and abs(found.roots[0]) == pytest.approx(1)


def test_seasons_and_a_trend_in_the_gaps_are_taken_out(fit):
    rows, rng = np.arange(301)[:, None], np.random.default_rng(1)
    added = rng.normal(0, 3, 30) * np.sin(rows * np.pi / 6) + rng.normal(0, 0.1, 30) * rows
    plain, other = (bv.fit(following() + x, seasons=12, deterministic="coli") for x in (0, added))
    assert plain.rank == other.rank == 23
    assert other.factors["follows"].equals(plain.factors["follows"])
    assert abs(other.factors["half_life"] - plain.factors["half_life"]).median() < 0.02


def test_a_saved_fit_keeps_its_factors(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = bv.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(again.factors, fit.factors)
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(again.coefficients, fit.coefficients)


def test_an_alarm_sounds_for_the_follower_that_leaves(fit):
    later = following(400).iloc[301:]
    series = fit.relations["adjusts"].iloc[0][0]
    later[series] += np.linspace(0, 8, len(later))
    alarms = fit.monitor(later, level=0.01).alarms
    assert pd.notna(alarms.iloc[0]) and alarms.notna().sum() <= 4


def test_the_command_and_the_plot_show_the_same(fit, tmp_path, capsys):
    following().to_csv(tmp_path / "data.csv")
    assert run(["rank", str(tmp_path / "data.csv"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["factors"]["n_trends"] == 2 and found["verdict"][0].startswith("24 of 30")
    lives = [one["half_life"] for one in found["factors"]["series"].values()]
    np.testing.assert_allclose(np.array(lives, float), fit.factors["half_life"])
    axes = bv.plots.factors(fit, ax=Figure())
    np.testing.assert_allclose(axes[2].lines[0].get_ydata(), lives[:24])


def test_one_group_of_all_series_searches_for_single_relations():
    data = following().iloc[:, :14]
    assert bv.fit(data).factors is not None
    assert bv.fit(data, groups={"all": list(data)}).factors is None


def test_steady_loadings_are_tracked_and_tested_as_steady(fit):
    tracked = fit.track(following(320))
    np.testing.assert_allclose(tracked["weights"][-1].T, fit.beta.loc[tracked["series"]], atol=0.1)
    assert (abs(tracked["z"][100:].std("time") - 1) < 0.3).all()
    assert len(bv.plots.tracking(tracked, most=2, ax=Figure())) == 2
    assert (fit.test_stability(draws=39).xs("any", level=1)["p_value"] > 0.05).mean() > 0.75
    assert bv.plots.stability(fit, ax=Figure()) is not None


def test_a_row_that_most_series_lack_gets_a_warning():
    data = following()
    data.iloc[-1, 2:] = np.nan
    with pytest.warns(bv.ModelWarning, match="too few of them have no gaps"):
        assert bv.fit(data, gaps="model").factors is None
