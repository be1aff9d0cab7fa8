"""From a panel to a fitted VECM, by any of the methods."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from map_em.arrays import (
    Array,
    column_norms,
    independent_columns,
    orthonormal_basis,
    project_out,
    unit_columns,
)
from map_em.calibrated.alone import own_half_lives
from map_em.calibrated.evidence import Evidence
from map_em.calibrated.select import find_relations
from map_em.checks import check_panel, check_spreads, check_unexplained
from map_em.compiled import compile_ahead
from map_em.errors import (
    InputError,
    ModelWarning,
    check_choice,
    check_count,
    check_flags,
    check_seed,
    check_share,
)
from map_em.factors.estimates import fit_with_followers, uncovered_series
from map_em.factors.followers import Followers, fewest_relations, find_followers
from map_em.notes import collecting, note, release
from map_em.options import Options
from map_em.parallel import Progress, silent, single_threaded_blas
from map_em.spike_slab.algorithm1 import RankPath, algorithm1
from map_em.spike_slab.algorithm2 import Ensemble, algorithm2
from map_em.spike_slab.design import Design, paper_design, relation_design
from map_em.spike_slab.em import Mode
from map_em.spike_slab.restarts import highest_mode
from map_em.vecm.half_life import lasting_share
from map_em.vecm.johansen import check_rows, maximum_likelihood, rows_needed
from map_em.vecm.lags import choose_full_lags, choose_lags, fixed_lags
from map_em.vecm.loadings import (
    FEW_SERIES,
    Imposed,
    Vecm,
    adjusting_pivots,
    complete,
    echelon_form,
    free_inside,
    free_loadings,
    is_small,
    sparse_loadings,
)
from map_em.vecm.residuals import residuals, with_clear_loadings
from map_em.vecm.roots import is_explosive, largest_root, own_lags_clash
from map_em.vecm.system import Lags, System
from map_em.vecm.terms import ROWS_A_SEASON, Terms
from map_em.vecm.trace import DRAWS, TraceTest, akaike_order, clearly_has_rank, trace_test

ALGORITHMS = ("algorithm1", "algorithm2")
METHODS = ("calibrated", "johansen", *ALGORITHMS)
#: Johansen's rank is tested again with up to this many more lags, while the observations are
#: over `ROOMY` times those that the model would fit exactly.
MORE_LAGS, ROOMY = 2, 1.5
_PATH_OPTIONS = {"spike_step", "patience", "max_steps", "pivot"}
_RUN_OPTIONS = {"run_step", "threshold", "n_runs"}
_SEARCH_OPTIONS = {"max_basket", "max_null_draws"}
_FOREIGN_OPTIONS = {
    "calibrated": _PATH_OPTIONS | _RUN_OPTIONS,
    "johansen": _PATH_OPTIONS | _RUN_OPTIONS | _SEARCH_OPTIONS,
    "algorithm1": _RUN_OPTIONS | _SEARCH_OPTIONS,
    "algorithm2": _SEARCH_OPTIONS,
}


@dataclass(frozen=True)
class Basis:
    """What it takes to rebuild the `Design` from the data: its basis, scale and own lags."""

    vectors: Array
    scale: Array
    own_lags: Array

    def design(self, system: System) -> Design:
        """Rebuild the design."""
        changes = system.net_changes(self.own_lags)
        return Design(
            changes / self.scale, system.net_levels @ self.vectors, self.vectors, self.scale
        )


@dataclass(frozen=True)
class Estimate:
    """A fitted VECM, the spike-and-slab regression behind it, and its method's own record.

    Johansen's method and a fit with factors do not run the EM, so they leave ``mode`` as None.
    """

    lags: Lags
    vecm: Vecm
    basis: Basis
    mode: Mode | None
    path: RankPath | None = None
    ensemble: Ensemble | None = None
    evidence: Evidence | None = None
    trace: TraceTest | None = None


def estimate(
    panel: Array,
    *,
    method: str = "calibrated",
    rank: int | None = None,
    k_ar_diff: int | str = "auto",
    terms: Terms | None = None,
    level: float = 0.01,
    groups: Sequence[Array] | None = None,
    sparse: bool = True,
    random_seed: int | None = 0,
    options: Options | None = None,
    names: Sequence[object] | None = None,
    progress: Progress = silent,
    fdr: float | None = None,
    without_gaps: Array | None = None,
) -> Estimate:
    """Fit a VECM to an array.

    Parameters
    ----------
    panel
        Levels: one row a period, oldest first, and one column a series.
    method, rank, k_ar_diff, level, fdr, sparse, random_seed
        As in `pm_bvecm.fit`.
    terms
        The `Terms`. By default, an unrestricted constant.
    groups
        Arrays of column numbers, within which to search.
    options
        The `Options`.
    names
        The series' names, for messages.
    progress
        Called with the name of each piece of work that is done.
    without_gaps
        If the panel is the complete rows of a longer one, flags for the series that have no gaps
        there. Any common factors are made of those.

    Returns
    -------
    Estimate
        Its ``vecm`` has ``alpha`` and ``beta``, shaped (series, relation), in the data's units.

    Examples
    --------
    >>> import numpy as np
    >>> import map_em
    >>> noise = np.random.default_rng(0).normal(size=(300, 6))
    >>> levels = np.c_[noise[:, :5].cumsum(axis=0), noise[:, 5]]  # the last is stationary
    >>> np.flatnonzero(map_em.estimate(levels).vecm.beta).tolist()
    [5]
    """
    panel = np.asarray(panel, dtype=float)
    terms = terms or Terms()
    options = options or Options()
    if panel.ndim != 2:
        raise InputError(f"The data must have 2 dimensions (period, series), not {panel.ndim}.")
    names = range(panel.shape[1]) if names is None else names
    check_panel(panel, names)
    _check_settings(method, options, level, fdr, groups, sparse)
    n_rows, n_series = panel.shape
    may_follow = method == "calibrated" and groups is None and n_series > FEW_SERIES
    if rank is not None:
        check_count(
            "rank", rank, 0, n_series if may_follow and sparse else min(n_series, n_rows // 3)
        )
    check_seed(random_seed)
    with single_threaded_blas():
        shared: dict[str, Any] = {"rank": rank, "random_seed": random_seed, "progress": progress}
        if method == "johansen":
            return _by_johansen(panel, terms, k_ar_diff, names, level, options, **shared)
        system = laid_out(panel, terms, k_ar_diff, sparse, names)
        auto = k_ar_diff == "auto"
        if method != "calibrated":
            result = _by_algorithm(system, method, options, auto and sparse, **shared)
        elif sparse or rank is None:
            compile_ahead("estimates")
            search = _Search(options, k_ar_diff, level, fdr, random_seed, progress)
            followers = search.followers(system, rank, without_gaps) if may_follow else None
            if followers is None:
                result = search.relations(system, rank, groups, names)
            else:
                result = search.with_followers(system, rank, followers)
        else:
            return with_mode(system, _by_likelihood(system, rank), options)
        if sparse:
            return result
        dense = with_mode(system, _by_likelihood(system, result.vecm.beta.shape[1]), options)
        return replace(dense, path=result.path, ensemble=result.ensemble, evidence=result.evidence)


@dataclass(frozen=True)
class _Search:
    """The stages of the calibrated method, at a fit's settings."""

    options: Options
    k_ar_diff: int | str
    level: float
    fdr: float | None
    random_seed: int | None
    progress: Progress

    def _find(
        self,
        system: System,
        rank: int | None,
        groups: Sequence[Array] | None,
        *,
        share: float = 1.0,
        has_factors: bool = False,
    ) -> tuple[System, Array, Evidence]:
        """Run the search for single relations, at a ``share`` of the level."""
        return find_relations(
            system,
            self.options,
            auto_lags=self.k_ar_diff == "auto",
            groups=(np.arange(system.n_series),) if groups is None else tuple(groups),
            level=share * self.level,
            fdr=self.fdr and share * self.fdr,
            rank=rank,
            random_seed=self.random_seed,
            progress=self.progress,
            has_factors=has_factors,
        )

    def relations(
        self,
        system: System,
        rank: int | None,
        groups: Sequence[Array] | None,
        names: Sequence[object],
    ) -> Estimate:
        """Fit a panel in which few series follow common factors."""
        chosen, beta, evidence = self._find(system, rank, groups)
        check_spreads(chosen.net_levels, beta, names)
        found = on_relations(chosen, beta, self.options)
        if self.k_ar_diff == "auto" and own_lags_clash(chosen, found.vecm):
            found = on_relations(chosen.without_lags(), beta, self.options)
        return replace(found, evidence=evidence)

    def followers(
        self, system: System, rank: int | None, without_gaps: Array | None
    ) -> Followers | None:
        """Return them if they are many, or if the ``rank`` is too high for single relations."""
        if rank is not None and rank < min(fewest_relations(system.n_series), system.n_obs // 3):
            return None
        needed = rank is not None and rank > system.n_obs // 3
        level = self.fdr or self.level
        found = find_followers(
            system, self.k_ar_diff, without_gaps, level, self.random_seed, insist=needed
        )
        if found is not None and (needed or found.are_many):
            return found
        if without_gaps is not None and not without_gaps.all():
            found = find_followers(system, self.k_ar_diff, None, level, self.random_seed)
            if found is not None and found.are_many:
                note(
                    f"{found.follows.sum()} series follow common factors, but too few of them have "
                    "no gaps to make the factors of. So this fit has none, and its rank is likely "
                    "far too low. Drop the rows that most series lack, and fit again.",
                    ModelWarning,
                )
        return None

    def with_followers(self, system: System, rank: int | None, found: Followers) -> Estimate:
        """Fit a panel in which many do. The EM's mode is left until it is asked for."""

        def search(rest: System, rank: int | None, share: float) -> tuple[Array, Evidence]:
            rest = replace(rest, lags=fixed_lags(system.lags.order, rest.panel.shape))
            return self._find(rest, rank, None, share=share, has_factors=True)[1:]

        level = self.fdr or self.level
        auto = self.k_ar_diff == "auto"
        chosen, vecm, evidence = fit_with_followers(
            system, found, search, level=level, rank=rank, auto_lags=auto
        )
        scale = column_norms(residuals(chosen, vecm)) / np.sqrt(chosen.n_obs)
        vectors = np.c_[vecm.beta, np.eye(system.n_series)[:, uncovered_series(vecm)]]
        vectors *= chosen.n_obs / column_norms(chosen.net_levels @ vectors)
        basis = Basis(vectors, scale, vecm.gamma[..., 0])
        vecm = with_clear_loadings(chosen, vecm)
        return Estimate(chosen.lags, vecm, basis, mode=None, evidence=evidence)


def _check_settings(
    method: str, options: Options, level: float, fdr: float | None, groups: object, sparse: bool
) -> None:
    check_choice("method", method, METHODS)
    check_share("level", level)
    check_flags(sparse=sparse)
    for field in fields(options):
        changed = not np.array_equal(getattr(options, field.name), field.default)  # type: ignore[arg-type]
        if changed and field.name in _FOREIGN_OPTIONS[method]:
            raise InputError(f"{field.name} has no effect with method={method!r}.")
    if fdr is not None:
        check_share("fdr", fdr)
        if level != 0.01:
            raise InputError("fdr takes the place of level; give only one of them.")
    if method != "calibrated" and (groups is not None or fdr is not None):
        raise InputError(f"groups and fdr belong to the calibrated method, not to {method!r}.")
    if method in ALGORITHMS and level != 0.01:
        raise InputError(f"{method!r} gives no p-values, so level cannot apply.")
    if method == "johansen" and level < (least := 1 / (DRAWS + 1)):
        raise InputError(
            f"With method='johansen', level must be at least {least:g}, the smallest p-value that "
            "its bootstrap can give."
        )
    if groups is not None and not sparse:
        raise InputError(
            "sparse=False puts every series in every relation, so groups cannot apply."
        )


def laid_out(
    panel: Array, terms: Terms, k_ar_diff: Any, sparse: bool, names: Sequence[object]
) -> System:
    """Lay out the regression, with the lags that are known before any search."""
    n_rows, n_series = panel.shape
    auto = isinstance(k_ar_diff, str) and k_ar_diff == "auto"
    if not auto:
        check_count("k_ar_diff, unless 'auto',", k_ar_diff, 0, n_rows // 3)
    if (needed := ROWS_A_SEASON * terms.seasons) > n_rows:
        raise InputError(f"seasons={terms.seasons} needs {needed} rows, not {n_rows}.")
    lags = fixed_lags(0 if auto else k_ar_diff, panel.shape)
    if not sparse:
        lags = (
            choose_full_lags(panel, terms) if auto else Lags.uniform(k_ar_diff, n_series, full=True)
        )
    system = System(panel, terms, lags)
    others = np.hstack([terms.outside(system.rows), terms.inside(system.rows)])
    if 2 * others.shape[1] > system.n_obs or system.shared.shape[1] >= system.n_obs - 2:
        raise InputError(
            f"{system.n_obs} observations are too few for these seasons, exog and k_ar_diff."
        )
    if len(independent_columns(unit_columns(others))) < others.shape[1]:
        if terms.exog is None and terms.exog_coint is None:
            raise InputError(
                f"With seasons={terms.seasons}, some season never has a row, or only after a gap."
            )
        what = "exog" if terms.exog_coint is None else "exog or exog_coint"
        raise InputError(f"{what} is constant, or collinear with itself or the other terms.")
    check_unexplained(system.changes, system.partial(np.empty((n_series, 0)))[0], names)
    return system


def _own_lags(system: System, beta: Array) -> Array:
    return system.own_lag_coefficients(system.controls_with(beta), system.changes)


def _relation_basis(system: System, beta: Array) -> tuple[Basis, Design]:
    """Set up the spike-and-slab regression on the relations and single series."""
    own = _own_lags(system, beta)
    scale = column_norms(system.partial(beta)[0]) / np.sqrt(system.n_obs)
    scale = np.maximum(scale, 1e-6 * system.typical_change)
    design = relation_design(system.net_changes(own), system.net_levels, beta, scale)
    return Basis(design.basis, scale, own), design


def relation_spike_rate(system: System, options: Options) -> Array:
    """Return each equation's spike rate, for a basis of relations and single series."""
    # A coefficient's standard error is 1/T, so the factor is a threshold for its t-statistic.
    default = system.n_obs * (0.5 + np.sqrt(2 * np.log(system.n_series * system.n_obs)))
    return options.filled("spike_rate", system.n_series, default)


def with_mode(system: System, fitted: Estimate, options: Options) -> Estimate:
    """Add the EM's mode to a fit that has none."""
    if fitted.mode is not None:
        return fitted
    design = fitted.basis.design(system)
    rate = relation_spike_rate(system, options)
    return replace(fitted, mode=highest_mode(design, rate, options))


def spread_half_lives(
    system: System, beta: Array, inside: Array | None = None, imposed: Imposed | None = None
) -> Array:
    """Return each relation's half-life, from an autoregression of its spread alone.

    Every method takes its half-lives from here, so they depend on the data, the terms and the
    weights, and on nothing else of a fit.

    The autoregression frees the terms inside the relations. If their weights in ``inside`` were
    ``imposed``, a share w of a deviation may never close. The rest must then fall to
    (1/2 - w) / (1 - w) of its size, which at a steady rate takes log2((1 - w) / (1/2 - w)) of its
    own half-lives. From w = 1/2 on the deviation never halves.
    """
    half_life = own_half_lives(system, beta)
    if imposed is None or inside is None:
        return half_life
    for relation, may_move in enumerate(imposed.free.T):
        free = free_inside(imposed.directions[:, may_move], system.n_series)
        if free.shape[1] < len(inside):
            lasting = lasting_share(system, beta[:, relation], inside[:, relation], free)
            if lasting < 0.5:
                half_life[relation] *= np.log2((1 - lasting) / (0.5 - lasting))
            else:
                half_life[relation] = np.inf
    return half_life


def on_relations(
    system: System,
    beta: Array,
    options: Options,
    pivots: Array | None = None,
    inside: Array | None = None,
    imposed: Imposed | None = None,
) -> Estimate:
    """Find the relations' sparse loadings; and their pivots and inside terms, unless given."""
    rank = beta.shape[1]
    if pivots is None:
        changes = system.net_changes(_own_lags(system, beta))
        pivots = adjusting_pivots(system, free_loadings(changes, system.net_levels @ beta), beta)
    beta = beta / beta[pivots, np.arange(rank)]
    basis, design = _relation_basis(system, beta)
    mode = highest_mode(design, relation_spike_rate(system, options), options)
    kept = (beta != 0) | is_small(system.n_series, system.n_obs, system.terms)
    selected = mode.coefficients[:rank].T != 0
    half_life = spread_half_lives(system, beta, inside, imposed)

    def estimates(kept: Array) -> Vecm:
        def from_regression(changes: Array, spreads: Array) -> Vecm:
            alpha = sparse_loadings(changes, spreads, kept, selected)
            return complete(system, alpha, beta, pivots, inside, half_life=half_life)

        vecm = from_regression(system.net_changes(basis.own_lags), system.net_levels @ beta)
        if not vecm.inside.size:
            return vecm
        # So far the inside terms were free, and now they enter through the relations.
        changes = system.without_own_lags(system.changes, basis.own_lags)
        return from_regression(*_net_of_shared(system, changes, beta, vecm.inside))

    vecm = estimates(kept)
    # The loadings on a near identity are large and noisy. That noise cancels within a relation
    # only if all of its series have the same spreads in their equations.
    alike = kept | beta.any(axis=1, keepdims=True)
    if (alike != kept).any() and is_explosive(system, vecm):
        vecm = min(vecm, estimates(alike), key=partial(largest_root, system))
    vecm = with_clear_loadings(system, replace(vecm, imposed=imposed))
    return Estimate(system.lags, vecm, basis, mode)


def _net_of_shared(system: System, changes: Array, beta: Array, inside: Array) -> list[Array]:
    """Return ``changes`` and the spreads, net of the regressors that enter all equations freely."""
    spreads = system.levels @ beta + system.terms.inside(system.rows) @ inside
    return [project_out(orthonormal_basis(system.shared), x) for x in (changes, spreads)]


def _by_johansen(
    panel: Array,
    terms: Terms,
    k_ar_diff: Any,
    names: Sequence[object],
    level: float,
    options: Options,
    rank: int | None,
    random_seed: int | None,
    progress: Progress,
) -> Estimate:
    """Follow the textbook: choose the lags, test the ranks in turn, and maximise the likelihood."""
    auto = isinstance(k_ar_diff, str) and k_ar_diff == "auto"
    system = laid_out(panel, terms, 0 if auto else k_ar_diff, sparse=False, names=names)
    check_rows(system, "Johansen's method", "Use fewer series or lags, or the default method.")
    if auto:
        system = laid_out(panel, terms, akaike_order(panel, terms), sparse=False, names=names)
    if rank is not None:
        return _by_likelihood(system, rank)
    test = trace_test(system, level, random_seed, options.threads, progress)
    rank = test.rank_at(level)
    _note_rank_with_more_lags(system, rank, level, names, random_seed, options.threads, progress)
    return replace(_by_likelihood(system, rank), trace=test)


def _note_rank_with_more_lags(
    system: System,
    rank: int,
    level: float,
    names: Sequence[object],
    random_seed: int | None,
    threads: int | None,
    progress: Progress,
) -> None:
    """Note the first longer lag at which the trace test gives another rank.

    The whole test runs only if a quick look leaves doubt. It is then the very test that a fit with
    those lags would run, so the user can reproduce the rank in the note.
    """
    order = system.lags.order
    for longer_order in range(order + 1, order + MORE_LAGS + 1):
        try:
            longer = laid_out(system.panel, system.terms, longer_order, sparse=False, names=names)
        except InputError:  # no fit with so many lags is possible
            return
        if longer.n_obs <= ROOMY * rows_needed(longer):
            return
        if clearly_has_rank(longer, rank, level, random_seed, threads):
            continue
        with collecting(hold=True):  # its notes are about another model
            other_rank = trace_test(longer, level, random_seed, threads, progress).rank_at(level)
        if other_rank != rank:
            note(
                f"The rank depends on the lags: the trace test gives {rank} with "
                f"k_ar_diff={order}, but {other_rank} with k_ar_diff={longer_order}. Too few lags "
                "can invent or hide relations, and too many cost power, so check the residuals."
            )
            return


def _by_likelihood(system: System, rank: int) -> Estimate:
    """Return Johansen's estimates."""
    vectors, pivots = echelon_form(system, maximum_likelihood(system, rank), first_rows=True)
    return with_loadings(system, None, vectors, pivots)


def with_loadings(
    system: System,
    alpha: Array | None,
    vectors: Array,
    pivots: Array,
    imposed: Imposed | None = None,
) -> Estimate:
    """Complete a dense fit from beta with its inside terms. By default alpha is least squares'."""
    beta, inside = vectors[: system.n_series], vectors[system.n_series :]
    if alpha is None:
        alpha = free_loadings(*_net_of_shared(system, system.changes, beta, inside))
    half_life = spread_half_lives(system, beta, inside, imposed)
    vecm = complete(system, alpha, beta, pivots, inside, half_life=half_life)
    vecm = replace(vecm, imposed=imposed)
    basis = _relation_basis(system, beta)[0]
    return Estimate(system.lags, with_clear_loadings(system, vecm), basis, None)


def note_exact_fit(system: System, method: str) -> None:
    """Warn when one of the paper's algorithms has more series than the rows can support."""
    if method in ALGORITHMS and system.n_obs - system.controls.shape[1] <= system.n_series:
        note(
            f"With {system.n_series} series and {system.n_obs} observations the pre-estimate fits "
            f"exactly, so the relations of {method} may be pure in-sample fit. Check them on later "
            "data, or use the calibrated method.",
            ModelWarning,
        )


def _by_algorithm(
    system: System, method: str, options: Options, auto_lags: bool, **shared: Any
) -> Estimate:
    """Run one of the paper's algorithms; again if its relations leave lags to be modelled."""
    note_exact_fit(system, method)
    given = np.empty((system.n_series, 0))
    if auto_lags or system.lags.own.any():
        plain = replace(system, lags=Lags.uniform(0, system.n_series))
        with collecting(hold=True) as said:
            first = _run_algorithm(plain, given, method, options, **shared)
        given = first.vecm.beta
        if auto_lags:
            system = replace(system, lags=choose_lags(system.panel, system.terms, given))
        if not system.lags.order:
            release(said)
            return first
    return _run_algorithm(system, given, method, options, **shared)


def _run_algorithm(
    system: System,
    given: Array,
    method: str,
    options: Options,
    random_seed: int | None,
    **shared: Any,
) -> Estimate:
    own, ensemble = _own_lags(system, given), None
    design = paper_design(system.net_changes(own), system.net_levels, pivot=options.pivot)
    if method == "algorithm1":
        mode, path = algorithm1(design, options, **shared)
    else:
        mode, path, ensemble = algorithm2(design, options, random_seed=random_seed, **shared)
    equations = mode.active[independent_columns(mode.coefficients[:, mode.active])]
    rows = design.pi(mode.coefficients[:, equations], equations)
    beta, pivots = echelon_form(system, rows.T, first_rows=False)
    alpha = design.pi(mode.coefficients)[:, pivots]
    vecm = complete(system, alpha, beta, pivots, half_life=spread_half_lives(system, beta))
    return Estimate(system.lags, vecm, Basis(design.basis, design.scale, own), mode, path, ensemble)
