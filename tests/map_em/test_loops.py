"""The compiled building blocks, against NumPy and SciPy."""

import numpy as np
import pytest

from map_em import loops


def test_the_logarithm_is_good_to_twelve_digits():
    rng = np.random.default_rng(0)
    values = np.r_[10 ** rng.uniform(-300, 300, 500), 1 + rng.normal(0, 1e-6, 50), 0.5**0.5, 2.0]
    np.testing.assert_allclose([loops.log(x) for x in values], np.log(values), rtol=1e-12)
    assert loops.log(1.0) == 0


def test_regression_is_least_squares_and_passes_over_a_dependent_variable():
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(5, 80)) * [[1], [1e6], [1e-6], [1], [1]]
    expected = np.linalg.lstsq((rows[:3] / rows[:3].std(1, keepdims=True)).T, rows[4])[0]
    rows[3] = 2 * rows[0] - 1e-6 * rows[1]
    slopes = loops.slopes_from(loops.orthogonalise(rows.copy()))
    assert slopes[:3] * rows[:3].std(1) == pytest.approx(expected) and slopes[3] == 0


def test_the_exponential_is_good_to_twelve_digits():
    values = np.r_[np.random.default_rng(2).uniform(-700, 700, 500), 0.0, 0.5 * np.log(2)]
    np.testing.assert_allclose([loops.exp(x) for x in values], np.exp(values), rtol=1e-12)
