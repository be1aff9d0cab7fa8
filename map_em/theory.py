"""Tests of the rank and of restrictions, and fits that obey restrictions. Arrays in, arrays out."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, column_norms, independent_columns
from map_em.calibrated.lags import robust_lags
from map_em.checks import check_spreads
from map_em.errors import ConvergenceWarning
from map_em.methods import Estimate, on_relations, with_loadings
from map_em.options import Options
from map_em.parallel import Progress, single_threaded_blas
from map_em.vecm.bootstrap import Model, p_values
from map_em.vecm.johansen import Reduced, check_rows
from map_em.vecm.lags import choose_full_lags
from map_em.vecm.restricted import Hypothesis, climb, maximise, normalised
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms

DRAWS = 999
#: Drawing stops when so many draws exceed a statistic: among few series, and among more than FEW.
ENOUGH, ENOUGH_OF_MANY, FEW = 200, 20, 12
#: Among more series than this, ranks past the first that both tests keep get no p-values.
MANY, KEPT = 40, 0.1
#: A p-value is extrapolated when fewer draws than this exceed its statistic.
_IN_TAIL = 10


def with_full_lags(system: System) -> System:
    """Let the lags of the longest order enter all equations, as in Johansen's model."""
    return replace(system, lags=Lags.uniform(system.lags.order, system.n_series, True))


def _rank_statistics(reduced: Reduced, rank: int) -> Array:
    parts = -reduced.n_obs * np.log1p(-reduced.eigenvalues()[:, rank:])
    return np.c_[parts.sum(axis=1), parts[:, 0]]


def rank_tests(
    system: System, draws: int, rng: np.random.Generator, threads: int | None, progress: Progress
) -> Array:
    """Return, by null rank: the eigenvalue, the trace and largest statistics, and their p-values."""
    system, size = with_full_lags(system).standardised(), system.n_series
    table, enough = np.full((size, 5), np.nan), ENOUGH if size <= FEW else ENOUGH_OF_MANY
    with single_threaded_blas():
        reduced = Reduced.of(system)
        table[:, 0], vectors = (found[0] for found in reduced.unrestricted())
        parts = -system.n_obs * np.log1p(-table[:, 0])
        table[:, 1:3] = np.c_[parts[::-1].cumsum()[::-1], parts]
        for rank, row in enumerate(table):
            beta = vectors[:, :rank]
            drawn = Model(
                system, reduced.loadings(beta)[0], beta
            ).statistics(
                lambda panels, rank=rank: _rank_statistics(panels, rank),  # type: ignore[misc]
                *(row[1:3], draws, enough, rng, threads, progress),
            )
            row[3:] = p_values(drawn, row[1:3])
            if size > MANY and row[3:].min() > KEPT:
                break
    return table


class Tested(NamedTuple):
    """A likelihood ratio, its degrees of freedom and bootstrap p-value, and the restricted fit."""

    statistic: float
    freedom: int
    p_value: float
    estimate: Estimate


def test_hypothesis(
    system: System, hypothesis: Hypothesis, options: Options, draws: int, rng: np.random.Generator
) -> Tested:
    """Test restrictions against Johansen's model of the same rank (Boswijk and others, 2016)."""
    system, rank, fixed = with_full_lags(system), hypothesis.rank, ~hypothesis.may_adjust

    def most(panels: Reduced) -> Array:
        return -panels.n_obs * np.log1p(-panels.eigenvalues()[:, :rank]).sum(axis=1)

    def ratios(panels: Reduced) -> Array:
        return (most(panels) - climb(panels.given(fixed), hypothesis, tolerance=1e-4)[1])[:, None]

    with single_threaded_blas():
        estimate, gain = _by_likelihood(system, hypothesis, options)
        vecm, ratio = estimate.vecm, np.maximum(most(Reduced.of(system)) - gain, 0)
        assert vecm.imposed is not None
        freedom = rank * (len(hypothesis.common) - rank + fixed.sum()) - vecm.imposed.free.sum()
        if not freedom:
            return Tested(0.0, 0, np.nan, estimate)
        model = Model(system, vecm.alpha, np.vstack([vecm.beta, vecm.inside]))
        drawn = model.statistics(ratios, ratio, draws, ENOUGH, rng, options.threads)
    return Tested(float(ratio[0]), int(freedom), float(p_values(drawn, ratio)[0]), estimate)


def _maximised(reduced: Reduced, hypothesis: Hypothesis) -> tuple[Array, float]:
    beta, gain, settled = maximise(reduced, hypothesis)
    if not settled:
        warnings.warn(
            "The restricted likelihood was still rising, so the data hardly tell these relations "
            "apart, and their weights are unreliable.",
            ConvergenceWarning,
            stacklevel=6,
        )
    return beta, gain


def level_sizes(system: System) -> Array:
    """Return the scale of each series and each term inside the relations."""
    inside = column_norms(system.terms.inside(system.rows))
    return np.r_[system.level_norms, inside]


