import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.dynamics.forecast import futures
from pm_bvecm.dynamics.horizon import horizon_after
from pm_bvecm.dynamics.moving_means import MovingMeans
from pm_bvecm.posterior.draws.draws import Draws
from tests.helpers import short_chains

DRAWS = ["chain", "draw"]


def held(fit, count):
    return Draws.at_estimates(fit.record)[np.zeros(count, int)]


def still(draws):
    return MovingMeans.of(draws, None)


def four_steps(fit):
    return horizon_after(fit.record.latest, 4, exog=None, exog_coint=None)


def test_with_the_parameters_held_it_is_the_gaussian_formula():
    fit = bv.fit(bv.simulate("lagged", n_series=3, rank=1).data, rank=1, k_ar_diff=1, sparse=False)
    horizon, draws = four_steps(fit), held(fit, 40_000)
    units = np.linalg.cholesky(fit.cov) @ np.eye(13, 12, -1).reshape(13, 3, 4)
    mean, *moved = draws[:13].simulate(horizon.terms, units).reshape(13, -1)
    cov = (moved - mean).T @ (moved - mean)
    given, fixed = np.full(12, np.nan), [0, 4, 9, 11]
    given[fixed] = mean[fixed] + np.sqrt(np.diag(cov))[fixed] * [1, -1, 0.5, 2]
    gain, free = np.linalg.solve(cov[np.ix_(fixed, fixed)], cov[fixed]), np.isnan(given)
    rng = np.random.default_rng(0)
    paths = futures(draws, horizon, given.reshape(4, 3), rng, still(draws))[0]
    paths, expected = paths.reshape(-1, 12), (cov - cov[:, fixed] @ gain)[np.ix_(free, free)]
    sizes = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(paths[:, fixed], np.tile(given[fixed], (len(paths), 1)))
    assert (
        abs((paths.mean(axis=0) - mean - (given - mean)[fixed] @ gain)[free] / sizes).max() < 0.02
    )
    assert abs((np.cov(paths[:, free].T) - expected) / np.outer(sizes, sizes)).max() < 0.03


def test_canada_with_unemployment_held(real_data):
    data = bv.read_panel(real_data / "textbook" / "canada.csv")[["prod", "e", "U", "rw"]]
    fit = bv.fit(data, rank=1, sparse=False, k_ar_diff=2, deterministic="coli")
    given = np.tile([np.nan, np.nan, 8, np.nan], (4, 1))
    draws = held(fit, 100_000)
    paths = futures(draws, four_steps(fit), given, np.random.default_rng(0), still(draws))
    expected = [961.2885, 961.1365, 961.3033, 961.8164]
    np.testing.assert_allclose(paths[0][..., 1].mean(axis=0), expected, atol=0.006)


@pytest.fixture(scope="module")
def case():
    data = np.exp(bv.simulate("market", n_series=14, rank=1, n_obs=200, speed=0.5).data / 100)
    fit = bv.fit(data.set_axis(pd.date_range("2000", periods=len(data), freq="MS")), log=True)
    return fit, fit.sample_relations(300, 2, errors="separate"), data.iloc[-1]


@short_chains
def test_given_values_hold_in_every_draw_and_pull_their_partner_along(case):
    fit, draws, last = case
    one, partner = fit.beta.index[fit.beta.iloc[:, 0] != 0]
    free = fit.forecast(12, posterior=draws)
    target = float(free.sel(series=one, step=12).quantile(0.9))
    by_date = pd.DataFrame({one: [target]}, free["time"].values[-1:])
    paths = fit.forecast(12, posterior=draws, given=by_date)
    assert (paths.sel(series=one, step=12) == target).all() and paths["given"].sum() == 1
    assert paths.sel(series=partner, step=12).std() < 0.7 * free.sel(series=partner, step=12).std()
    by_row = pd.DataFrame({one: [np.nan] * 11 + [target]})
    for same in (by_row, {one: {12: target}}, {one: by_date[one], partner: np.nan}):
        assert fit.forecast(12, posterior=draws, given=same).equals(paths)
    flat = fit.forecast(3, posterior=draws, given={one: last[one]})
    assert (flat.sel(series=one) == last[one]).all()
    marks = bv.plots.fan_chart(fit, paths, one).get_lines()
    assert [list(x.get_ydata()) for x in marks if x.get_label() == "given"] == [[target]]


@short_chains
def test_a_far_scenario_is_warned_of_and_a_wrong_one_is_refused(case):
    fit, draws, last = case
    with pytest.warns(bv.ModelWarning, match="very unlikely"):
        fit.forecast(2, posterior=draws, given={"y1": 1e6 * last["y1"]})
    for given, cause in (
        ({"rate": 1}, "must name series.*rate"),
        (
            pd.DataFrame({"y1": [1.0]}, pd.to_datetime(["2001-01-01"])),
            "2001-01-01, but the data has one too",
        ),
        ({"y1": [1, 1, 1]}, "3 rows"),
        ({"y1": {5: 1}}, "steps from 1 to 2"),
        ({"y1": -1}, "above zero"),
        ({"y1": np.inf}, "Infinite"),
        (np.ones((2, 14)), "named series"),
    ):
        with pytest.raises(bv.InputError, match=cause):
            fit.forecast(2, posterior=draws, given=given)


def test_a_scenario_for_a_late_series_revises_its_nowcast():
    shocks = np.random.default_rng(0).normal(size=(400, 2)) @ [[1, 0.8], [0, 0.6]]
    data = pd.DataFrame(shocks.cumsum(axis=0), columns=["early", "late"])
    data.iloc[-20:, 1] = np.nan
    fit = bv.fit(data, rank=0, k_ar_diff=0, gaps="model")
    draws = fit.sample_relations(errors="normal")
    free = fit.forecast(1, posterior=draws)
    late = free.sel(series="late").mean().item() + 4
    paths = fit.forecast(1, posterior=draws, given={"late": late})
    # The late series' variance is that of 20 unseen shocks of its own, and of the next row's error.
    variance = 20 * 0.36 + 1
    early = paths.sel(series="early") - free.sel(series="early").mean()
    assert early.mean().item() == pytest.approx(4 * 0.8 / variance, abs=0.1)
    assert early.std().item() == pytest.approx((1 - 0.8**2 / variance) ** 0.5, rel=0.08)
    revision = paths.attrs["unobserved_median"][-1] - free.attrs["unobserved_median"][-1]
    assert revision == pytest.approx(4 * (1 - 1 / variance), abs=0.3)
    with pytest.warns(bv.ModelWarning, match="very unlikely"):
        fit.forecast(1, posterior=draws, given={"late": late + 10})


@short_chains
def test_a_forecast_from_an_unprecedented_move_is_warned_of():
    data = bv.simulate(n_series=2, rank=0).data
    data.iloc[-2:, 1] -= 30 * data["y2"].diff().std()
    fit = bv.fit(data[:-2], rank=0, k_ar_diff=1)
    draws = fit.sample_relations(50, errors="student_t")
    fit.forecast(2, posterior=draws)
    with pytest.warns(bv.ModelWarning) as said:
        fit.apply(data).forecast(2, posterior=draws)
    assert any("changes of 'y2' are far larger" in str(one.message) for one in said)
