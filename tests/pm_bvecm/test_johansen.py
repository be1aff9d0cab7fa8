"""The textbook procedure in one call."""

import json

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.vecm import VECM, select_order

import map_em
import pm_bvecm as bv
from pm_bvecm.cli.main import run
from pm_bvecm.study.scenarios import run_vecm
from tests.helpers import TEXTBOOKS, walks


def small(seed, rank=2):
    return bv.simulate("small", n_series=4, rank=rank, n_obs=200, random_seed=seed).data


@pytest.mark.parametrize("seed", range(4))
def test_lags_statistics_and_estimates_equal_statsmodels(seed):
    data = small(seed).to_numpy()
    fit = bv.fit(data, method="johansen", level=0.05)
    assert fit.k_ar_diff == select_order(data, 5, "co").aic
    models = [
        VECM(data, coint_rank=rank, k_ar_diff=fit.k_ar_diff, deterministic="co").fit()
        for rank in range(5)
    ]
    trace, theirs = fit.idata.trace_test["statistic"].to_numpy(), models[fit.rank]
    np.testing.assert_allclose(trace, [2 * (models[4].llf - x.llf) for x in models[: len(trace)]])
    for name in ("alpha", "beta", "stderr_alpha"):
        np.testing.assert_allclose(getattr(fit, name), getattr(theirs, name), 1e-6, 1e-9)
    assert map_em.estimate(data, method="johansen", level=0.05).vecm.beta.shape[1] == fit.rank


@pytest.mark.parametrize(("seed", "level"), [(0, 0.01), (1, 0.05), (2, 0.1), (3, 0.6)])
def test_the_rank_is_the_first_that_the_rank_table_keeps(seed, level):
    fit = bv.fit(small(seed), method="johansen", level=level, random_seed=seed)
    table = fit.rank_table(random_seed=seed)["trace_p"].to_numpy()
    tested = fit.record.estimate.trace.p_values
    np.testing.assert_array_equal(tested, table[: len(tested)])
    for at, rank in [(level, fit.rank), *fit.rank_by_level.items()]:
        assert rank == np.argmax(np.r_[table, 1] > at)
    assert len(fit.rank_by_level) == 3 and fit.relations["p_value"].isna().all()


def test_the_summary_and_the_command_give_p_values_to_ranks(tmp_path, capsys):
    small(0).to_csv(path := tmp_path / "small.csv")
    fit = bv.fit(small(0), method="johansen")
    text = str(fit.summary())
    assert text.count("p-value ") == 1 and "rank 0" in text and "belong to ranks" in text
    page = tmp_path / "page.html"
    assert not run(["rank", str(path), "--method", "johansen", "--json", "--report", str(page)])
    found = json.loads(capsys.readouterr().out)
    assert found["trace_p_values"] == fit.record.estimate.trace.p_values.tolist()
    assert "Trace test" in page.read_text()


@pytest.mark.slow
def test_the_em_runs_only_for_what_needs_its_mode(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("map_em.methods.highest_mode", None)
        bv.fit(small(0), method="johansen").save(tmp_path / "fit.nc")
        fit = bv.load(tmp_path / "fit.nc")
        assert "Method johansen at level 0.01" in fit.summary()
        assert fit.portfolios().shape[1] == fit.rank == 2
        assert fit.forecast(2).notnull().all()
    dense = bv.fit(small(0), rank=2, k_ar_diff=fit.k_ar_diff, sparse=False)
    np.testing.assert_allclose(fit.idata.map_estimate["R"], dense.idata.map_estimate["R"])


def notes_on_lags(fit):
    return [text for text in fit.notes if text.startswith("The rank depends on the lags")]


def test_a_note_gives_the_rank_that_more_lags_would(tmp_path):
    """Two unrelated walks whose changes bounce back seem to revert, until that lag is modelled."""
    none, shocks = np.zeros((2, 0)), np.random.default_rng(1).normal(size=(200, 2))
    data = run_vecm(shocks, none, none, np.full(2, -0.85))
    short, right = (bv.fit(data, method="johansen", k_ar_diff=lags) for lags in (0, 1))
    assert short.rank > right.rank == 0 and not notes_on_lags(right)
    short.save(tmp_path / "fit.nc")
    (said,) = notes_on_lags(bv.load(tmp_path / "fit.nc"))
    assert f"gives {short.rank} with k_ar_diff=0, but 0 with k_ar_diff=1." in said
    assert not notes_on_lags(bv.fit(data, method="johansen", k_ar_diff=0, rank=1))


@pytest.mark.parametrize("seed", range(6))
def test_that_note_agrees_with_fits_that_have_those_lags(seed):
    fits = [bv.fit(small(seed), method="johansen", k_ar_diff=k, level=0.05) for k in (1, 2, 3)]
    others = [f"{x.rank} with k_ar_diff={x.k_ar_diff}" for x in fits if x.rank != fits[0].rank]
    said = [text.split(", but ")[1].split(".")[0] for text in notes_on_lags(fits[0])]
    assert said == others[:1]


def test_more_lags_are_not_tried_without_the_rows_for_them(monkeypatch):
    monkeypatch.setattr("map_em.methods.clearly_has_rank", None)
    data = np.random.default_rng(0).normal(size=(28, 4)).cumsum(axis=0)
    assert not notes_on_lags(bv.fit(data, method="johansen", k_ar_diff=1))


def test_a_fixed_rank_is_not_tested():
    fit = bv.fit(small(0), method="johansen", rank=1)
    assert fit.rank == 1 and fit.rank_by_level.empty and "Trace" not in fit.summary()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fdr": 0.1}, "groups and fdr"),
        ({"groups": {"all": ["y1", "y2", "y3", "y4"]}}, "groups and fdr"),
        ({"level": 0.0001}, "at least 0.001"),
        ({"max_basket": 3}, "no effect"),
        ({"k_ar_diff": 40}, "Johansen's method needs more than|too few"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(bv.InputError, match=message):
        bv.fit(small(0), method="johansen", **settings)


def test_a_wide_panel_is_sent_to_the_default_method():
    with pytest.raises(bv.InputError, match="or the default method"):
        bv.fit(walks(np.random.default_rng(0), 100, 120), method="johansen")


@pytest.mark.parametrize(
    ("name", "beta", "alpha"),
    [
        ("denmark", [1, -1.033, 5.207, -4.216], [-0.213, 0.115, 0.023, 0.029]),
        ("lutkepohl_e6", [1, -0.252], [-0.625, 0.408]),
        ("canada", [1, 0.545, -0.013, 1.727], [-0.085, -0.012, -0.016, -0.009]),
    ],
)
def test_published_estimates(real_data, name, beta, alpha):
    series, settings = TEXTBOOKS[name]
    data = pd.read_csv(real_data / "textbook" / f"{name}.csv")[series.split()]
    fit = bv.fit(data, method="johansen", rank=1, **settings)
    np.testing.assert_allclose([fit.beta["r1"], fit.alpha["r1"]], [beta, alpha], atol=6e-4)
