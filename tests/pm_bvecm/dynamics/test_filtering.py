"""New rows with gaps, beside the conditional normal law worked out by brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.dynamics.filtering import carried_to
from pm_bvecm.posterior.draws.reading import read_draws
from tests.helpers import autoregression, following, short_chains

RUN = {"draws": 100, "chains": 2, "tune": 50}
DRAWS = ["chain", "draw"]
pytestmark = short_chains


def exact_law(draws, later):
    """Condition the next rows of one draw on the cells that ``later`` has, by their covariance."""
    steps, size = later.shape
    covariance, terms = draws.errors.covariance, draws.sample.terms
    volatility = draws.errors.future_volatility(np.random.default_rng(0), 1)
    mean = draws.simulate(terms, np.zeros((1, size, steps))).ravel()
    units = np.eye(covariance.n_shocks * steps).reshape(-1, 1, covariance.n_shocks, steps)
    paths = [draws.simulate(terms, covariance.errors_from(volatility * x)).ravel() for x in units]
    root = np.transpose(paths) - mean[:, None]
    whole, gap = root @ root.T, np.isnan(later).ravel()
    gain = np.linalg.solve(whole[np.ix_(~gap, ~gap)], whole[np.ix_(~gap, gap)]).T
    variances = np.diag(whole[np.ix_(gap, gap)] - gain @ whole[np.ix_(~gap, gap)])
    return mean[gap] + gain @ (later.ravel() - mean)[~gap], np.sqrt(variances)


def copies_of_one_draw(fit, posterior):
    draws = read_draws(fit.record, posterior)
    return draws[[50]], draws[np.full(3000, 50)]


def persistent(n_series):
    levels = bv.simulate("market", n_series=n_series, rank=1, n_obs=330).data
    return levels.ewm(alpha=0.3).mean()


@pytest.mark.parametrize(
    ("data", "settings", "tolerance"),
    [
        (persistent(3), {"rank": 1, "deterministic": "coli"}, 1e-6),
        (persistent(3), {"rank": 1, "k_ar_diff": 2}, 1e-6),
        (persistent(20), {"groups": {"all": [f"y{n + 1}" for n in range(20)]}}, 1e-6),
        (following(330), {}, 0.25),  # the own shocks of followers are only nearly independent
    ],
)
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_the_cells_have_their_conditional_normal_law(data, settings, tolerance):
    fit, later = bv.fit(data[:-9], **settings), data[-9:].copy()
    later.iloc[1:3, 0] = later.iloc[2, 1] = later.iloc[5:, 2] = later.iloc[-1, 0] = np.nan
    one, many = copies_of_one_draw(fit, fit.sample_joint(errors="normal", **RUN))
    mean, deviation = exact_law(one, later.to_numpy())

    rows, rng = fit.apply(later).record.latest, np.random.default_rng(0)
    at_means = carried_to(one, rows, rng, at_means=True).latent[0]
    assert np.abs((at_means - mean) / deviation).max() < tolerance
    np.testing.assert_allclose(carried_to(many, rows, rng).latent.std(0), deviation, rtol=0.1)


def test_each_shock_keeps_its_own_volatility():
    data = bv.simulate("market", n_series=16, rank=1, n_obs=300).data
    fit = bv.fit(data, k_ar_diff=0)
    errors = read_draws(fit.record, fit.sample_joint(errors="separate", **RUN)).errors[:3]
    assert errors.covariance.n_shocks > 16
    volatility = np.random.default_rng(0).uniform(0.3, 3, (3, errors.covariance.n_shocks))
    root = errors.covariance.errors_from(volatility[..., None] * np.eye(volatility.shape[1]))
    white = errors.standardised(np.tile(np.eye(16), (3, 1, 1)), volatility)
    np.testing.assert_allclose(white @ white.mT @ root @ root.mT, [np.eye(16)] * 3, atol=1e-8)


def test_a_long_stretch_in_several_windows_has_that_law_too():
    data = bv.simulate(n_series=2, rank=1, speed=0.3, n_obs=500).data
    fit, later = bv.fit(data[:-200], rank=1), data[-200:].assign(y1=np.nan)
    one, many = copies_of_one_draw(fit, fit.sample_relations(errors="normal", **RUN))
    mean, deviation = exact_law(one, later.to_numpy())
    cells = carried_to(many, fit.apply(later).record.latest, np.random.default_rng(0)).latent
    assert np.abs((cells.mean(axis=0) - mean) / deviation).max() < 0.1
    np.testing.assert_allclose(cells.std(axis=0), deviation, rtol=0.1)


@pytest.fixture(scope="module")
def stocks():
    prices = bv.example("pairs")
    fit = bv.fit(prices[:400])
    return prices, fit, fit.sample_relations(**RUN)


def test_a_relation_is_suspended_only_while_one_of_its_own_series_is_missing(stocks):
    prices, fit, posterior = stocks
    later, halt = prices[400:].drop(columns="y1"), prices.index[450]
    later.loc[halt, "y14"] = np.nan
    with pytest.warns(bv.DataWarning, match="new_data lacks 'y1'"):
        now = fit.apply(later)
    expected = fit.apply(prices).spreads
    expected.loc[halt, fit.beta.loc["y14"] != 0] = np.nan
    pd.testing.assert_frame_equal(now.spreads, expected)
    assert fit.monitor(later).z.isna().equals(expected[400:].isna())

    residuals = now.residuals[400 - len(prices) :]
    assert residuals["y1"].isna().all() and residuals["y14"].isna().sum() == 2
    known = residuals.notna()
    assert known["y2"].all()
    np.testing.assert_allclose(
        residuals[known], fit.apply(prices).residuals.where(known).iloc[399:]
    )

    ours, complete = (x.forecast(5, posterior=posterior) for x in (now, fit.apply(prices)))
    apart = abs(ours.median(DRAWS) - complete.median(DRAWS)) / complete.std(DRAWS)
    assert apart.drop_sel(series="y1").max() < 0.5
    assert (ours.std(DRAWS) / complete.std(DRAWS)).sel(series="y1", step=1) > 5


def test_rows_one_at_a_time_give_the_forecast_of_all_at_once(stocks):
    prices, fit, posterior = stocks
    later = prices[400:425].mask(np.random.default_rng(0).random((25, 20)) < 0.03)
    later.iloc[7] = np.nan  # a holiday
    stepwise = fit
    for _, row in later.iterrows():
        stepwise = stepwise.apply(row)
    assert stepwise.data[400:].equals(later.dropna(how="all"))
    ours, theirs = (x.forecast(3, posterior=posterior) for x in (stepwise, fit.apply(later)))
    assert ours.equals(theirs)


def test_the_factors_go_on_without_a_series():
    data = following(360)
    fit = bv.fit(data[:300])
    source = fit.factors["weights"].sel(factor="factor 1").to_series().idxmax()
    later = data[300:].assign(**{source: np.nan})
    ours, complete = fit.apply(later), fit.apply(data)
    suspended = ours.spreads[300:].isna().any()
    assert suspended.equals(fit.relations["equation"].str.contains(f"{source} "))
    assert ((ours.spreads - complete.spreads).abs().max() / fit.spreads.std()).max() < 0.7
    with pytest.warns(bv.DataWarning, match="has no value in the last row"):
        assert fit.monitor(later).z.isna().any().equals(suspended)
    assert fit.track(later)["z"][-1].isnull().to_series().tolist() == suspended.tolist()
    assert ours.factors["values"].notnull().all()


@pytest.fixture(scope="module")
def ragged_end():
    data = bv.simulate(n_series=2, rank=1, speed=0.5).data
    data.index = pd.date_range("1980-01-01", periods=len(data), freq="MS")
    late = data.copy()
    late.iloc[-2:, 1] = np.nan
    fit = bv.fit(late, rank=1, gaps="model")
    return data, fit, fit.sample_relations(**RUN)


def test_a_value_given_within_the_sample_counts_as_observed(ragged_end):
    data, fit, posterior = ragged_end
    given = fit.forecast(4, given=data[["y2"]][-2:], posterior=posterior)
    observed = fit.apply(data).forecast(4, posterior=posterior)
    np.testing.assert_allclose(given, observed)
    np.testing.assert_allclose(given.attrs["unobserved_low"], data["y2"][-2:])
    bv.plots.fan_chart(fit, given, "y2")


@pytest.mark.filterwarnings("ignore:By the last 20 rows")
def test_a_given_value_that_is_known_or_absurd_is_named(ragged_end):
    data, fit, posterior = ragged_end
    with pytest.raises(bv.InputError, match=r"'y1' for 2005-01-01, but the data has one too"):
        fit.forecast(4, given=data[["y1"]][-1:], posterior=posterior)
    with pytest.warns(bv.ModelWarning, match="very unlikely"):
        fit.forecast(4, given=data[["y2"]][-1:] + 10 * data["y2"].std(), posterior=posterior)


def test_a_new_value_revises_the_cells_before_it(ragged_end):
    data, fit, posterior = ragged_end
    draws = read_draws(fit.record, posterior)
    start = replace(draws[[50]], sample=bv.fit(data[:-2], rank=1).record.all_rows)
    later = data[-2:].copy()
    later.iloc[0, 1] = np.nan
    mean = exact_law(replace(start, latent=np.empty((1, 0))), later.to_numpy())[0]
    rows = fit.apply(later).record.latest
    found = carried_to(draws[[50]], rows, np.random.default_rng(0), at_means=True)
    np.testing.assert_allclose(found.latent[0], mean, rtol=1e-6)


def test_a_nowcast_keeps_to_a_mean_that_has_moved():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=400).cumsum()
    gap = autoregression(rng, 400, 0.4) + 5 * (np.arange(400) >= 340)
    data = pd.DataFrame({"a": walk + gap, "b": walk})
    fit = bv.fit(data[:300], rank=1)
    later = data[300:].assign(a=data["a"][:-4])
    paths = fit.apply(later).forecast(1, posterior=fit.sample_relations(**RUN))
    assert paths.attrs["unobserved_median"][-1] - walk[-1] == pytest.approx(5, abs=1)


def test_rows_that_move_the_origin_back_are_warned_of(stocks):
    prices, fit, _ = stocks
    with pytest.warns(bv.DataWarning, match="the 9 later rows are left out"):
        assert len(fit.apply(prices).apply(prices.iloc[[-10]]).data) == len(prices) - 9


def test_an_empty_week_or_numbered_row_is_a_period(stocks):
    prices = stocks[0][["y6", "y14"]]
    for labels in (
        pd.RangeIndex(len(prices)),
        pd.date_range("2000", periods=len(prices), freq="W"),
    ):
        data = prices.set_axis(labels)
        data.iloc[[-4, -1]] = np.nan
        assert bv.fit(data[:400]).apply(data[400:]).data.index.equals(labels)


def test_a_tracked_spread_has_no_z_score_just_after_a_gap(stocks):
    prices = stocks[0][["y6", "y14"]]
    later = prices[400:].copy()
    later.iloc[10:30, 0] = np.nan
    z = bv.fit(prices[:400]).track(later)["z"][400:, 0]
    assert np.flatnonzero(z.isnull()).tolist() == list(range(10, 31))
