"""Keep what is useful of a stream of draws, within a memory budget."""

from typing import Any

import numpy as np
import xarray as xr

from map_em.arrays import Array, matrix_rank
from map_em.spike_slab.prior import inclusion
from pm_bvecm.posterior.predictive import Predictive, kept_draws, thinning
from pm_bvecm.posterior.spike_slab.gibbs import State
from pm_bvecm.posterior.spike_slab.problem import Problem
from pm_bvecm.storage.groups import dataset
from pm_bvecm.support import memory
from pm_bvecm.support.dims import BASIS, CHAIN, DRAW, EQUATION, SERIES, TIME

#: Bytes for the draws of R, inclusion and Pi under ``keep="auto"``.
DRAW_BUDGET = 1e9


def equation_bytes(problem: Problem, total_draws: int) -> int:
    """Return what all draws of one equation take."""
    return total_draws * (12 * problem.design.basis.shape[1] + 8 * problem.design.n_series)


def affordable_equations(problem: Problem, total_draws: int) -> Array:
    """Return as many equations as the budget holds, those most likely to have a coefficient."""
    count = max(1, int(DRAW_BUDGET // equation_bytes(problem, total_draws)))
    evidence = np.abs(problem.design.cross).max(axis=1) / problem.spike_rate
    return np.sort(np.argsort(-evidence)[:count])


def count_relations(values: Array, in_slab: Array) -> tuple[Array, Array]:
    """Count, in each draw of R, the equations with a coefficient in the slab, and their rank."""
    equations = in_slab.any(axis=1).sum(axis=1)
    ranks = equations.copy()
    # With one coefficient in each row and column used, the two counts are the same.
    plain = (in_slab.sum(axis=(1, 2)) == ranks) & (in_slab.any(axis=2).sum(axis=1) == ranks)
    for draw in np.flatnonzero(~plain).tolist():
        ranks[draw] = matrix_rank(values[draw] * in_slab[draw])
    return equations, ranks


class Recorder:
    """Storage for all chains. Each chain writes only its own slices, so threads may share it."""

    def __init__(self, problem: Problem, kept: Array, chains: int, draws: int) -> None:
        self.problem, self.kept, self.n_draws = problem, kept, draws
        design = problem.design
        n_obs, n_series, n_basis = design.n_obs, design.n_series, design.basis.shape[1]
        self.stride = thinning(design.response.size, chains, draws)
        thinned = len(range(0, draws, self.stride))
        memory.require(
            len(kept) * equation_bytes(problem, chains * draws)
            + 8 * chains * (draws * (n_obs + 3 * n_series) + thinned * n_obs * n_series)
            + 8 * chains * 20 * n_basis * n_series,
            f"Storing {chains * draws:,} draws of {len(kept)} equations",
            "Use keep='auto' or name fewer series in keep, or ask for fewer draws.",
        )
        lead = (chains, draws)
        self.coefficients = np.empty((*lead, n_basis, len(kept)))
        self.inclusion = np.empty((*lead, n_basis, len(kept)), np.float32)
        self.pi = np.empty((*lead, len(kept), n_series))
        self.theta, self.variance = np.empty((2, *lead, n_series))
        self.rank, self.n_relations = np.empty((2, *lead), int)
        self.predictive = Predictive(problem.changes, chains, draws)
        self.expected = np.empty((chains, thinned, n_obs, n_series), np.float32)
        self.sums, self.squares, self.included = np.zeros((3, chains, n_basis, n_series))

    def add(self, chain: int, first: int, run: State, rng: np.random.Generator) -> None:
        """Record a run of draws that starts at draw number ``first``."""
        design, kept = self.problem.design, self.kept
        rates = self.problem.spike_rate, self.problem.options.slab_rate
        place = chain, slice(first, first + len(run.theta))
        values = run.coefficients
        probabilities = inclusion(values, run.theta[:, None], *rates)
        self.coefficients[place] = values[..., kept]
        self.inclusion[place] = probabilities[..., kept]
        self.pi[place] = design.pi(values[..., kept], kept)
        self.theta[place], self.variance[place] = run.theta, run.variance
        self.rank[place], self.n_relations[place] = count_relations(values, probabilities > 0.5)
        self.sums[chain] += values.sum(axis=0)
        self.squares[chain] += np.einsum("dij,dij->ij", values, values)
        self.included[chain] += probabilities.sum(axis=0)
        expected = design.regressors @ values
        store = self.predictive
        misfit = np.square(design.response - expected)
        precision = 1 / run.variance[:, None]
        log_scales = np.log(2 * np.pi * design.scale**2 / precision)
        if store.whole:
            store.log_likelihood[place] = -(misfit * precision + log_scales) / 2
        else:
            store.log_likelihood[place] = -(np.vecdot(misfit, precision) + log_scales.sum(2)) / 2
        chosen, slots = kept_draws(first, len(values), store.stride)
        noise = np.sqrt(run.variance[chosen, None]) * rng.standard_normal(expected[chosen].shape)
        store.replicated[chain, slots] = self.problem.in_data_units(expected[chosen] + noise)
        chosen, slots = kept_draws(first, len(values), self.stride)
        self.expected[chain, slots] = self.problem.in_data_units(expected[chosen])

    def groups(self) -> dict[str, xr.Dataset]:
        """Return everything as labelled groups."""
        design, lead = self.problem.design, (CHAIN, DRAW)
        coords = self.problem.coords | {
            CHAIN: np.arange(len(self.sums)),
            DRAW: np.arange(self.n_draws),
        }
        thinned = coords | {DRAW: coords[DRAW][:: self.stride]}
        posterior: dict[str, Any] = {
            "R": ((*lead, BASIS, EQUATION), self.coefficients),
            "theta": ((*lead, SERIES), self.theta),
            "sigma2": ((*lead, SERIES), self.variance),
            "inclusion": ((*lead, BASIS, EQUATION), self.inclusion),
            "Pi": ((*lead, EQUATION, SERIES), self.pi),
            "rank": (lead, self.rank),
            "n_relations": (lead, self.n_relations),
            "sigma": ((*lead, SERIES), np.sqrt(self.variance) * design.scale),
        }
        return {
            "posterior": dataset(posterior, coords | {EQUATION: coords[EQUATION][self.kept]}),
            "posterior_summary": dataset(self._summary(), coords),
            "fitted": dataset({"changes": ((*lead, TIME, SERIES), self.expected)}, thinned),
            **self.predictive.groups(coords),
        }

    def _summary(self) -> dict[str, Any]:
        means = self.sums / self.n_draws
        within = (self.squares / self.n_draws - means**2).mean(axis=0)
        mean = means.mean(axis=0)
        between = means.var(axis=0, ddof=len(means) > 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            r_hat = np.sqrt(1 + between / within - 1 / self.n_draws)
        return {
            "R_mean": ((BASIS, EQUATION), mean),
            "R_sd": ((BASIS, EQUATION), np.sqrt(np.maximum(within + means.var(axis=0), 0))),
            "R_r_hat": ((BASIS, EQUATION), r_hat),
            "inclusion": ((BASIS, EQUATION), self.included.mean(axis=0) / self.n_draws),
            "Pi_mean": ((EQUATION, SERIES), self.problem.design.pi(mean)),
        }
