"""The limiting laws of Johansen's statistics, by the gamma approximation of Doornik (1998).

With n common trends under the null, a statistic is nearly gamma, with a mean and a variance that
are his response surfaces in n.
"""

from typing import Any

import numpy as np
import scipy  # stats loads on first use

from map_em.arrays import Array

#: Johansen's five cases, by their parts in `Terms.deterministic`, in the order of the tables below.
CASES = ({"n"}, {"ci"}, {"co"}, {"co", "li"}, {"co", "lo"})
#: By statistic, the surfaces of the mean and of the variance. A row has a case's coefficients of
#: n squared, n, its root, 1, and dummies for n = 1 and n = 2.
SURFACES: dict[str, tuple[list[tuple[float, ...]], ...]] = {
    "trace": (
        [
            (2, -1.00, 0, 0.07, 0.07, 0),
            (2, 2.01, 0, 0, 0.06, 0.05),
            (2, 1.05, 0, -1.55, -0.50, -0.23),
            (2, 4.05, 0, 0.50, -0.23, -0.07),
            (2, 2.85, 1.35, -5.10, -0.10, -0.06),
        ],
        [
            (3, -0.33, 0, -0.55, 0, 0),
            (3, 3.60, 0, 0.75, -0.40, -0.30),
            (3, 1.80, 0, 0, -2.80, -1.10),
            (3, 5.70, 0, 3.20, -1.30, -0.50),
            (3, 4.00, 0, 0.80, -5.80, -2.66),
        ],
    ),
    "max_eigen": (
        [
            (0, 6.0019, -2.77640, -2.75580, 0.67185, 0.114900),
            (0, 5.9498, -2.36690, 0.43402, 0.04836, 0.018198),
            (0, 5.8271, -1.56660, -1.64870, -1.61180, -0.259490),
            (0, 5.8658, -1.75520, 2.55950, -0.34443, -0.077991),
            (0, 5.6364, -0.21447, -0.90531, -3.51660, -0.479660),
        ],
        [
            (0, 1.8806, 14.714, -15.4990, 1.11360, 0.070508),
            (0, 2.2231, 12.058, -7.9064, 0.58592, -0.034324),
            (0, 2.0785, 13.074, -9.7846, -3.36800, -0.245280),
            (0, 1.9955, 12.841, -5.5428, 1.24250, 0.419490),
            (0, 2.0899, 12.393, -5.3303, -7.15230, -0.252600),
        ],
    ),
}


def case_of(deterministic: str) -> int | None:
    """Return the place of some deterministic terms among the `CASES`, if they are one of them."""
    parts = {deterministic[:2], deterministic[-2:]}
    return CASES.index(parts) if parts in CASES else None


def limiting_law(statistic: str, case: int, n_trends: Array) -> Any:
    """Return that of "trace" or "max_eigen" for each number of trends, as SciPy's distribution."""
    n = n_trends.astype(float)
    regressors = np.c_[n**2, n, np.sqrt(n), np.ones(len(n)), n == 1, n == 2]
    mean, variance = (regressors @ surfaces[case] for surfaces in SURFACES[statistic])
    return scipy.stats.gamma(mean**2 / variance, scale=variance / mean)
