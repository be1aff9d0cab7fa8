import numpy as np
import pytest
from statsmodels.tsa.api import VAR

import pm_bvecm as bv
from map_em import Terms
from map_em.vecm.lags import choose_lags, full_lag_criteria
from map_em.vecm.system import Lags, System
from tests.helpers import autoregression


def test_criteria_equal_statsmodels():
    panel = bv.simulate("lagged", n_series=3, rank=0, n_obs=700).data.to_numpy()
    system = System(panel, Terms(), Lags.uniform(4, 3))
    ours = full_lag_criteria(system.changes, system.lagged, system.controls, 2) / system.n_obs
    theirs = np.array(VAR(np.diff(panel, axis=0)).select_order(4).ics["aic"])
    np.testing.assert_allclose(ours - ours[0], theirs - theirs[0], atol=1e-9)


@pytest.mark.parametrize("kind", ["none", "one series", "all weakly", "across series"])
def test_the_true_dynamics_are_chosen(kind):
    rng, size = np.random.default_rng(0), 3 if kind == "across series" else 60
    changes = rng.standard_normal((600, size))
    expected = Lags.uniform(0, size)
    if kind == "one series":
        changes[:, 0], expected = autoregression(rng, 600, -0.25), Lags((1, *[0] * 59))
    elif kind == "all weakly":
        changes = np.column_stack([autoregression(rng, 600, -0.08) for _ in range(size)])
        expected = Lags.uniform(1, size)
    elif kind == "across series":
        changes[2:, 0] += 0.5 * changes[:-2, 1]
        expected = Lags.uniform(2, size, full=True)
    assert choose_lags(changes.cumsum(axis=0), Terms(), np.empty((size, 0))) == expected
