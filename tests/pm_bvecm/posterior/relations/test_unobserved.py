from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from map_em.vecm.system import Lags
from pm_bvecm.posterior.gibbs.chains import Chains
from pm_bvecm.posterior.relations import specification
from pm_bvecm.posterior.relations.first_guess import starting_point
from pm_bvecm.posterior.relations.long_run import LongRun
from tests.helpers import short_chains

DRAWS, FEW = ["chain", "draw"], {"draws": 200, "chains": 2, "tune": 60}


def hidden(data, share, seed=0):
    return data.mask(np.random.default_rng(seed).random(data.shape) < share)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "size", "sparse"), [("dense", 3, False), ("market", 30, True)]
)
def test_the_cells_have_the_normal_law_that_the_models_shocks_give_them(scenario, size, sparse):
    data = bv.simulate(scenario, n_series=size, rank=1, n_obs=80).data
    data.iloc[[30, 31, 50, 79, 80], 0], data.iloc[[31, 60, 80], 2] = np.nan, np.nan
    start = starting_point(bv.fit(data, rank=1, sparse=sparse, gaps="model").record)
    start = replace(start, system=start.with_lags(Lags.uniform(1, size, not sparse)))
    with (
        patch.object(specification, "memory_is_long", return_value=True),
        patch.object(specification, "residuals", lambda system, _: system.changes),
    ):
        spec = specification.specify(start, "separate", bv.Priors(lag_scale=0.3))
    rng = np.random.default_rng(0)
    chains = Chains(spec.short, LongRun(spec, 1, rng), 1, rng)
    for number in range(6):
        chains.sweep(number, 5)
    cells, shocks = [], []
    for _ in range(600):
        chains._draw_unobserved()
        cells.append(chains.shift[0, spec.short.gaps.unobserved])
        shocks.append(
            chains._shocks() * np.sqrt(chains.own_weights * chains.row_weights[..., None])
        )
    # The shocks are linear in the cells, so a regression finds the law that makes them standard.
    cells, shocks = np.array(cells), np.reshape(shocks, (600, -1))
    slopes = np.linalg.lstsq(np.c_[np.ones(600), cells], shocks)[0]
    white = (slopes[0] + cells @ slopes[1:]) @ np.linalg.qr(slopes[1:].T)[0]
    assert abs(white.mean(axis=0)).max() < 0.16
    assert abs(np.cov(white.T) - np.eye(8)).max() < 0.2


