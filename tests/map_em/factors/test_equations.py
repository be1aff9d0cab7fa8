import numpy as np
import pytest
from scipy import stats

from map_em.factors import equations as module
from map_em.factors.components import components
from map_em.factors.equations import Equations
from map_em.factors.followers import counting_p_values
from map_em.vecm.terms import Terms


def test_the_evidence_is_that_of_a_multivariate_student_t():
    rng = np.random.default_rng(0)
    panel = rng.normal(size=(40, 1)).cumsum(axis=0) + rng.normal(size=(40, 6))
    found = components(np.diff(panel, axis=0), np.ones(6, bool))
    equations = Equations.on(panel, found, Terms("coli", seasons=2), 2)
    weights, speeds = rng.uniform(0.5, 2, (6, 37)), np.tile([0, 0.1, 0.9], (6, 1))
    moments = equations.moments(weights)
    law = equations.posterior(moments, speeds)

    gap, factors = equations.gaps[3], equations.factors
    change, factor_change = np.diff(gap), np.diff(factors, axis=0)
    expected = []
    for place, k in enumerate(speeds[3]):
        of_mean = module.FIRST_GAP_SD * np.sqrt(k / (2 - k)) if k else module.DRIFT_SD
        blocks = [
            (equations.terms, module.TERM_SD),
            (factor_change[1:-1] - factor_change.mean(axis=0), module.FACTOR_LAG_SD),
            (factor_change[2:], module.IMPACT_SD),
            (np.c_[change[1:-1], change[:-2]], module.LAG_SD / np.array([1, 2])),
            (factor_change[2:] + k * factors[2:-1], module.LOADING_SD),
            (k * equations.inside, module.INSIDE_SD),
            (np.ones((37, 1)), of_mean),
        ]
        design = np.hstack([columns * sd for columns, sd in blocks])
        cov, response = np.diag(1 / weights[3]) + design @ design.T, change[2:] + k * gap[2:-1]
        expected.append(stats.multivariate_t(shape=cov / 3, df=3).logpdf(response))
        mean = equations.coefficients(moments, speeds[:, place], law.root[:, place])
        left = response - design @ design.T @ np.linalg.solve(cov, response)
        np.testing.assert_allclose(equations.errors(speeds[:, place], mean)[3], left, atol=1e-8)
    np.testing.assert_allclose(np.diff(law.log_evidence[3]), np.diff(expected), atol=1e-8)


@pytest.mark.parametrize("n_factors", [1, 3])
def test_the_components_span_the_true_loadings(n_factors):
    rng = np.random.default_rng(n_factors)
    loadings, units = rng.normal(size=(40, n_factors)), 10 ** rng.uniform(-2, 2, 40)
    changes = rng.normal(size=(2000, n_factors)) @ loadings.T + rng.normal(0, 0.5, (2000, 40))
    weights, found = components(changes * units, np.arange(40) < 30)
    np.testing.assert_allclose(weights.T @ found, np.eye(n_factors), atol=1e-9)
    np.testing.assert_allclose(
        found @ weights.T @ (loadings * units[:, None]) / units[:, None], loadings, atol=0.06
    )
    assert not weights[30:].any()


def test_one_doubtful_series_does_not_stop_the_count():
    found = counting_p_values(np.array([0.04, 0.001, 0.03, 0.9]))
    np.testing.assert_allclose(found, [0.004, 0.06, 0.08, 0.9])
