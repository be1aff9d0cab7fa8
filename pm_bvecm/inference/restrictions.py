"""`Fit.test_restrictions`."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from map_em import theory
from map_em.errors import InputError, check_count, check_seed
from map_em.notes import collecting
from map_em.vecm.johansen import check_rows
from map_em.vecm.trace import with_full_lags
from pm_bvecm.inference import hypotheses
from pm_bvecm.inference.hypotheses import as_list, as_relations, as_term
from pm_bvecm.inference.ranks import FEWER
from pm_bvecm.inference.verdict import Verdict
from pm_bvecm.record import Record


def test_restrictions(
    record: Record,
    zero: Any,
    known: Any,
    weakly_exogenous: Any,
    relations: Any,
    draws: int,
    random_seed: int | None,
) -> Verdict:
    """See `Fit.test_restrictions`. The verdict's ``fit`` is a record."""
    started, system = time.perf_counter(), with_full_lags(record.system)
    check_count("draws", draws, 19)
    check_seed(random_seed)
    if not record.rank:
        raise InputError("At rank 0 there is no relation to restrict. Fit with rank=1 or more.")
    check_rows(system, "Testing restrictions", FEWER)
    names = hypotheses.Names(list(record.series), record.inside_names)
    zero, exogenous = [as_term(term, "zero") for term in as_list(zero)], as_list(weakly_exogenous)
    fixed = as_relations(known, names, "known")
    if any(len(relation) > 1 for relation in fixed):
        raise InputError("known needs every weight, as in {'a': 1, 'b': -1}. Or use relations=.")
    listed = fixed + as_relations(relations, names, "relations")
    if not (zero or listed or exogenous):
        raise InputError(
            "There is nothing to test. Give zero, known, weakly_exogenous or relations."
        )
    what = "known" if relations is None else "relations" if not fixed else "known and relations"
    hypothesis = hypotheses.hypothesis_of(
        names, theory.level_sizes(system), record.rank, listed, what, zero, exogenous
    )
    settings, rng = record.settings, np.random.default_rng(random_seed)
    with collecting() as said:
        tested = theory.test_hypothesis(system, hypothesis, settings.options, draws, rng)
    sums = " and ".join(f"{hypotheses.written(term)} = 0" for term in zero)
    words = [f"in every relation, the weights obey {sums}"] if zero else []
    for one in listed:
        words.append(f"{hypotheses.relation_in_words(one, record.inside_names)} is a relation")
    if exogenous:
        words.append(f"no relation moves {', '.join(map(str, exogenous))}")
    settings = replace(
        settings,
        rank=record.rank,
        k_ar_diff=system.lags.order,
        sparse=False,
        groups=None,
        beta=None,
        restrictions=words,
    )
    seconds = time.perf_counter() - started
    restricted = replace(record, settings=settings, estimate=tested.estimate, seconds=seconds)
    return Verdict(
        "; ".join(words),
        tested.statistic,
        tested.freedom,
        float(stats.chi2.sf(tested.statistic, tested.freedom)),
        tested.p_value,
        _note(record, tested.freedom, bool(listed)),
        restricted.with_notes(said),
    )


def _note(record: Record, freedom: int, listed: bool) -> str:
    settings = record.settings
    said = [
        f"The alternative is Johansen's model of all {record.n_series} series, taking rank "
        f"{record.rank} and k_ar_diff={record.estimate.lags.order} as known."
        if freedom
        else "These restrictions only identify the relations, so there is nothing to test."
    ]
    if listed and record.inside_names:
        said.append(
            f"Free in each relation unless it says otherwise: {', '.join(record.inside_names)}."
        )
    if freedom and record.vecm.imposed is not None:
        said.append("What this fit already imposes plays no part.")
    elif freedom and settings.sparse:
        said.append(
            "The search's zeros play no part. The p-values hold for a hypothesis from theory, and "
            "are too high for one that the search suggested on these data."
        )
    return " ".join(said)