def _by_likelihood(
    system: System, hypothesis: Hypothesis, options: Options
) -> tuple[Estimate, float]:
    partial = Reduced.of(system).given(~hypothesis.may_adjust)
    vectors, gain = _maximised(partial, hypothesis)
    vectors, pivots, imposed = normalised(vectors, hypothesis, level_sizes(system))
    alpha = np.zeros((system.n_series, hypothesis.rank))
    alpha[hypothesis.may_adjust] = partial.loadings(vectors)[0]
    return with_loadings(system, alpha, vectors, pivots, options, imposed), gain


def estimate_given(
    system: System,
    hypothesis: Hypothesis,
    k_ar_diff: int | str,
    sparse: bool,
    options: Options,
    names: Sequence[object],
    rng: np.random.Generator,
) -> Estimate:
    """Fit a VECM whose relations are all listed, and test whether each reverts."""
    size = system.n_series
    with single_threaded_blas():
        if sparse:
            vectors = _in_groups(system, hypothesis, k_ar_diff)
            vectors, pivots, imposed = normalised(vectors, hypothesis, level_sizes(system))
            check_spreads(system.net_levels, vectors[:size], names)
            if k_ar_diff == "auto":
                system = replace(
                    system, lags=robust_lags(system.panel, system.terms, vectors[:size])
                )
            estimate = on_relations(system, vectors[:size], options, pivots, vectors[size:])
        else:
            check_rows(system, "sparse=False", "Use sparse=True.")
            estimate = _by_likelihood(system, hypothesis, options)[0]
            check_spreads(system.net_levels, estimate.vecm.beta, names)
            assert estimate.vecm.imposed is not None
            imposed = estimate.vecm.imposed
        found = [
            _reverts(system, space[:size], rng, options.threads) for space in hypothesis.spaces
        ]
    imposed = replace(imposed, p_values=np.array(found))
    return replace(estimate, vecm=replace(estimate.vecm, imposed=imposed))


def _small_system(panel: Array, terms: Terms, k_ar_diff: int | str) -> System:
    order = choose_full_lags(panel, terms).order if isinstance(k_ar_diff, str) else k_ar_diff
    system = System(panel, terms, Lags.uniform(order, panel.shape[1], True))
    check_rows(system, "Estimating the weights in beta", "Give weights, or fewer series.")
    return system


def _in_groups(system: System, hypothesis: Hypothesis, k_ar_diff: int | str) -> Array:
    """Estimate the free weights in the system of those series that the relations link."""
    from scipy.sparse.csgraph import connected_components

    size = system.n_series
    members = np.column_stack([space[:size].any(axis=1) for space in hypothesis.spaces])
    groups = connected_components(members.T @ members, directed=False)[1]
    vectors = np.column_stack([space[:, 0] for space in hypothesis.spaces])
    for group in range(groups.max() + 1):
        relations = np.flatnonzero(groups == group)
        spaces = [hypothesis.spaces[relation] for relation in relations]
        if all(space.shape[1] == 1 for space in spaces):
            continue
        series = np.flatnonzero(members[:, relations].any(axis=1))
        rows = np.r_[series, size : len(vectors)]
        small = _small_system(system.panel[:, series], system.terms, k_ar_diff)
        own = Hypothesis(tuple(s[rows] for s in spaces), (), np.eye(len(rows)), 0, series >= 0)
        vectors[np.ix_(rows, relations)] = _maximised(Reduced.of(small), own)[0]
    return vectors


def _reverts(system: System, space: Array, rng: np.random.Generator, threads: int | None) -> float:
    """Return the p-value for the null that no combination in ``space`` reverts.

    The statistic is Johansen's largest for those combinations alone, and 0 if the best explodes.
    For one spread that is a squared Dickey-Fuller statistic, on one side.
    """
    panel = system.panel @ space[:, space.any(axis=0)]
    panel = panel[:, independent_columns(np.diff(panel, axis=0))]
    small = _small_system(panel, system.terms, "auto").standardised()

    def statistic(panels: Reduced) -> Array:
        values, vectors = panels.unrestricted()
        speed = -(panels.loadings(vectors[..., :1]) * vectors[:, : small.n_series, :1]).sum(axis=1)
        return -panels.n_obs * np.log1p(-values[:, :1]) * (speed > 0)

    observed, none = statistic(Reduced.of(small))[0], np.zeros((small.n_series, 0))
    model = Model(small, none, np.zeros((small.long_run_levels.shape[1], 0)))
    drawn = model.statistics(statistic, observed, DRAWS, ENOUGH, rng, threads)
    top = np.sort(drawn[:, 0])[::-1]
    if observed[0] <= top[_IN_TAIL - 1]:
        return float(p_values(drawn, observed)[0])
    # A likelihood ratio's tail falls no faster than exp(-x / 2).
    scale = max((top[: 5 * _IN_TAIL] - top[5 * _IN_TAIL]).mean(), 2)
    return float(_IN_TAIL / (len(top) + 1) * np.exp((top[_IN_TAIL - 1] - observed[0]) / scale))
