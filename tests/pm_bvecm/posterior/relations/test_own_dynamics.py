"""Each series' own volatility, and its long lags."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal

import pm_bvecm as bv
from pm_bvecm.posterior.errors import volatility_density
from pm_bvecm.posterior.errors.covariance import Covariance
from pm_bvecm.posterior.errors.row_scales import RowScales
from pm_bvecm.posterior.errors.separate import SeparateErrors
from pm_bvecm.posterior.errors.volatility import Volatility
from pm_bvecm.posterior.gibbs import chains, keeping
from pm_bvecm.support.compat import container, groups_of
from tests.helpers import is_stable, short_chains
from tests.pm_bvecm.posterior.test_workflow import assert_summary_is_right

DRAWS, FEW = ["chain", "draw"], {"draws": 200, "chains": 2, "tune": 80}
pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")


@pytest.fixture(scope="module")
def parting():
    """Three walks: the first grows calm, the second wild, and the third stays as it is."""
    sizes = np.geomspace([4, 0.25, 1], [0.25, 4, 1], 300)
    shocks = sizes * np.random.default_rng(0).standard_normal(sizes.shape)
    data = pd.DataFrame(shocks.cumsum(axis=0), columns=["calm", "wild", "steady"])
    fit = bv.fit(data, rank=0, k_ar_diff=0)
    return data, fit, fit.sample_relations(**FEW)


def volatility_fits(fit, idata):
    return bv.check_posterior(fit, idata).loc["volatility not shared", "ok"]


def widths(paths):
    return (paths.quantile(0.84, DRAWS) - paths.quantile(0.16, DRAWS)).squeeze().to_numpy() / 2


@short_chains
@pytest.mark.slow
def test_each_series_is_forecast_at_its_own_volatility_in_any_order_and_units(parting):
    data, fit, idata = parting
    assert idata.posterior.attrs["errors"] == "separate"
    found = widths(fit.forecast(1, posterior=idata))
    np.testing.assert_allclose(found, data.diff().iloc[-30:].std(), rtol=0.25)
    other = bv.fit((data * [100, 1, 0.01] + 5).iloc[:, ::-1], rank=0, k_ar_diff=0)
    draws = other.sample_relations(**FEW)
    assert (
        draws.posterior.attrs["shock_order"][::-1] == idata.posterior.attrs["shock_order"]
    ).all()
    back = widths(other.forecast(1, posterior=draws))[::-1] / [100, 1, 0.01]
    np.testing.assert_allclose(back, found, rtol=0.2)
    shared = fit.sample_relations(errors="volatile", **FEW)
    assert [volatility_fits(fit, one) for one in (idata, shared)] == [True, False]
    assert_summary_is_right(idata)


@short_chains
def test_own_volatilities_follow_new_rows(parting):
    data, fit, idata = parting
    shocks = np.random.default_rng(1).standard_normal((80, 3))
    later = pd.DataFrame(data.values[-1] + shocks.cumsum(axis=0), range(300, 380), data.columns)
    found = widths(fit.apply(later).forecast(1, posterior=idata))
    recent = np.sqrt(pd.DataFrame(shocks**2).ewm(span=20).mean().iloc[-1])
    np.testing.assert_allclose(found, recent, rtol=0.25)


def test_a_series_that_is_nearly_a_factor_keeps_its_volatility_on_new_rows():
    rng, count, size = np.random.default_rng(0), 40, 10
    ones, none = np.ones((count, size)), np.empty(0, int)
    loadings = np.tile(np.r_[8.0, np.ones(size - 1)][:, None], (count, 1, 1))
    law = SeparateErrors(
        Covariance(none, none, np.empty((count, 0, 0)), ones, loadings),
        nu=np.full(count, 50.0),
        persistence=np.full(count, 0.9),
        step=np.full(count, 0.05),
        log_level=np.zeros(count),
        volatility=np.ones((count, 1)),
        own_nu=50 * ones,
        own=Volatility(0.99 * ones, 0.2 * ones, 0 * ones, ones, ones),
    )
    shocks = law.tails(rng, 150) * rng.standard_normal((count, size + 1, 150))
    own = law.filtered(law.covariance.errors_from(shocks).mT, rng).own.last
    np.testing.assert_allclose(np.median(own, axis=0), 1, atol=0.3)


def test_a_volatility_that_starts_flat_comes_to_vary():
    rng, size, steps = np.random.default_rng(0), 100, []
    path = signal.lfilter([0.2], [1, -0.9], rng.standard_normal(400))
    distances = np.tile(np.exp(path) * rng.chisquare(size, 400), (4, 1))
    scales = RowScales(size, np.zeros(4), rng, volatile=True)
    scales.points[:, volatility_density.STEP] = np.log(1e-4)
    for sweep in range(300):
        distances = distances / scales.draw(distances, np.zeros(4), sweep < 200)[1][:, None]
        steps.append(scales.state["volatility_step"])
    np.testing.assert_allclose(np.mean(steps[200:], axis=0), 0.2, atol=0.07)


@short_chains
def test_teams_of_chains_draw_the_same_on_any_threads(parting, monkeypatch):
    data, _, together = parting
    monkeypatch.setattr(chains, "WORTH_A_THREAD", 0)
    one, two = (
        bv.fit(data, rank=0, k_ar_diff=0, threads=n).sample_relations(40, 3, tune=40)
        for n in (1, 2)
    )
    for group in ("posterior", "posterior_predictive"):
        assert groups_of(one)[group].equals(groups_of(two)[group])
    assert len(np.unique(two.posterior["sigma"][:, -1, 0])) == 3
    sizes = (x.posterior["sigma"].mean(DRAWS) for x in (two, together))
    np.testing.assert_allclose(*sizes, rtol=0.05)


@short_chains
@pytest.mark.slow
def test_a_common_volatility_does_not_ask_for_separate_ones():
    for seed in range(5):
        shocks = np.random.default_rng(seed).standard_normal((300, 3)) @ np.triu(np.ones((3, 3)))
        fit = bv.fit((shocks * np.geomspace(0.3, 3, 300)[:, None]).cumsum(axis=0), rank=0)
        assert fit.sample_relations(4, 1, tune=0).posterior.attrs["errors"] == "volatile"


@short_chains
def test_a_series_that_stands_still_for_years_keeps_a_volatility():
    rng = np.random.default_rng(2)
    shocks = rng.standard_normal((300, 2))
    shocks[:, 0] = 0.25 * (shocks[:, 0] * (np.arange(300) < 230)).round()
    fit = bv.fit(shocks.cumsum(axis=0), rank=0)
    pegged, other = widths(
        fit.forecast(1, posterior=fit.sample_relations(errors="separate", **FEW))
    )
    assert 0.01 < pegged < 0.12 and 0.8 < other < 1.25


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 30])
def test_the_log_likelihood_is_that_of_the_pymc_model(size):
    data = bv.simulate("market", n_series=size, rank=1, n_obs=60).data
    fit = bv.fit(data, rank=1, k_ar_diff=1)
    idata = fit.sample_relations(4, 1, errors="separate")
    model = bv.build_relations_model(fit, errors="separate")
    one = first_draw(idata.posterior) | first_draw(idata.cells) | first_draw(idata.latent)
    names = [x.name for x in model.free_RVs if x.name in one] + ["own_volatility"]
    given = pm.do(model, {name: one[name] for name in names})
    theirs = pm.logp(given["changes"], idata.observed_data["changes"].to_numpy()).eval()
    np.testing.assert_allclose(idata.log_likelihood["changes"][0, 0], theirs, atol=1e-6)


def first_draw(group):
    return {name: values[0, 0].to_numpy() for name, values in group.data_vars.items()}


@short_chains
@pytest.mark.slow
def test_a_large_panel_keeps_the_cells_of_some_draws(parting, monkeypatch):
    _, fit, _ = parting
    monkeypatch.setattr(keeping, "BUDGET", 0)
    idata = fit.sample_relations(**FEW)
    assert idata.cells["draw"].values.tolist() == list(range(0, 200, 2))
    assert idata.log_likelihood.sizes["draw"] == 100 and volatility_fits(fit, idata)
    last = idata.posterior["own_volatility_last"].sel(draw=idata.cells["draw"])
    np.testing.assert_array_equal(idata.cells["own_volatility"][:, :, -1], last)


@pytest.fixture(scope="module", params=[3, 14])
def wandering(request):
    """Unrelated series whose growth rates wander."""
    noise, drift = np.random.default_rng(4).standard_normal((2, 400, request.param))
    drift = pd.DataFrame(drift).ewm(alpha=0.02).mean().iloc[100:].to_numpy() * 10
    fit = bv.fit((noise[100:] + drift).cumsum(axis=0))
    return fit, fit.sample_joint(**FEW)


@short_chains
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_a_wandering_growth_rate_is_followed_and_is_no_relation(wandering):
    fit, idata = wandering
    draws = idata.posterior
    assert (draws["rank"] == 0).mean() > 0.5
    growth = (fit.forecast(6, posterior=idata).median(DRAWS).values[-1] - fit.data.values[-1]) / 6
    changes = fit.data.diff()
    best = 0.9 * changes.ewm(alpha=0.17).mean().iloc[-1]  # about what Kalman's filter expects
    assert np.mean((growth - best) ** 2) < 0.5 * np.mean((changes.mean() - best) ** 2) + 0.02
    if "Pi" in draws:
        parts = (draws[name].values[0] for name in ("Pi", "gamma", "rank", "momentum"))
        assert all(map(is_stable, *parts))
    assert_summary_is_right(idata)


@short_chains
@pytest.mark.filterwarnings("ignore::map_em.errors.DataWarning")
def test_responses_with_long_lags_are_those_of_the_lags_written_out(wandering):
    fit, idata = wandering
    first = {"chain": [0], "draw": [int(np.argmin(idata.posterior["rank"].values[0]))]}
    groups = {k: x.isel(first) for k, x in groups_of(idata).items() if "draw" in x.dims}
    one, draws, size = container(groups), groups["posterior"].squeeze(DRAWS), fit.n_series
    spans, lags = np.array([2, 8, 32]), np.arange(10)[:, None]
    slopes = np.moveaxis(draws["momentum"].values @ ((1 - 1 / spans) ** lags / spans).T, -1, 0)
    slopes[: draws.sizes.get("lag", 0)] += draws["gamma"].values if "gamma" in draws else 0
    slopes = slopes if slopes.ndim == 3 else slopes[..., None] * np.eye(size)
    changes = [np.eye(size)]
    for _ in range(10):
        changes.append(sum(map(np.matmul, slopes, changes[::-1])))
    found = fit.irf(10, kind="unit", posterior=one).squeeze(DRAWS)
    np.testing.assert_allclose(found, np.cumsum(changes, axis=0), atol=1e-10)
    shares = fit.fevd(10, kind="orthogonalised", posterior=one)
    np.testing.assert_allclose(shares.sum("shock"), 1)


@short_chains
def test_a_series_with_interpolated_rows_is_named():
    data = bv.simulate("pairs", n_series=4, rank=1, n_obs=240, random_seed=1).data
    name = data.columns[2]
    data.iloc[:100, 2] = data[name][:100].where(np.arange(100) % 33 == 0).interpolate()
    with pytest.warns(bv.DataWarning, match=f"appear interpolated: '{name}'"):
        fit = bv.fit(data)
    with pytest.warns(bv.ModelWarning, match=f"The shocks of '{name}' all but vanish"):
        fit.sample_joint(draws=100, chains=2)
    assert fit.sample_joint(draws=20, tune=20, errors="volatile").posterior.sizes["draw"] == 20
