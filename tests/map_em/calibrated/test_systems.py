"""The system test, and the p-values of relations in small systems."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.vector_ar.vecm import coint_johansen

import pm_bvecm as bv
from map_em.calibrated import shrinkage, shrunk_vecm, systems
from map_em.notes import collecting
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from pm_bvecm.study.scenarios import run_vecm
from tests.economies import fred_md, unrelated_economy
from tests.helpers import angle, autoregression, growing, members

pytestmark = pytest.mark.filterwarnings("ignore:Series that")
SIX = ["GOOG", "GOOGL", "FOX", "FOXA", "NWS", "NWSA"]


def best_of(panel, series, held):
    system = System(panel, Terms(), Lags.uniform(0, panel.shape[1]))
    return next(systems.SystemTest(system, np.array(series), held).shrinking())


@pytest.mark.parametrize("seed", range(3))
def test_with_equal_rows_and_one_lag_it_gives_johansens_statistics_and_relations(seed, monkeypatch):
    monkeypatch.setattr(shrunk_vecm, "_row_weights", lambda shocks: np.ones((len(shocks), 1)))
    monkeypatch.setattr(shrunk_vecm, "lag_order", lambda n_rows, size: 1)
    monkeypatch.setattr(shrinkage, "FREE_PRECISION", 1e-9)
    panel = bv.simulate("small", n_series=4, rank=2, n_obs=2000, random_seed=seed).data.to_numpy()
    expected = coint_johansen(panel, 0, 1)
    _, score, weights, _ = best_of(panel, range(4), panel[:, :0])
    assert 0.99 * expected.lr2[0] < 2 * score < expected.lr2[0] + 1e-3  # a trend takes a little
    assert angle(weights[:, None], expected.evec[:, :1]) < 1e-3
    _, score, second, _ = best_of(panel, range(3), panel @ weights[:, None])
    assert 0.99 * expected.lr2[1] < 2 * score < expected.lr2[1] + 1e-3
    assert angle(np.c_[weights, np.r_[second, 0]], expected.evec[:, :2]) < 1e-3


def test_the_bootstrap_gives_the_data_back_when_no_sign_is_turned():
    data = bv.simulate("small", n_series=4, rank=1, n_obs=200, random_seed=3)
    panel = data.data.to_numpy()
    system = System(panel, Terms(), Lags.uniform(0, 4))
    model = shrunk_vecm.ShrunkVecm(system, np.arange(1, 4), panel @ data.beta.to_numpy())
    np.testing.assert_allclose(model.redrawn(np.ones(len(panel) - 1)), model.white, atol=1e-8)


@pytest.mark.slow
def test_unrelated_economies_seldom_have_a_relation(real_data):
    monthly, ranks = fred_md(real_data), []
    for seed in range(20_000, 20_060):
        panel = unrelated_economy(monthly, np.random.default_rng(seed))
        with collecting(hold=True):
            ranks.append(bv.fit(panel).rank_by_level)
    found = (pd.DataFrame(ranks) > 0).sum()
    assert found[0.01] <= 3 and found[0.05] <= 8


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"k_ar_diff": 1}])
def test_the_level_holds_where_a_second_lag_is_easily_missed(settings):
    found = 0
    for seed in range(30):
        rng = np.random.default_rng([38, seed])
        changes = rng.normal(size=(100, 8))
        for row in range(2, len(changes)):
            changes[row] += 0.2 * changes[row - 1] + 0.3 * np.roll(changes[row - 2], 1)
        found += bv.fit(changes.cumsum(axis=0), level=0.05, **settings).rank > 0
    assert found <= 4


@pytest.mark.slow
@pytest.mark.parametrize("rows_a_series", [3.6, 4.5, 5, 5.5, 6.6, 7.5])
def test_the_level_holds_where_the_lags_would_use_up_the_rows(rows_a_series):
    found = 0
    for size in (10, 12, 16, 20, 25, 30, 40, 60):
        steps = np.random.default_rng([40, size]).normal(size=(int(rows_a_series * size) + 1, size))
        found += bv.fit(steps.cumsum(axis=0)).rank > 0
    assert found <= 1


@pytest.mark.slow
def test_the_level_holds_among_linked_walks_with_three_rows_a_series():
    found = 0
    for seed in range(30):
        rng = np.random.default_rng([41, seed])
        changes, links = rng.normal(size=(60, 18)), 0.8 * np.linalg.qr(rng.normal(size=(18, 18)))[0]
        for row in range(1, len(changes)):
            changes[row] += links @ changes[row - 1]
        found += bv.fit(changes.cumsum(axis=0), level=0.05).rank > 0
    assert found <= 4


@pytest.mark.slow
def test_a_fast_pair_among_persistent_series_is_found():
    found = 0
    for seed in range(20):
        rng = np.random.default_rng([42, seed])
        walks = np.column_stack([autoregression(rng, 120, 0.8).cumsum() for _ in range(3)])
        copy = walks[:, 0] + autoregression(rng, 120, 0.4)
        found += bv.fit(np.c_[walks, copy]).rank > 0
    assert found >= 15


@pytest.mark.slow
def test_a_few_walks_seen_through_noise_are_seldom_a_system_with_a_relation():
    found = 0
    for seed in range(30):
        steps, noise = np.random.default_rng([39, seed]).normal(size=(2, 300, 6))
        found += bv.fit(steps.cumsum(axis=0) + 2.5 * noise, level=0.05).rank > 0
    assert found <= 4


@pytest.mark.slow
def test_a_gap_that_shows_mostly_in_what_it_predicts_is_found():
    alpha, beta = np.c_[[0.2, 0.32, -0.3]], np.c_[[1.0, -1, 0]]
    found = []
    for seed in range(20):
        shocks = np.random.default_rng([30, seed]).normal(size=(100, 3))
        fit = bv.fit(run_vecm(shocks, alpha, beta, np.zeros(3)))
        found.append(fit.rank == 1 and angle(fit.beta, beta) < 15)
    assert sum(found) >= 16


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["I(2)", "faster and faster", "cross lags"])
def test_series_that_predict_changes_without_a_relation_seldom_pass(kind):
    found = 0
    for seed in range(40):
        shocks, none = np.random.default_rng([31, seed]).normal(size=(120, 3)), np.zeros((3, 0))
        panel = {
            "I(2)": shocks.cumsum(axis=0).cumsum(axis=0),
            "faster and faster": np.exp((0.005 * shocks + [0.004, 0.007, 0.01]).cumsum(axis=0)),
            "cross lags": run_vecm(shocks, none, none, 0.4 * np.roll(np.eye(3), 1, axis=0)),
        }[kind]
        found += bv.fit(panel, random_seed=seed).rank > 0
    assert found <= 2


@pytest.mark.slow
def test_two_pairs_among_four_series_are_not_reported_as_their_mixture():
    clean = 0
    for seed in range(30):
        rng = np.random.default_rng([37, seed])
        walks = rng.normal(size=(400, 2)).cumsum(axis=0)
        gaps = np.column_stack([autoregression(rng, 400, 0.6, 2) for _ in range(2)])
        clean += members(bv.fit(np.c_[walks, walks + gaps]).beta) == {
            frozenset({"y1", "y3"}),
            frozenset({"y2", "y4"}),
        }
    assert clean >= 27


def test_the_ceiling_on_a_strength_goes_with_the_rows_times_the_slowest_speed():
    rng = np.random.default_rng(35)
    walk = rng.normal(size=20_000).cumsum()
    panel = np.c_[walk, walk + autoregression(rng, 20_000, 0.9)]
    ceiling = best_of(panel, range(2), panel[:, :0]).ceiling
    assert ceiling == pytest.approx(20_000 * 0.1 * systems.STRENGTH_OF_A_ROOT, rel=0.1)


def test_employment_and_its_shrinking_part_have_no_clear_relation(real_data):
    """Their spread predicts the business cycle, but hardly returns to its mean in 60 years."""
    data = bv.read_panel(real_data / "as_saved/fred_md_current.csv")[["PAYEMS", "USGOOD"]]
    assert bv.fit(data, log=True, rank=1).relations["p_value"].item() > 0.005


@pytest.mark.slow
def test_a_relation_has_no_p_value_below_that_of_its_own_series():
    """Fitted alone, its series pay for a smaller search, so they should not look much weaker."""
    for seed in range(12):
        rng = np.random.default_rng([32, seed])
        a, b = rng.normal(size=(2, 150)).cumsum(axis=1)
        panel = pd.DataFrame({"a": a, "b": b, "c": a + 0.25 * b + autoregression(rng, 150, 0.6)})
        fit = bv.fit(panel, level=0.2)
        own = bv.fit(panel[sorted(fit.beta.index[fit.beta["r1"] != 0])], rank=1)
        assert own.relations["p_value"].item() < max(10 * fit.relations["p_value"]["r1"], 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("n_obs", [90, 130])
def test_a_leader_of_many_makes_no_dense_relation_where_the_rows_hardly_allow_a_lag(n_obs):
    for seed in range(12):
        shocks = np.random.default_rng([36, seed]).normal(size=(n_obs, 30))
        shocks[1:, ::2] += 0.8 * shocks[:-1, 1:2]
        fit = bv.fit(shocks.cumsum(axis=0), random_seed=seed)
        assert all(len(one) <= 8 for one in members(fit.beta))


def test_a_wide_curve_in_few_rows_is_called_collinear():
    knots = np.random.default_rng(33).normal(size=(60, 24)).cumsum(axis=0)
    curve = knots @ np.exp(-((np.subtract.outer(range(24), range(24)) / 3) ** 2))
    with pytest.warns(bv.DataWarning, match="24 series are nearly collinear"):
        bv.fit(curve)


@pytest.mark.slow
def test_a_note_says_when_the_trace_test_counts_growth():
    fits = [bv.fit(growing(np.random.default_rng([34, seed]), 400, 3)) for seed in range(5)]
    with pytest.warns(bv.ModelWarning, match="is explosive"):  # the higher ranks' models are
        apart = [x for x in fits if not x.rank and x.rank_table(draws=499)["trace_p"][0] <= 0.002]
    assert len(apart) > 2 and all("as among growing or I(2)" in x.summary() for x in apart)


def test_no_note_on_the_trace_test_where_the_two_agree(fit):
    assert (fit.rank_table()["trace_p"] > 0.01).idxmax() == fit.rank
    assert "trace test" not in fit.summary()


@pytest.mark.parametrize("name", ["lutkepohl_e6", "verbeek_ppp"])
def test_published_systems_have_a_relation(real_data, name):
    assert bv.fit(bv.read_panel(real_data / "economies" / f"{name}.csv"), level=0.05).rank == 1


def test_share_classes_are_pairs_at_five_percent(stocks):
    fit = bv.fit(stocks[SIX].iloc[:375], log=True, level=0.05)
    assert members(fit.beta) == {frozenset(SIX[:2]), frozenset(SIX[4:])}
    assert "That rests on k_ar_diff=0" in fit.summary()
