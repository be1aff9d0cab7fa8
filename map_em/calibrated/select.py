"""Accept relations one at a time, for as long as the best candidate beats the noise floor."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from map_em.arrays import Array
from map_em.calibrated.leads import without_leads
from map_em.calibrated.null import Null
from map_em.calibrated.relations import Relation, connected, fit_relation, stack, tidy, widen
from map_em.calibrated.search import DENSE, KINDS, Candidate, Search, normalised
from map_em.errors import InputError, ModelWarning
from map_em.lags import choose_lags, depend_on_spreads
from map_em.options import Options
from map_em.parallel import Progress, silent
from map_em.system import System

#: Candidates of each kind that a step looks at, and near misses that are reported.
SHORTLIST = 5
#: A null from an earlier step may end the search while this share of its trends remains.
FRESH = 0.95
#: A p-value this far under the level needs no fresher null.
DECISIVE = 1e-3
#: A sparser candidate is preferred when it has this share of the best standardised score.
CLOSE = 0.7
#: Below this p-value a candidate that failed is tried again with the lags that it implies.
PROMISING = 0.5
MAX_REPAIRS = 10


@dataclass(frozen=True)
class Evidence:
    """What the search saw. Step k asks whether there are more than k relations.

    Attributes
    ----------
    p_values
        For each relation, the chance that a search of noise finds a candidate as strong.
    step_score, step_critical, step_p_value, step_kind, step_accepted
        For each step: its candidate's standardised score, the score needed at ``level``, its
        p-value and kind, and whether it became a relation.
    step_null
        The best standardised score of each bootstrap panel, by step and draw; padded with NaN.
    near_weights, near_p_values
        The best candidates that were not accepted, as columns of weights, and their p-values.
    """

    p_values: Array
    step_score: Array
    step_critical: Array
    step_p_value: Array
    step_kind: Array
    step_accepted: Array
    step_null: Array
    near_weights: Array
    near_p_values: Array


@dataclass(frozen=True)
class _Step:
    kind: int
    score: float
    critical: float
    p_value: float
    maxima: Array
    accepted: bool


class _Selector:
    """The state of the search: the relations so far, their lags and the null in use."""

    def __init__(
        self,
        system: System,
        auto_lags: bool,
        search: Search,
        level: float,
        options: Options,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self.system, self.auto_lags, self.search, self.level = system, auto_lags, search, level
        self.options, self.rng, self.progress = options, rng, progress
        self.relations: list[Relation] = []
        self.steps: list[_Step] = []
        self.lags_open = auto_lags
        self.update_lags()
        self.lags_open = auto_lags and depend_on_spreads(system.panel)
        self.null = self._new_null()

    @property
    def beta(self) -> Array:
        return stack(self.relations, self.system.n_series)

    def update_lags(self) -> None:
        if self.lags_open:
            lags = choose_lags(self.system.panel, self.system.terms, self.beta)
            if lags != self.system.lags:
                self.system = replace(self.system, lags=lags)

    def shed_lags(self, found: list[Candidate]) -> bool:
        """Drop lags that only mimic the best candidate's error correction; say if any did."""
        lags = self.system.lags
        if not self.lags_open or not lags.order or not found or self.p_value(found[0]) > PROMISING:
            return False
        best = fit_relation(self.system, self.beta, np.array(found[0].series), 1.0)
        fewer = choose_lags(self.system.panel, self.system.terms, np.c_[self.beta, best.weights])
        if sum(fewer.orders) >= sum(lags.orders):
            return False
        self.system = replace(self.system, lags=fewer)
        return True

    def _new_null(self) -> Null:
        draws, threads = self.options.max_null_draws, self.options.threads
        return Null(self.system, self.beta, self.search, self.rng, draws, threads, self.progress)

    def p_value(self, candidate: Candidate) -> float:
        return self.null.p_value(self.standard(candidate))

    def standard(self, candidate: Candidate) -> float:
        return self.null.standardise(candidate.kind, candidate.score)

    def shortlist(self) -> list[Candidate]:
        """Search, bring the null up to the decision, and return candidates, strongest first."""
        changes, levels = normalised(self.system, self.beta)
        found = self.search.candidates(changes, levels, SHORTLIST)
        best = np.full(len(KINDS), -np.inf)
        for candidate in found:
            best[candidate.kind] = max(best[candidate.kind], candidate.score)
        if not self._needs_new_null(found):
            self.null.refine(best, self.level)
        if self._needs_new_null(found):
            self.null = self._new_null()
            self.null.refine(best, self.level)
        found = [candidate for candidate in found if self.standard(candidate) > -np.inf]
        found.sort(key=self.standard, reverse=True)
        return self._confirmed(found[: len(KINDS) * SHORTLIST], changes, levels)

    def _needs_new_null(self, found: list[Candidate]) -> bool:
        """A null from an earlier step may settle clear cases, but never a narrow acceptance."""
        p_value = min(map(self.p_value, found), default=0)
        trends, then = (self.system.n_series - b.shape[1] for b in (self.beta, self.null.beta))
        old_lags, lags = self.null.system.lags, self.system.lags
        if p_value <= DECISIVE * self.level or (trends == then and old_lags == lags):
            return False
        return p_value <= self.level or trends < FRESH * then or old_lags.order != lags.order

    def _confirmed(self, found: list[Candidate], changes: Array, levels: Array) -> list[Candidate]:
        """Guard against leads in those of ``found``, strongest first, that could be accepted."""
        lags = self.system.lags
        done: list[Candidate] = []
        if lags.full or not (lags.order or self.auto_lags):
            return found
        for candidate in found:
            if (
                self.p_value(candidate) <= self.level
                and self._choice([*done, candidate]) is candidate
            ):
                candidate = without_leads(candidate, self.search, self.system, changes, levels)
            done.append(candidate)
        return sorted(done, key=self.standard, reverse=True)

    def _choice(self, found: list[Candidate]) -> Candidate | None:
        """Return the sparsest significant candidate among those close to the strongest."""
        significant = [one for one in found if self.p_value(one) <= self.level]
        bar = CLOSE * max(map(self.standard, significant), default=0)
        close = [one for one in significant if self.standard(one) >= bar] or significant
        return min(close, key=lambda one: (one.kind, -self.standard(one)), default=None)

    def next_candidate(self) -> tuple[Candidate | None, list[Candidate]]:
        """Return the next step's candidate and its rivals, repairing relations on the way."""
        for _ in range(MAX_REPAIRS):
            found = self.shortlist()
            candidate = self._choice(found)
            if candidate is None:
                candidate = found[0] if found else None
                if self.shed_lags(found):
                    continue
                break
            series = np.array(candidate.series)
            if not connected(self.relations, series)[0]:
                break
            widened = widen(self.system, self.relations, series)
            changes, levels = normalised(self.system, stack(widened, self.system.n_series))
            score = self.search.rescore(candidate.kind, changes[:, series], levels[:, series])
            candidate = replace(candidate, score=min(score, candidate.score))
            if self.p_value(candidate) <= self.level:
                break
            self.relations = widened
        return candidate, found

    def record(self, candidate: Candidate, accepted: bool) -> None:
        critical = self.null.critical_value(self.level)
        score, p_value = self.standard(candidate), self.p_value(candidate)
        self.steps.append(
            _Step(candidate.kind, score, critical, p_value, self.null.maxima, accepted)
        )

    def accept(self, candidate: Candidate) -> None:
        series = np.array(candidate.series)
        self.relations.append(fit_relation(self.system, self.beta, series, self.p_value(candidate)))
        self.update_lags()
        group = connected(self.relations, series)[0]
        newest_first = group[::-1][: self.search.max_basket]
        self.relations = tidy(self.system, self.search, self.relations, newest_first)
        self.progress("relations")

    def evidence(self, rivals: list[Candidate]) -> Evidence:
        nearest: dict[tuple[int, ...], Candidate] = {}
        for rival in rivals:
            if rival.kind < DENSE and len(nearest) < SHORTLIST:
                nearest.setdefault(rival.series, rival)
        near = [
            fit_relation(self.system, self.beta, np.array(series), self.p_value(rival))
            for series, rival in nearest.items()
        ]
        steps = self.steps
        null = np.full((len(steps), max((len(step.maxima) for step in steps), default=0)), np.nan)
        for row, step in zip(null, steps, strict=True):
            row[: len(step.maxima)] = step.maxima
        return Evidence(
            p_values=np.array([one.p_value for one in self.relations]),
            step_score=np.array([step.score for step in steps]),
            step_critical=np.array([step.critical for step in steps]),
            step_p_value=np.array([step.p_value for step in steps]),
            step_kind=np.array([KINDS[step.kind] for step in steps], dtype=str),
            step_accepted=np.array([step.accepted for step in steps], dtype=bool),
            step_null=null,
            near_weights=stack(near, self.system.n_series),
            near_p_values=np.array([one.p_value for one in near]),
        )


