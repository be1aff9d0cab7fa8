"""A relation has one half-life, whichever route gave it, and that is the right one."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acf
from statsmodels.tsa.stattools import acf

import pm_bvecm as bv
from pm_bvecm.portfolio.candidates import _pair

SPREAD = {"a": 1, "b": -1}


def pair(polynomial, n_rows, mean=0.0):
    """Return a walk b, and an a such that a - b is an autoregression with this lag polynomial."""
    shocks = np.random.default_rng(0).normal(size=(2, n_rows))
    walk = shocks[0].cumsum()
    return pd.DataFrame({"a": walk + mean + lfilter([1], polynomial, shocks[1]), "b": walk})


def first_halving(path):
    """Return when a path that starts at 1 reaches a half, interpolating its logarithm."""
    after = np.argmax(path <= 0.5)
    return np.interp(np.log(0.5), np.log(path[[after, after - 1]]), [after, after - 1])


def half_life(fit):
    return fit.relations["half_life"].item()


def by_every_route(data, relation, **settings):
    """Return the half-lives of a given relation: sparse, dense, and as a restriction."""
    found = []
    for lags in (0, 2):
        textbook = bv.fit(data, method="johansen", rank=1, k_ar_diff=lags, **settings)
        found.append(textbook.test_restrictions(known=[relation], draws=19).fit)
        for sparse in (True, False):
            found.append(bv.fit(data, beta=relation, k_ar_diff=lags, sparse=sparse, **settings))
    return list(map(half_life, found))


def test_every_method_finds_when_the_autocorrelation_halves():
    """The expected path of a typical deviation is the spread's autocorrelation function."""
    polynomial = [1, -1.4, 0.5]  # its first autocorrelation alone would give 10 rows
    data = pair(polynomial, 4000)
    methods = ("calibrated", "johansen")
    found = [half_life(bv.fit(data, method=x, rank=1, k_ar_diff=0)) for x in methods]
    found += [bv.find_pairs(data)["half_life"].item(), _pair(data, "a", "b").half_life]
    found += by_every_route(data, SPREAD)
    np.testing.assert_allclose(found, first_halving(acf(data["a"] - data["b"])), rtol=0.03)
    np.testing.assert_allclose(found, first_halving(arma_acf(polynomial, [1], 50)), rtol=0.12)


@pytest.mark.parametrize(
    "settings",
    [{}, {"method": "johansen"}, {"method": "algorithm1"}, {"method": "algorithm2", "n_runs": 3}],
)
def test_a_found_relation_has_the_half_life_that_it_has_when_given(settings):
    data = bv.simulate("paper", n_series=10, rank=2, n_obs=200).data
    fit = bv.fit(data, **settings)
    assert fit.rank
    for name, found in fit.relations["half_life"].items():
        assert half_life(bv.fit(data, beta=fit.beta[[name]])) == pytest.approx(found)


@pytest.mark.parametrize(
    ("code", "fixed"), [("co", {}), ("ci", {}), ("ci", {"constant": -3}), ("coli", {"trend": 0})]
)
def test_neither_the_route_nor_the_lags_matter(code, fixed):
    data = pair([1, -1.1, 0.3], 150, mean=3.0)
    found = by_every_route(data, SPREAD | fixed, deterministic=code)
    np.testing.assert_allclose(found, found[0])


@pytest.mark.parametrize("lasting", [0.0, 0.2, 0.35])
def test_a_mean_that_is_imposed_wrongly_slows_the_spread_down(lasting):
    """About the wrong mean, the autocorrelation falls only to the share that lasts."""
    offset = np.sqrt(lasting / (1 - lasting) / (1 - 0.8**2))
    data = pair([1, -0.8], 20_000, mean=offset)
    fit = bv.fit(data, beta=SPREAD | {"constant": 0}, deterministic="ci", k_ar_diff=0)
    path = lasting + (1 - lasting) * 0.8 ** np.arange(50)
    assert half_life(fit) == pytest.approx(first_halving(path), rel=0.12)


def test_an_identity_closes_at_once_unless_its_constant_is_wrong():
    data = pair([1], 200)
    data["a"] = (data["b"] + 3).round(3)
    right, wrong = (
        bv.fit(data, beta=SPREAD | {"constant": constant}, deterministic="ci")
        for constant in (-3, 0)
    )
    assert half_life(right) < 1 and half_life(wrong) == np.inf


@pytest.mark.filterwarnings("ignore::pm_bvecm.DataWarning")  # the prices are nearly I(2)
def test_australia(real_data):
    data = bv.read_panel(real_data / "textbook/australia.csv")
    relations = [[{"lpau": 1, "lpus": -1, "le": -1}, "iau2"], {"iau2": 1, "ius2": -1}]
    settings = {"k_ar_diff": 1, "seasons": 4}
    textbook = bv.fit(data, method="johansen", rank=2, **settings)
    restricted = textbook.test_restrictions(relations=relations, draws=19).fit
    given = bv.fit(data, beta=relations, **settings)
    np.testing.assert_allclose(
        restricted.relations["half_life"], given.relations["half_life"], 1e-4
    )