@short_chains
@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "size"), [("lagged", 4), ("market", 14)])
def test_intervals_hold_nine_in_ten_hidden_cells(scenario, size):
    data = bv.simulate(scenario, n_series=size, rank=2, n_obs=4000 // size, random_seed=3).data
    gappy = hidden(data, 0.1)
    fit = bv.fit(gappy, gaps="model")
    assert fit.data.equals(gappy.dropna())
    np.testing.assert_allclose(fit.beta, bv.fit(gappy.dropna().to_numpy()).beta)
    levels = fit.sample_joint(**FEW).latent["levels"]
    low, high = np.quantile(levels, [0.05, 0.95], axis=(0, 1))
    inside, unseen = ((low <= data) & (data <= high)).to_numpy(), gappy.isna().to_numpy()
    assert 0.86 < inside[unseen].mean() < 0.94 and (high == low)[~unseen].all()


@pytest.fixture(scope="module")
def late():
    rng = np.random.default_rng(1)
    walk, index = rng.normal(size=240).cumsum(), pd.date_range("2000", periods=240, freq="MS")
    walk[-3:] += [2, 4, 6]
    data = pd.DataFrame({"early": walk, "late": walk + 0.1 * rng.normal(size=240)}, index)
    data += 3 * np.sin(np.arange(240) * np.pi / 6)[:, None] * [1, 0]
    fit = bv.fit(
        data.assign(late=data["late"].iloc[:-3].drop(index[100])), gaps="model", seasons=12
    )
    return data, fit, fit.sample_joint(**FEW)


@short_chains
def test_a_late_series_gets_a_nowcast_from_which_the_forecast_starts(late):
    data, fit, idata = late
    now = idata.latent["levels"].sel(series="late", time=data.index[-1])
    assert abs(now.mean() - data["late"].iloc[-1]) < 0.4 and now.std() < 0.2
    paths = fit.forecast(2, posterior=idata)
    assert paths["time"].values[0] == np.datetime64("2020-01-01")
    assert abs(paths.sel(series="late", step=1).median() - now.mean()) < 1
    assert bv.check_posterior(fit, idata)["ok"].mean() > 0.8
    bars = bv.plots.fan_chart(fit, paths, "late").containers[0].lines[0].get_ydata()
    np.testing.assert_allclose(np.array(bars, float), data["late"].iloc[-3:], atol=0.4)


@short_chains
def test_a_fit_with_gaps_is_saved_whole(late, tmp_path):
    _, fit, idata = late
    fit.save(tmp_path / "fit.nc")
    again = bv.load(tmp_path / "fit.nc")
    assert again.forecast(2, posterior=idata).identical(fit.forecast(2, posterior=idata))
    held = [one.sample_relations(20, 1).latent["levels"] for one in (fit, again)]
    np.testing.assert_allclose(*held)


@short_chains
def test_what_cannot_be_modelled_is_named(late):
    data = late[0]
    with pytest.raises(bv.InputError, match="'few' has fewer than 20"):
        bv.fit(data.assign(few=data["late"].iloc[:5]), gaps="model")
    with pytest.raises(bv.InputError, match="every series is observed"):
        bv.fit(
            data.assign(early=data["early"].iloc[:100], late=data["late"].iloc[95:]), gaps="model"
        )
    with pytest.warns(bv.DataWarning, match="start long after the others: 'late'"):
        bv.fit(data.assign(late=data["late"].iloc[96:]), gaps="model", seasons=12)
    with pytest.raises(bv.InputError, match="gaps must be"):
        bv.fit(data, gaps="fill")
    with pytest.warns(bv.DataWarning, match="gaps='model'"):
        bv.clean(data.assign(short=data["late"].iloc[200:] ** 2))


@short_chains
@pytest.mark.filterwarnings("ignore:Series that have no values in some seasons")
@pytest.mark.parametrize("unseen", [np.arange(240) % 3 > 0, np.arange(240) % 7 == 1])
def test_seasons_are_those_of_all_rows_and_not_of_the_complete_ones(unseen):
    rng, swing = np.random.default_rng(1), 5 * np.sin(np.arange(252) * np.pi / 6)
    levels = rng.normal(size=(240, 1)).cumsum(axis=0) + rng.normal(0, 0.5, (240, 2))
    data = pd.DataFrame(levels, pd.date_range("2000", periods=240, freq="MS"), ["a", "b"])
    fit = bv.fit(data.assign(a=data["a"] + swing[:240], b=data["b"].mask(unseen)), gaps="model")
    assert fit.settings.seasons == 12 and fit.rank == 1
    median = fit.forecast(12, posterior=fit.sample_relations(**FEW)).sel(series="a").median(DRAWS)
    assert np.std(median.values - swing[240:]) < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_the_pymc_model_draws_the_same_cells():
    import pymc as pm

    data = bv.simulate("lagged", n_series=2, rank=1, n_obs=80, speed=0.5).data
    hidden = np.zeros(data.shape, bool)
    hidden[[0, 30, 31, 79, 80], [0, 1, 1, 0, 0]] = True
    fit = bv.fit(data.mask(hidden), rank=1, k_ar_diff=1, gaps="model")
    ours = fit.sample_relations(errors="normal")
    with bv.build_relations_model(fit, errors="normal"):
        theirs = pm.sample(
            700,
            tune=400,
            chains=1,
            init="adapt_diag",
            random_seed=0,
            nuts_sampler="pymc",
            progressbar=False,
        )
    cells = [
        x["levels"].to_numpy()[..., hidden].reshape(-1, 5) for x in (ours.latent, theirs.posterior)
    ]
    assert (abs(cells[0].mean(axis=0) - cells[1].mean(axis=0)) < 0.2 * cells[0].std(axis=0)).all()
    np.testing.assert_allclose(cells[1].std(axis=0), cells[0].std(axis=0), rtol=0.15)
    ahead = [fit.forecast(1, posterior=x).std(["chain", "draw"]) for x in (ours, theirs)]
    np.testing.assert_allclose(*ahead, rtol=0.15)
