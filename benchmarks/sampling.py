"""The samplers: speed, convergence, memory and correctness."""

from typing import Any

import numpy as np

import pm_bvecm as bv
from benchmarks.common import SECOND_RELEASE, SEED, in_release, log_stocks, real, timed
from pm_bvecm.support.compat import arviz
from tests.calibration import (
    JOINT_CASES,
    RELATION_CASES,
    calibration_p_values,
    joint_p_values,
    relations_p_values,
)
from tests.helpers import TEXTBOOKS


def _report(name: str, seconds: float, idata: Any) -> float:
    attrs = idata.posterior.attrs
    print(
        f"{name}: {seconds:.1f} s, R-hat {attrs['max_r_hat']:.3f}, ESS {attrs['min_ess_bulk']:.0f}"
    )
    return attrs["min_ess_bulk"] / seconds


def gibbs_against_nuts() -> None:
    """smallest bulk ESS a second through fit.sample, at p = 10, T = 200"""
    data = bv.simulate("paper", n_series=10, rank=3, n_obs=200, random_seed=SEED + 1).data
    for method in ("calibrated", "algorithm1"):
        fit = bv.fit(data, method=method)
        rates = []
        for sampler in ("gibbs", "nuts"):
            fit.sample(10, 10, 1, sampler=sampler)  # compile first
            rates.append(_report(f"{method}, {sampler}", *timed(fit.sample, sampler=sampler)))
        print(f"{method}: Gibbs gives {rates[0] / rates[1]:.0f} times as much")


def hundred_series() -> None:
    """default sampling at p = 100, T = 500"""
    arviz()
    for scenario, method in (("pairs", "calibrated"), ("paper", "algorithm2")):
        data = bv.simulate(scenario, n_series=100, rank=5, n_obs=500, random_seed=SEED).data
        seconds, idata = timed(bv.fit(data, method=method).sample)
        _report(f"{scenario}, {method}", seconds, idata)
        print(
            "share of draws at each rank:",
            idata.posterior["rank"].to_series().value_counts(normalize=True).round(2).to_dict(),
        )
        del idata


def sample_stocks() -> None:
    """default sampling of 496 stocks"""
    seconds, idata = timed(bv.fit(log_stocks()).sample)
    _report(f"draws kept for {idata.posterior.sizes['equation']} equations", seconds, idata)


_MIXING = """
from pm_bvecm.support.compat import arviz
fit = bv.fit(data, rank=1, sparse=False, **{settings})
for seed in range({seed}, {seed} + 6):
    started = time.perf_counter()
    draws = fit.{method}(random_seed=seed).posterior
    seconds = time.perf_counter() - started
    if "Pi" in draws:
        pi = draws["Pi"]
    else:
        pi = (draws["alpha"].rename(series="equation") * draws["beta"]).sum("relation")
    print(float(arviz().ess(pi.to_dataset(name="pi"))["pi"].min()) / seconds)
"""


def textbook_mixing() -> None:
    """effective draws a second of Pi's slowest entry, in three published models; medians of 5"""
    runs = {
        "held, second release": (SECOND_RELEASE, "sample_relations"),
        "held": (None, "sample_relations"),
        "joint": (None, "sample_joint"),
    }
    for name, (series, settings) in TEXTBOOKS.items():
        data = real(f"textbook/{name}.csv")[series.split()]
        for title, (commit, method) in runs.items():
            program = _MIXING.format(settings=settings, seed=SEED, method=method)
            rates = in_release(commit, program, data)[1:]  # the first only warms up
            print(f"{name}, {title}: {np.median(rates):.0f}")


def volatile_errors() -> None:
    """default sample_relations on real data, beside normal errors"""
    yields, stocks = real("treasury_yields.csv"), real("stocks_2018_2023.csv.gz")
    for name, fit in (
        ("monthly yields", bv.fit(bv.clean(yields, resample="monthly"))),
        ("daily yields", bv.fit(yields)),
        ("one pair of stocks", bv.fit(stocks[["LSXMA", "LSXMK"]], log=True)),
        ("496 stocks", bv.fit(log_stocks())),
    ):
        for errors in ("auto", "normal"):
            seconds, idata = timed(fit.sample_relations, errors=errors)
            _report(f"{name}, {idata.posterior.attrs['errors']}", seconds, idata)
            del idata


def calibration() -> None:
    """simulation-based calibration: p-values for the uniformity of each quantity's ranks"""
    p_values = calibration_p_values(20_000, thin=40, seed=SEED, n_basis=8)
    print(f"spike and slab, 20,000 replications: least of {len(p_values)} is {min(p_values):.3f}")
    for errors in RELATION_CASES:
        found = relations_p_values(errors, 3000, thin=25, seed=SEED)
        print(f"{errors}, 3,000 replications: least of {len(found)} is {found.min():.3f}")
    for case in JOINT_CASES:
        found = joint_p_values(case, 400, thin=25, seed=SEED)
        print(f"joint, {case}, 400 replications: least of {len(found)} is {found.min():.3f}")


BENCHMARKS = [
    gibbs_against_nuts,
    hundred_series,
    sample_stocks,
    textbook_mixing,
    volatile_errors,
    calibration,
]
