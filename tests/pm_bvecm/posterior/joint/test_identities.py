"""Identities that are exact but for a few rounded rows, as a published spread is."""

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from tests.economies import monthly_sets
from tests.helpers import short_chains

pytestmark = short_chains


def test_every_draw_has_the_identity_of_a_published_spread(real_data):
    names = "AAA,S&P PE ratio,PPICMM,AAAFFM,WPSFD49207,DDURRG3M086SBEA,FEDFUNDS,IPMANSICS"
    with pytest.warns(bv.DataWarning, match="Series that appear I"):  # the price of durables
        fit = bv.fit(monthly_sets(real_data)[names.split(",")][:661])
    drawn = fit.sample_joint(draws=100, chains=2, tune=150).posterior
    assert drawn.attrs["errors"] == "separate"
    assert drawn["rank"].min() >= 1


def test_its_volatility_has_a_floor():
    rng = np.random.default_rng(0)
    sizes = np.exp(0.05 * rng.standard_normal((500, 6)).cumsum(axis=0))
    data = pd.DataFrame((0.3 * sizes * rng.standard_normal(sizes.shape)).cumsum(axis=0))
    data["spread"] = data[0] - data[1]
    data.iloc[40:130:9, -1] += 0.01
    fit = bv.fit(data.rename(columns=str))
    drawn = fit.sample_relations(draws=60, chains=2, tune=150, errors="separate")
    assert drawn["cells"]["own_volatility"].min() > 1e-3
    paths = fit.forecast(5, posterior=drawn).to_numpy()
    assert np.quantile(abs(paths[..., 0] - paths[..., 1] - paths[..., -1]), 0.9) < 0.02


def test_the_default_seed_shares_no_numbers_with_the_fixed_noise(real_data):
    fit = bv.fit(monthly_sets(real_data).loc["1960":"1994", ["AAA", "FEDFUNDS", "AAAFFM"]])
    assert fit.sample_joint(draws=200, chains=2).posterior["rank"].mean() > 1.9


def test_the_noise_of_a_rate_that_stands_still_hides_no_rounded_identity():
    rng = np.random.default_rng(0)
    sizes = np.exp(0.1 * rng.standard_normal((220, 2)).cumsum(axis=0))
    moves = 0.2 * sizes / sizes.mean(axis=0) * rng.standard_normal(sizes.shape)
    data = pd.DataFrame(moves.cumsum(axis=0), columns=["policy", "long"])
    data["policy"] = (4 * data["policy"]).round() / 4
    data["spread"] = (data["long"] - data["policy"]).round(1)
    fit = bv.fit(data)
    drawn = fit.sample_joint(draws=200, chains=2, errors="separate")
    assert drawn.posterior["rank"].min() >= 1
    paths = fit.forecast(60, posterior=drawn).sel(step=60).to_numpy()
    assert np.quantile(abs(paths @ [1, -1, 1]), 0.9) < 0.08  # rounding leaves at most 0.05