def find_relations(
    system: System,
    options: Options,
    *,
    auto_lags: bool,
    groups: tuple[Array, ...],
    level: float,
    rank: int | None,
    random_seed: int | None,
    progress: Progress = silent,
) -> tuple[System, Array, Evidence]:
    """Return the system with its final lags, the relations as columns of beta, and the evidence.

    With ``rank``, the best candidates are accepted until there are that many, significant or not.
    """
    search = Search.over(system, groups, options.max_basket)
    rng = np.random.default_rng(random_seed)
    selector = _Selector(system, auto_lags, search, level, options, rng, progress)
    limit = min(system.n_series, system.n_obs // 3)
    rivals: list[Candidate] = []
    while len(selector.relations) < system.n_series:
        candidate, rivals = selector.next_candidate()
        if candidate is None:
            break
        count = len(selector.relations)
        wanted = selector.p_value(candidate) <= level if rank is None else count < rank
        if wanted and rank is None and count >= limit:
            wanted = False
            message = (
                f"The search stopped at {limit} relations, all that {system.n_obs} rows allow."
            )
            warnings.warn(message, ModelWarning, stacklevel=2)
        selector.record(candidate, wanted)
        if not wanted:
            break
        selector.accept(candidate)
        rivals = []
    if len(selector.relations) < (rank or 0):
        raise InputError(f"rank={rank} is more than the {len(selector.relations)} candidates here.")
    evidence = selector.evidence(rivals)  # the rivals were scored beside these very spreads
    everything = list(range(len(selector.relations)))
    selector.relations = tidy(selector.system, search, selector.relations, everything)
    return selector.system, selector.beta, evidence
