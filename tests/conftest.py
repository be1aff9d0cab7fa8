import os
import sys
from pathlib import Path

import pytest

import pm_bvecm as bv


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("PM_BVECM_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("the real data is not shipped; set PM_BVECM_TEST_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def stocks(real_data):
    return bv.read_panel(real_data / "sp500_2022_2023.csv")


@pytest.fixture(scope="session")
def pairs():
    return bv.simulate("pairs", n_series=6, rank=2, n_obs=250, random_seed=5)


@pytest.fixture(scope="session")
def fit(pairs):
    return bv.fit(pairs.data)


@pytest.fixture(scope="session")
def idata(fit):
    return fit.sample()


@pytest.fixture(scope="session")
def relations(fit):
    return fit.sample_relations(draws=500, chains=2)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
