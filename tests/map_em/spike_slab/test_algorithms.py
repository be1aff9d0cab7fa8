import numpy as np
import pytest

import pm_bvecm as bv
from map_em import Options, algorithm1, algorithm2
from map_em.arrays import matrix_rank
from map_em.errors import ConvergenceWarning, ModelWarning
from tests import reference
from tests.helpers import paper_design


@pytest.mark.parametrize("rank", [0, 3])
def test_algorithm1_equals_the_pseudocode(rank):
    design = paper_design(8, rank, 100, 1)
    mode, path = algorithm1(design)
    expected, counts = reference.algorithm1(design.response, design.regressors)
    assert path.counts.tolist() == counts and counts[-1] == rank
    np.testing.assert_allclose(mode.coefficients, expected, atol=1e-7)
    np.testing.assert_allclose(path.spike_rates, 200 + 10 * np.arange(1, len(counts) + 1))


def test_algorithm2_equals_the_pseudocode_run_by_run():
    design = paper_design(12, 2, 120, 3)
    _, _, ensemble = algorithm2(design, Options(n_runs=4), random_seed=7)
    data = design.response, design.regressors
    start = reference.first_phase(*data)
    for run, seed in enumerate(np.random.SeedSequence(7).spawn(4)):
        expected, counts = reference.second_phase(*data, *start, np.random.default_rng(seed))
        found = ensemble.counts[run, 1:]
        assert found[found >= 0].tolist() == counts
        rows = ensemble.row_run == run
        pi = design.pi(expected)[ensemble.row_equation[rows]]
        np.testing.assert_allclose(ensemble.row_values[rows], pi, atol=1e-5)


def test_ensemble_ignores_the_number_of_threads_but_not_the_seed():
    design = paper_design(30, 3, 200, 0)
    one, many, other = (
        algorithm2(design, Options(threads=threads, n_runs=20), random_seed=seed)[2]
        for threads, seed in ((1, 0), (4, 0), (1, 1))
    )
    assert np.array_equal(one.counts, many.counts)
    assert np.array_equal(one.row_values, many.row_values)
    assert not np.array_equal(one.counts, other.counts)


@pytest.mark.parametrize("algorithm", [algorithm1, algorithm2])
@pytest.mark.parametrize("rank", [0, 1, 3, 5, 12])
def test_a_fixed_rank_is_met_exactly(algorithm, rank):
    mode, *rest = algorithm(paper_design(20, 3, 200, 4), rank=rank)
    assert matrix_rank(mode.coefficients) == rank
    assert algorithm is algorithm1 or (rest[1].ranks == rank).all()


def test_a_step_that_drops_several_relations_is_bisected():
    mode, _ = algorithm1(paper_design(20, 5, 200, 4), Options(spike_step=300.0), rank=2)
    assert matrix_rank(mode.coefficients) == 2


def test_a_plateau_at_full_rank_does_not_stop_the_path():
    _, path = algorithm1(
        paper_design(6, 2, 150, 0), Options(spike_rate=2, spike_step=1.0, patience=5)
    )
    assert (path.counts[:5] == 6).all() and path.counts[-1] < 6


def test_limits_warn():
    design = paper_design(10, 5, 200, 0)
    with pytest.warns(ModelWarning, match="rank may be higher"):
        algorithm2(design)
    assert np.median(algorithm2(design, Options(threshold=8))[2].ranks) == 5
    with pytest.warns(ConvergenceWarning, match="max_steps=3"):
        algorithm1(design, Options(max_steps=3))


def test_more_real_stocks_than_days(stocks):
    with pytest.warns(ModelWarning, match="fits exactly"):
        fit = bv.fit(stocks, method="algorithm2")
    assert fit.n_series == 496 > fit.n_obs
    assert fit.rank == np.sort(fit.rank_draws)[49] == np.linalg.matrix_rank(fit.pi)
