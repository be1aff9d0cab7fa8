import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.stattools import adfuller, coint
from statsmodels.tsa.vector_ar.vecm import VECM

import pm_bvecm as bv
from map_em.vecm import engle_granger
from pm_bvecm.cli.main import run
from pm_bvecm.study.accuracy import scenario_study
from pm_bvecm.study.paper import paper_study, screened_sample
from pm_bvecm.study.real_dynamics import rerun_panel
from pm_bvecm.study.rivals import real_shocks_study, small_study, trace_rank
from pm_bvecm.study.scenarios import SCENARIOS
from pm_bvecm.support.jobs import cluster
from tests.helpers import walks


@pytest.mark.parametrize("scenario", sorted(set(SCENARIOS) - {"real_shocks"}))
def test_the_stated_truth_generates_the_data(scenario):
    truth = bv.simulate(scenario, n_series=8, rank=2, n_obs=20_000)
    levels, changes = truth.data.to_numpy(), truth.data.diff().to_numpy()
    spreads = levels[1:-1] @ truth.beta.to_numpy()
    regressors = np.c_[spreads, changes[1:-1], np.ones(len(spreads))]
    error = np.linalg.lstsq(regressors, changes[2:])[0][:2].T - truth.alpha.to_numpy()
    assert np.abs(error * spreads.std(axis=0) / changes[1:].std(axis=0)[:, None]).max() < 0.04


@pytest.fixture(scope="module")
def prices():
    return pd.DataFrame(np.exp(0.01 * walks(np.random.default_rng(0), 1100, 30))).add_prefix("s")


def test_real_shocks_keeps_the_size_of_each_return_and_plants_the_stated_pairs(prices):
    truth = bv.simulate("real_shocks", prices=prices, n_series=20, rank=5, n_obs=1100)
    speeds = -np.diag(truth.beta.T @ truth.alpha)
    np.testing.assert_allclose(np.log(0.5) / np.log(1 - speeds), [3, 5, 10, 20, 40])
    shocks = truth.data.diff() - truth.data.shift() @ truth.beta @ truth.alpha.T
    returns = np.log(prices[truth.data.columns]).diff()
    np.testing.assert_allclose(shocks.abs(), returns.abs(), atol=1e-12)
    with pytest.raises(bv.InputError, match="needs prices"):
        bv.simulate("real_shocks")


def test_all_pairs_at_once_equal_statsmodels(pairs):
    levels = pairs.data.to_numpy()
    found, statistics = engle_granger.all_pairs(levels)
    expected = np.array([coint(*levels[:, one].T, maxlag=1, autolag=None)[:2] for one in found])
    np.testing.assert_allclose(statistics, expected[:, 0])
    small = expected[:, 1] < 0.3
    np.testing.assert_allclose(engle_granger.p_values(statistics)[small], expected[small, 1])


@pytest.mark.slow
def test_studies_beside_statsmodels(prices):
    small = small_study(10, max_series=3)
    assert (small.loc[(3, 0, 100), ["exact", "trace exact"]] >= 70).all()
    assert (small["exact"] + small["too many"] <= 100).all() and len(small) == 3
    real = real_shocks_study(prices, 2)
    assert (real["half-life 3"] == 100).all() and real.loc["fit, level 1%", "false"] == 0


@pytest.mark.parametrize("rank", [0, 1])
def test_a_rerun_has_the_fitted_dynamics_and_the_residuals_with_random_signs(rank):
    panel = bv.simulate("small", n_series=3, rank=1, n_obs=150).data
    theirs = VECM(panel.to_numpy(), k_ar_diff=1, coint_rank=rank, deterministic="co").fit()
    again = rerun_panel(panel, rank, 1, seed=3)
    assert again.index.equals(panel.index) and again[:2].equals(panel[:2])
    changes = np.diff(levels := again.to_numpy(), axis=0)
    expected = levels[1:-1] @ theirs.beta @ theirs.alpha.T + changes[:-1] @ theirs.gamma.T
    signs = (changes[1:] - expected - theirs.det_coef.T) / theirs.resid
    np.testing.assert_allclose(signs, np.sign(signs[:, :1]) * np.ones(3), 1e-5)
    assert abs(signs.mean()) < 0.3 and not again.equals(rerun_panel(panel, rank, 1, seed=4))


def test_the_real_dynamics_command(tmp_path, capsys):
    bv.simulate(n_series=3, rank=1, n_obs=200, speed=0.8).data.to_csv(tmp_path / "own.csv")
    files = [str(tmp_path / "own.csv"), "--csv", str(tmp_path / "table.csv")]
    assert not run(["study", "real-dynamics", *files, "--rank=1", "--samples=3", "--jobs=1"])
    table = pd.read_csv(tmp_path / "table.csv", index_col=0)
    assert table.shape == (6, 3) and "have rank 0 and k_ar_diff=4" in capsys.readouterr().out
    assert table.loc["default, 1%"].tolist() == [100, 0, 0]


def test_the_trace_test_is_not_scored_without_critical_values():
    for size in (12, 13):
        data = bv.simulate(n_series=size, rank=1, n_obs=300).data
        assert np.isnan(trace_rank(data, 0, 0.05)) == (size > 12)


def test_the_papers_process_is_a_jordan_block():
    truth = bv.simulate("paper", n_series=5, rank=2)
    phi = np.diag([0, 0, 1, 1, 1]) + np.diag([1, 1, 0, 0], 1)
    np.testing.assert_array_equal(truth.alpha @ truth.beta.T, phi - np.eye(5))
    assert not truth.data.iloc[0].any()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_screened_samples_pass_statsmodels():
    for seed in range(4):
        sample = screened_sample(10, 3, seed)
        assert min(adfuller(sample[name])[1] for name in sample) > 0.05


@pytest.mark.slow
def test_paper_study():
    table = paper_study(5, max_series=30)
    assert len(table) == 14 and table["ours p/100"].mean() >= 90
    assert table.loc[(1, 30, 5, 300), "paper p/100"] == 65


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:Dropped", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_processes_and_a_dask_cluster_give_the_serial_results():
    from distributed import LocalCluster

    prices = bv.simulate(n_obs=400).data

    def work(n_jobs):
        walk = bv.walk_forward(prices, window=250, step=50, n_jobs=n_jobs)
        return scenario_study(2, max_series=10, n_jobs=n_jobs), walk.weights, walk.table

    serial, pooled = work(1), work(2)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        with cluster(local.scheduler_address):
            remote = work(-1)
        assert local.scheduler.n_tasks > 0
    for expected, *others in zip(serial, pooled, remote, strict=True):
        for other in others:
            pd.testing.assert_frame_equal(expected, other, rtol=1e-10)
