"""Levels, false discovery rates, and what the summary says of them."""

import numpy as np
import pandas as pd
import pytest

import pm_bvecm as bv
from tests.helpers import autoregression, members


def small(seed):
    return bv.simulate("small", n_series=5, rank=2, n_obs=150, random_seed=seed).data


@pytest.mark.slow
def test_the_rank_at_other_levels_is_that_of_a_refit():
    borderline = 0
    for seed in range(8):
        fit = bv.fit(small(seed))
        refits = {level: bv.fit(small(seed), level=level).rank for level in (0.01, 0.05, 0.1)}
        assert fit.rank_by_level.to_dict() == refits
        assert ("borderline" in fit.summary()) == (len(set(refits.values())) > 1)
        borderline += "borderline" in fit.summary()
    assert 0 < borderline < 8


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"level": 0.2}, {"fdr": 0.1}, {"fdr": 0.3}])
def test_the_plotted_threshold_parts_the_accepted_from_the_rest(settings):
    for seed in range(8):
        fit = bv.fit(small(seed), **settings)
        search = fit.idata.search.isel(search_step=slice(fit.rank + 1))
        above = (search["step_score"] >= search["step_critical"]).values.tolist()
        assert above == [True] * fit.rank + [False]


@pytest.mark.slow
def test_a_false_discovery_rate_finds_more_and_few_are_false():
    strict = found = false = 0
    for seed in range(6):
        truth = bv.simulate("market", n_series=40, rank=10, n_obs=400, speed=0.1, random_seed=seed)
        fit = bv.fit(truth.data, fdr=0.1)
        assert (fit.relations["q_value"] <= 0.1).all()
        strict, found = strict + bv.fit(truth.data).rank, found + fit.rank
        false += len(members(fit.beta) - members(truth.beta))
    assert found > 1.2 * strict and false < 0.2 * found


def test_near_misses_include_the_dense_candidate_in_the_datas_units():
    data = bv.simulate(n_series=10, rank=0, n_obs=300).data
    fit = bv.fit(data)
    assert fit.candidates["n_series"].max() == 10
    weights, scaled = (one.idata.search["candidate_weights"] for one in (fit, bv.fit(data * 1e3)))
    np.testing.assert_allclose(abs(weights), abs(scaled) * 1e3, rtol=1e-4)


def test_dozens_of_relations_give_a_short_overview():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame(rng.normal(size=(400, 20)).cumsum(axis=0)).add_prefix("a")
    for name in list(panel):
        panel[name.replace("a", "b")] = panel[name] + autoregression(rng, 400, 0.5)
    fit = bv.fit(panel.assign(calm=autoregression(rng, 400, 0.5)))
    brief, full = str(fit.summary()), str(fit.summary(full=True))
    assert "Relations among series (20)" in brief and "and 12 more" in brief
    assert "Each stationary on its own (1)" in brief and len(brief.splitlines()) < 25
    assert all(equation in full for equation in fit.relations["equation"])


def test_a_series_that_only_follows_a_line_is_pointed_out():
    rng = np.random.default_rng(1)
    line = np.arange(400) + autoregression(rng, 400, 0.5, 20)
    panel = pd.DataFrame({"line": line, "walk": rng.normal(1, 0.3, 400).cumsum()})
    for sparse in (True, False):
        assert (
            "A straight line explains 'line'"
            in bv.fit(panel[["walk", "line"]], sparse=sparse).summary()
        )
    assert bv.fit(panel, deterministic="coli").relations["kind"].item() == "stationary on its own"


def test_a_relation_that_only_a_fixed_rank_brings_is_pointed_out():
    data = bv.simulate("pairs", n_series=6, rank=1, n_obs=300, random_seed=2).data
    assert "do not show that these revert: r2." in bv.fit(data, rank=2).summary()
    assert "do not show" not in bv.fit(data, rank=1).summary()
