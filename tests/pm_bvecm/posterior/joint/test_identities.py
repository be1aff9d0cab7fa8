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
