from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from pm_bvecm.inference.trends import shares


def market(seed, speeds=(0.0, 0.3, 0.5), rows=3000):
    """Venues whose prices close their gaps to the first, or it to the second, at those speeds."""
    rng, prices = np.random.default_rng(seed), np.zeros((rows, len(speeds)))
    for row in range(1, rows):
        targets = np.r_[prices[row - 1, 1], np.full(len(speeds) - 1, prices[row - 1, 0])]
        prices[row] = prices[row - 1] + speeds * (targets - prices[row - 1])
        prices[row] += rng.normal(size=len(speeds))
    return pd.DataFrame(1000 + prices, columns=list("xyz"[: len(speeds)]))


def test_the_leading_venue_is_found():
    table = bv.fit(market(0)).price_discovery()
    np.testing.assert_allclose(table[["estimate", "median"]].T, [[1, 0, 0] * 3] * 2, atol=0.08)
    own = table.loc["component share"]
    assert ((own["low"] < [1.02, 0.02, 0.02]) & (own["high"] > [0.98, -0.02, -0.02])).all()


def test_shares_of_two_venues_that_both_adjust():
    # alpha is (-0.1, 0.3), so the trend weighs the shocks 3 to 1, and their variances 9 to 1.
    table = bv.fit(market(1, (0.1, 0.3)), beta={"x": 1, "y": -1}).price_discovery(prob=0.99)
    truth = np.array([0.75, 0.25, 0.9, 0.1, 0.9, 0.1])
    assert ((table["low"] < truth) & (truth < table["high"])).all()
    assert (table["high"] - table["low"]).max() < 0.25


def test_bounds_are_those_of_all_cholesky_orders():
    rng = np.random.default_rng(0)
    alpha, root = rng.normal(size=(5, 4)), rng.normal(size=(5, 5))
    beta, cov = np.vstack([np.ones(4), -np.eye(4)]), root @ root.T
    weights, found = np.linalg.svd(alpha)[0][:, -1], []
    for order in map(np.array, permutations(range(5))):
        parts = (weights[order] @ np.linalg.cholesky(cov[np.ix_(order, order)])) ** 2
        found.append((parts / parts.sum())[order.argsort()])
    expected = [weights / weights.sum(), np.min(found, axis=0), np.max(found, axis=0)]
    np.testing.assert_allclose(shares(alpha[None], beta[None], cov[None])[0], expected, atol=1e-12)


def test_the_permanent_part_is_where_the_series_are_heading():
    data = market(2, rows=1000)
    fit = bv.fit(data, deterministic="ci", k_ar_diff=0)
    parts = fit.common_trends()
    permanent, transitory = parts["permanent"], parts["transitory"]
    np.testing.assert_allclose(permanent["estimate"] + transitory["estimate"], data)
    np.testing.assert_allclose((permanent["estimate"] @ fit.beta).std(), 0, atol=1e-9)
    np.testing.assert_allclose(permanent["median"], data[["x"] * 3], atol=1.0)
    step = np.eye(3) + fit.pi.to_numpy()
    limit = (data - data.mean()) @ np.linalg.matrix_power(step, 200).T + data.mean().to_numpy()
    np.testing.assert_allclose(permanent["estimate"], limit, atol=1e-6)
    assert (permanent["low"] < permanent["high"]).all(axis=None)


def test_price_discovery_needs_one_trend(fit):
    with pytest.raises(bv.InputError, match="rank 5, not 2"):
        fit.price_discovery()
    none = bv.fit(fit.data, rank=0).common_trends()
    np.testing.assert_array_equal(none["permanent"]["high"], fit.data)
