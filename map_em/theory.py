"""Tests of restrictions, and fits that obey them. Arrays in, arrays out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from map_em.arrays import Array, column_norms, independent_columns
from map_em.calibrated.lags import robust_lags
from map_em.checks import check_spreads
from map_em.errors import ConvergenceWarning
from map_em.methods import Estimate, on_relations, with_loadings, with_mode
from map_em.notes import note
from map_em.options import Options
from map_em.parallel import single_threaded_blas
from map_em.vecm.bootstrap import Models, double_p_value, p_values
from map_em.vecm.johansen import Reduced, check_rows
from map_em.vecm.lags import AMPLE, choose_full_lags, full_lag_criteria, longest_lag
from map_em.vecm.loadings import free_inside
from map_em.vecm.restricted import Hypothesis, climb, maximise, normalised
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import Terms
from map_em.vecm.trace import DRAWS, ENOUGH, with_full_lags

#: A p-value is extrapolated when fewer draws than this exceed its statistic.
_IN_TAIL = 10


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
    system = with_full_lags(system)
    rank = hypothesis.rank
    fixed = ~hypothesis.may_adjust

    def most(reduced: Reduced) -> Array:
        return -reduced.n_obs * np.log1p(-reduced.eigenvalues()[:, :rank]).sum(axis=1)

    def refit(panels: Array) -> tuple[Array, Array, Array]:
        conditional = (reduced := Reduced.of(system, panels)).given(fixed)
        beta, gain, _ = climb(conditional, hypothesis, tolerance=1e-4)
        return most(reduced) - gain, _loadings(conditional, beta, hypothesis), beta

    def twice(panels: Array, rng: np.random.Generator) -> Array:
        ratios, alpha, beta = refit(panels)
        again = Models.of(system, panels, alpha, beta, inflate=True).draw(rng, len(panels))
        return np.c_[ratios, refit(again)[0]]

    with single_threaded_blas():
        estimate, gain = _by_likelihood(system, hypothesis, options)
        vecm = estimate.vecm
        ratio = max(float(most(Reduced.of(system))[0]) - gain, 0.0)
        assert vecm.imposed is not None
        freedom = rank * (len(hypothesis.common) - rank + fixed.sum()) - vecm.imposed.free.sum()
        if not freedom:
            return Tested(0.0, 0, np.nan, estimate)
        beta = np.vstack([vecm.beta, vecm.inside])
        model = Models.of(system, system.panel[None], vecm.alpha[None], beta[None], inflate=True)
        drawn = model.statistics(twice, np.full(2, ratio), draws, ENOUGH, rng, options.threads)
    return Tested(ratio, int(freedom), double_p_value(drawn[:, 0], drawn[:, 1], ratio), estimate)


def _loadings(conditional: Reduced, beta: Array, hypothesis: Hypothesis) -> Array:
    alpha = np.zeros((len(beta), len(hypothesis.may_adjust), hypothesis.rank))
    alpha[:, hypothesis.may_adjust] = conditional.loadings(beta)
    return alpha


def _maximised(reduced: Reduced, hypothesis: Hypothesis) -> tuple[Array, float]:
    beta, gain, settled = maximise(reduced, hypothesis)
    if not settled:
        note(
            "The restricted likelihood was still rising, so the data hardly tell these relations "
            "apart, and their weights are unreliable.",
            ConvergenceWarning,
        )
    return beta, gain


def level_sizes(system: System) -> Array:
    """Return the scale of each series and each term inside the relations."""
    inside = column_norms(system.terms.inside(system.rows))
    return np.r_[system.level_norms, inside]


def _by_likelihood(
    system: System, hypothesis: Hypothesis, options: Options
) -> tuple[Estimate, float]:
    conditional = Reduced.of(system).given(~hypothesis.may_adjust)
    vectors, gain = _maximised(conditional, hypothesis)
    vectors, pivots, imposed = normalised(vectors, hypothesis, level_sizes(system))
    alpha = _loadings(conditional, vectors[None], hypothesis)[0]
    return with_mode(system, with_loadings(system, alpha, vectors, pivots, imposed), options), gain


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
            beta, inside = vectors[:size], vectors[size:]
            estimate = on_relations(system, beta, options, pivots, inside, imposed)
        else:
            check_rows(system, "sparse=False", "Use sparse=True.")
            estimate = _by_likelihood(system, hypothesis, options)[0]
            check_spreads(system.net_levels, estimate.vecm.beta, names)
            assert estimate.vecm.imposed is not None
            imposed = estimate.vecm.imposed
        found = [_reverts(system, space, rng, options.threads) for space in hypothesis.spaces]
    imposed = replace(imposed, p_values=np.array(found))
    return replace(estimate, vecm=replace(estimate.vecm, imposed=imposed))


def _small_system(panel: Array, terms: Terms, k_ar_diff: int | str) -> System:
    order = choose_full_lags(panel, terms).order if isinstance(k_ar_diff, str) else k_ar_diff
    system = System(panel, terms, Lags.uniform(order, panel.shape[1], full=True))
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


def _null_lags(panel: Array, terms: Terms) -> int:
    """Choose lags by Akaike's criterion with no relation, and add one.

    A walk with a reverting part needs long lags, and with too few it seems to revert as a whole.
    """
    longest = min(longest_lag(len(panel)), len(panel) // (AMPLE * panel.shape[1]))
    system = System(panel, terms, Lags.uniform(longest, panel.shape[1]))
    return 1 + int(full_lag_criteria(system.changes, system.lagged, system.controls, 2).argmin())


def _reverts(system: System, space: Array, rng: np.random.Generator, threads: int | None) -> float:
    """Return the p-value for the null that no combination in ``space`` reverts.

    The statistic is Johansen's largest for those combinations alone, and 0 if the best explodes.
    For one spread that is a squared Dickey-Fuller statistic, on one side.
    """
    size, inside = system.n_series, system.spread_terms
    panel = np.c_[system.panel, inside] @ space[:, space[:size].any(axis=0)]
    panel = panel[:, independent_columns(np.diff(panel, axis=0))]
    outside = "".join(part for part in ("co", "lo") if part in system.terms.deterministic)
    free = inside @ free_inside(space, size)
    terms = replace(
        system.terms, deterministic=outside or "n", exog_coint=free, coint_names=(), breaks=()
    )
    small = _small_system(panel, terms, _null_lags(panel, terms)).standardised()

    def statistic(panels: Array, _: object = None) -> Array:
        values, vectors = (reduced := Reduced.of(small, panels)).unrestricted()
        closing = reduced.loadings(vectors[..., :1]) * vectors[:, : small.n_series, :1]
        return -small.n_obs * np.log1p(-values[:, :1]) * (closing.sum(axis=1) < 0)

    none = np.zeros((1, small.long_run_levels.shape[1], 0))
    model = Models.of(small, small.panel[None], none[:, : small.n_series], none, inflate=True)
    observed = statistic(small.panel[None])[0]
    drawn = model.statistics(statistic, observed, DRAWS, ENOUGH, rng, threads)
    top = np.sort(drawn[:, 0])[::-1]
    if observed[0] <= top[_IN_TAIL - 1]:
        return float(p_values(drawn, observed)[0])
    # A likelihood ratio's tail falls no faster than exp(-x / 2).
    scale = max((top[: 5 * _IN_TAIL] - top[5 * _IN_TAIL]).mean(), 2)
    return float(_IN_TAIL / (len(top) + 1) * np.exp((top[_IN_TAIL - 1] - observed[0]) / scale))
