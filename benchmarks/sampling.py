"""The samplers: speed, convergence, memory and correctness."""

from typing import Any

import numpy as np

import pm_bvecm as bv
from benchmarks.common import SEED, log_stocks, timed
from pm_bvecm.support.compat import arviz
from tests.calibration import calibration_p_values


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


def calibration() -> None:
    """simulation-based calibration of the Gibbs sampler, 20,000 replications"""
    p_values = calibration_p_values(20_000, thin=40, seed=SEED, n_basis=8)
    print(f"uniformity of {len(p_values)} quantities' ranks, p-values:", np.round(p_values, 2))


BENCHMARKS = [gibbs_against_nuts, hundred_series, sample_stocks, calibration]
