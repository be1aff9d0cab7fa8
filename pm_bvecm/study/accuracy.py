"""How often each method finds the true rank: across scenarios, and as adjustment slows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import subspace_angles

from map_em.errors import check_count
from map_em.methods import ALGORITHMS
from map_em.notes import collecting
from pm_bvecm.estimation import fit
from pm_bvecm.study.rivals import trace_rank
from pm_bvecm.study.scenarios import Simulation, simulate
from pm_bvecm.support.jobs import run_jobs

#: The methods that are scored. The column "johansen" is the trace test of statsmodels.
METHODS = ("calibrated", *ALGORITHMS)
#: Each scenario's sizes, as (p, r, T).
CASES = {
    "paper": [(10, 0, 100), (10, 5, 100), (30, 5, 300), (100, 5, 500)],
    "pairs": [(10, 2, 300), (100, 5, 500), (405, 5, 374)],
    "mutual": [(30, 3, 300)],
    "twins": [(30, 3, 300)],
    "baskets": [(30, 3, 300), (100, 5, 500)],
    "dense": [(10, 3, 300), (8, 6, 300), (30, 3, 600)],
    "lagged": [(30, 0, 300), (30, 3, 300)],
    "market": [(100, 0, 500), (100, 5, 500), (405, 0, 374), (405, 5, 374)],
}
POWER_SIZES = [(10, 2, 300), (100, 5, 500)]
SPEEDS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1.0)
#: Panels of more series than this get three tenths of the samples.
LARGE = 400


def _angle(truth: Simulation, beta: pd.DataFrame) -> float:
    """Return the largest angle between the two spaces, in degrees, with the series standardised."""
    scale = truth.data.diff().std().to_numpy()[:, None]
    return float(np.degrees(subspace_angles(truth.beta * scale, beta * scale).max()))


def _trial(
    scenario: str, size: tuple[int, int, int], speed: float | None, seed: int
) -> dict[str, float]:
    n_series, rank, n_obs = size
    truth = simulate(
        scenario, n_series=n_series, rank=rank, n_obs=n_obs, speed=speed, random_seed=seed
    )
    with collecting(hold=True):  # the table itself shows where a method is out of its depth
        fits = {method: fit(truth.data, method=method, random_seed=seed) for method in METHODS}
    johansen = trace_rank(truth.data, int(scenario == "lagged"), 0.05)
    ours = fits["calibrated"]
    return {
        **{method: 100.0 * (result.rank == rank) for method, result in fits.items()},
        "johansen": np.nan if np.isnan(johansen) else 100.0 * (johansen == rank),
        "too many": 100.0 * (ours.rank > rank),
        "angle": _angle(truth, ours.beta) if 0 < rank == ours.rank else np.nan,
    }


def _study(cases: list[tuple[Any, ...]], samples: int, seed: int, **running: Any) -> pd.DataFrame:
    check_count("samples", samples, 1)
    counts = [samples if size[0] <= LARGE else max(1, 3 * samples // 10) for _, size, _ in cases]
    numbers = [number for number, count in enumerate(counts) for _ in range(count)]
    jobs = [(*cases[number], seed + offset) for offset, number in enumerate(numbers)]
    trials = pd.DataFrame(run_jobs(_trial, jobs, title="Samples", **running)).groupby(numbers)
    return trials.mean().assign(angle=trials["angle"].median(), samples=counts)


def scenario_study(
    samples: int = 100,
    *,
    max_series: int = 405,
    seed: int = 10_000,
    n_jobs: int | None = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Return each method's percentage of exact ranks in every scenario, with default settings.

    "too many" is the calibrated method's percentage of overcounts, and "angle" its median angle
    between the true and the estimated relations. "johansen" is statsmodels' trace test at 5%,
    which has no critical values above 12 series.
    """
    check_count("max_series", max_series, 8)
    cases = [(name, s, None) for name, sizes in CASES.items() for s in sizes if s[0] <= max_series]
    index = pd.MultiIndex.from_tuples(
        [(name, *s) for name, s, _ in cases], names=["scenario", "p", "r", "T"]
    )
    return _study(cases, samples, seed, n_jobs=n_jobs, progressbar=progressbar).set_axis(index)


def power_study(
    samples: int = 100,
    *,
    max_series: int = 100,
    seed: int = 10_000,
    n_jobs: int | None = None,
    progressbar: bool = False,
) -> pd.DataFrame:
    """Return each method's percentage of exact ranks on pairs, by their speed of adjustment."""
    check_count("max_series", max_series, 10)
    cases = [("pairs", s, speed) for s in POWER_SIZES if s[0] <= max_series for speed in SPEEDS]
    index = pd.MultiIndex.from_tuples(
        [(*s, speed) for _, s, speed in cases], names=["p", "r", "T", "speed"]
    )
    found = _study(cases, samples, seed, n_jobs=n_jobs, progressbar=progressbar)
    return found[[*METHODS, "johansen"]].set_axis(index)
