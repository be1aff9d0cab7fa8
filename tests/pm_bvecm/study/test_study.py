import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.stattools import adfuller

import pm_bvecm as bv
from pm_bvecm.jobs import cluster
from pm_bvecm.study.accuracy import scenario_study
from pm_bvecm.study.paper import paper_study, screened_sample
from pm_bvecm.study.scenarios import SCENARIOS


@pytest.mark.parametrize("scenario", sorted(set(SCENARIOS) - {"real_shocks"}))
def test_the_stated_truth_generates_the_data(scenario):
    truth = bv.simulate(scenario, n_series=8, rank=2, n_obs=20_000)
    levels, changes = truth.data.to_numpy(), truth.data.diff().to_numpy()
    spreads = levels[1:-1] @ truth.beta.to_numpy()
    regressors = np.c_[spreads, changes[1:-1], np.ones(len(spreads))]
    error = np.linalg.lstsq(regressors, changes[2:])[0][:2].T - truth.alpha.to_numpy()
    assert np.abs(error * spreads.std(axis=0) / changes[1:].std(axis=0)[:, None]).max() < 0.04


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


def test_paper_study():
    table = paper_study(5, max_series=30)
    assert len(table) == 14 and table["ours p/100"].mean() >= 90
    assert table.loc[(1, 30, 5, 300), "paper p/100"] == 65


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
            pd.testing.assert_frame_equal(expected, other, check_exact=True)
