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


def test_a_relation_that_is_likely_leads_the_summary_and_is_shown_like_any_other(real_data):
    data = bv.read_panel(real_data / "economies/canada.csv")
    text, forced = str(bv.fit(data).summary()), bv.fit(data, rank=1)
    assert text.startswith("One relation is likely, but not confirmed at level 0.01.")
    assert f"{forced.relations['half_life'].item():.1f}" in text
    assert forced.relations["equation"].item() in text and "loadings" in text
    assert "No relation" not in text and "candidate" not in text


@pytest.mark.slow
def test_the_verdict_agrees_with_the_rank_and_the_probabilities():
    shown = 0
    for seed in range(8):
        fit = bv.fit(small(seed))
        text = str(fit.summary())
        likely = "likely, but not confirmed" in text.splitlines()[0]
        assert likely == ("Likely, but not confirmed, as fitted with rank=" in text)
        assert not likely or fit.rank_posterior()[fit.rank + 1 :].sum() > 0.5
        shown += likely
    assert 0 < shown < 8


def test_the_summary_leaves_out_candidates_that_noise_would_give():
    fit = bv.fit(bv.simulate(n_series=15, rank=0, n_obs=300, random_seed=1).data)
    listed = [equation in fit.summary(full=True) for equation in fit.candidates["equation"]]
    assert listed == (fit.candidates["p_value"] <= 0.25).tolist() and not all(listed)


def test_long_names_keep_the_tables_within_a_line_and_lose_nothing():
    data = bv.simulate("baskets", n_series=8, rank=2, n_obs=300).data
    data = data.add_prefix("Gross value added, chained volumes, seasonally adjusted, of region ")
    fit = bv.fit(data)
    text = str(fit.summary())
    tables = [block for block in text.split("\n\n") if block.startswith(" ")]
    assert len(tables) == 2 and max(len(x) for table in tables for x in table.splitlines()) <= 100
    start = tables[0].index("stationary combination")
    column = " ".join(line[start:].strip() for line in tables[0].splitlines()[1:] if line[start:])
    assert column == " ".join(fit.relations["equation"])


def test_a_tiny_spread_that_wanders_is_no_identity():
    for kind, persistence in {"identity": 0, "3 series": 0.85}.items():
        rng = np.random.default_rng(4)
        a, b = rng.normal(size=(2, 200)).cumsum(axis=1)
        total = a + b + 0.01 * autoregression(rng, 200, persistence)
        fit = bv.fit(pd.DataFrame({"a": a, "b": b, "total": total}), rank=1)
        assert fit.relations["kind"].item() == kind
        assert ("Identities" in fit.summary()) == (fit.relations["p_value"].item() < 1e-4)


def test_a_saved_fit_keeps_the_rank_that_later_steps_carried(tmp_path):
    fit = bv.fit(bv.simulate("small", n_series=4, rank=3, n_obs=120, random_seed=21).data)
    assert (fit.relations["p_value"] > 0.01).tolist() == [True, False, False]
    assert "count because clearer relations follow them: r1." in fit.summary()
    fit.save(tmp_path / "fit.nc")
    assert bv.load(tmp_path / "fit.nc").rank_by_level[0.01] == 3
