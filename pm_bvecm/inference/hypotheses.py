"""Turn relations and restrictions, given by the series' names, into spaces of weights."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError
from map_em.vecm.restricted import Hypothesis
from map_em.vecm.spaces import reduced_echelon, where_zero
from pm_bvecm.support.sums import times, weighted_sum

#: Weights that enter together, by name. A relation is its first term plus any multiple of others.
Term = dict[str, float]
Relation = list[Term]


class Names:
    """The series, and then the terms inside the relations: the rows of beta."""

    def __init__(self, series: Sequence[Any], inside: Sequence[str]) -> None:
        self.all, self.n_series = [*map(str, series), *inside], len(series)
        self._inside = list(inside)

    def row(self, name: Any, what: str) -> int:
        """Return a name's row, or say why it has none."""
        name = str(name)
        if self.all.count(name) == 1:
            return self.all.index(name)
        if name in self.all:
            raise InputError(
                f"{what} names {name!r}, which is both a series and a term. Rename it."
            )
        codes = {"constant": "'ci'", "trend": "'coli'"}
        hint = f" Only deterministic={codes[name]} puts one inside them." if name in codes else ""
        raise InputError(
            f"{what} names {name!r}, which the relations cannot hold. They can hold "
            f"{listed(self.all[: self.n_series], 12)}"
            + (f", and {listed(self._inside)}." if self._inside else ".")
            + hint
        )

    def vector(self, term: Term, what: str) -> Array:
        """Return a term's weights, by row."""
        weights = np.zeros(len(self.all))
        for name, weight in term.items():
            weights[self.row(name, what)] = weight
        return weights


def _is_list(value: Any) -> bool:
    return pd.api.types.is_list_like(value) and not isinstance(value, Mapping | pd.Series)


def as_term(given: Any, what: str) -> Term:
    """Read a name, or a mapping from names to weights."""
    if not isinstance(given, Mapping | pd.Series):
        if _is_list(given):
            raise InputError(f"{what} needs names, or weights by name, and not {given!r}.")
        return {str(given): 1.0}
    for name, weight in given.items():
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise InputError(f"In {what}, the weight of {name!r} must be a number, not {weight!r}.")
    return {str(name): float(weight) for name, weight in given.items()}


def as_list(given: Any) -> list[Any]:
    """Take one thing for a list of it."""
    return [] if given is None else list(given) if _is_list(given) else [given]


def _relation(given: Any, what: str) -> Relation:
    if not isinstance(given, Mapping | pd.Series):
        return [as_term(term, what) for term in as_list(given)]
    free = [name for name, weight in given.items() if pd.isna(weight) is True]
    fixed = as_term({name: weight for name, weight in given.items() if name not in free}, what)
    terms = [as_term(name, what) for name in free]
    return [fixed, *terms] if fixed else terms


def as_relations(given: Any, names: Names, what: str) -> list[Relation]:
    """Read one relation or several: weights by name, lists of terms, a frame or an array."""
    if isinstance(given, pd.DataFrame):
        given = [given.iloc[:, column] for column in range(given.shape[1])]
    elif _is_array(given, names):
        weights = np.asarray(given, float).reshape(len(given), -1)
        if len(weights) not in (names.n_series, len(names.all)):
            raise InputError(
                f"As an array, {what} needs a row for each of the {names.n_series} series and a "
                f"column for each relation; its shape is {np.shape(given)}."
            )
        given = [dict(zip(names.all, column, strict=False)) for column in weights.T]
    given = as_list(given)
    if not all(pd.api.types.is_list_like(one) for one in given):  # bare names are terms
        given = [given]
    return [_relation(one, what) for one in given]


def _is_array(given: Any, names: Names) -> bool:
    """Say whether there are only numbers, which are not the names of series."""
    if isinstance(given, np.ndarray):
        return given.dtype.kind in "iuf"
    cells = [cell for row in as_list(given) for cell in as_list(row)]
    numbers = bool(cells) and all(isinstance(cell, Real) for cell in cells)
    even = len({len(as_list(row)) for row in as_list(given)}) == 1
    if not (numbers and even and all(str(cell) in names.all for cell in cells)):
        return numbers and even
    if len(given) == names.n_series:
        raise InputError(
            f"{given!r} could be weights, or the names of series. Pass weights as a NumPy array or "
            "by name, and names as text."
        )
    return False


def written(term: Term) -> str:
    """Write weights as a sum."""
    return weighted_sum(term.items(), digits=6)


def relation_in_words(relation: Relation, inside: Sequence[str] = ()) -> str:
    """Write a relation, with b1, b2 and so on for its free weights.

    It also says which of the ``inside`` terms the relation bars.
    """
    terms = [written(term) for term in relation if any(term.values())]
    present = {name for term in relation for name in term if term[name]}
    free = [
        f"b{n}{times(present)}{f'({text})' if ' ' in text else text}"
        for n, text in enumerate(terms[1:], 1)
    ]
    barred = [name for term in relation for name in term if name in inside and name not in present]
    return " + ".join(terms[:1] + free) + (f" (without {', '.join(barred)})" if barred else "")


def _space(relation: Relation, names: Names, zeros: list[Array], what: str) -> tuple[Array, int]:
    """Return a relation's space and pivot. Inside terms that it does not name are free."""
    columns = [names.vector(term, what) for term in relation]
    series = [names.row(name, what) for term in relation[:1] for name in term]
    series = [row for row in series if row < names.n_series and columns[0][row]]
    text = relation_in_words(relation)
    if not series:
        raise InputError(f"Each relation in {what} must start with a series, unlike {text!r}.")
    pivot = next((row for row in series if columns[0][row] == 1), series[0])
    named = {name for term in relation for name in term}
    columns += [names.vector({n: 1}, what) for n in names.all[names.n_series :] if n not in named]
    space = np.column_stack([column for column in columns if column.any()])
    if len(reduced_echelon(space)[1]) < space.shape[1]:
        raise InputError(f"The relation {text!r} in {what} is redundant: one term repeats others.")
    for weights in zeros:
        space = where_zero(space, weights)
    if not space[pivot].any():
        raise InputError(f"The restrictions contradict each other: {text!r} cannot obey zero.")
    return reduced_echelon(space, [pivot])[0], pivot


def _common(zero: list[Term], names: Names, rank: int) -> tuple[Array, list[Array]]:
    space, zeros = np.eye(len(names.all)), [names.vector(term, "zero") for term in zero]
    for term, weights in zip(zero, zeros, strict=True):
        if (narrower := where_zero(space, weights)) is space:
            cause = "follows from those before it" if weights.any() else "has no weight"
            raise InputError(f"The restriction {written(term)!r} in zero is redundant: it {cause}.")
        space = narrower
    if (left := len(reduced_echelon(space[: names.n_series])[1])) < rank:
        raise InputError(
            f"The restrictions in zero contradict rank {rank}: they leave room for only {left} "
            "relations among the series."
        )
    return space, zeros


def _may_adjust(exogenous: list[Any], names: Names, rank: int) -> Array:
    rows = [names.row(name, "weakly_exogenous") for name in exogenous]
    if terms := [names.all[row] for row in rows if row >= names.n_series]:
        raise InputError(f"weakly_exogenous must name series, and {listed(terms)} is none.")
    if len(set(rows)) < len(rows):
        raise InputError("weakly_exogenous is redundant: it names a series twice.")
    if names.n_series - len(rows) < rank:
        raise InputError(
            f"weakly_exogenous contradicts rank {rank}: at least {rank} series must adjust, and it "
            f"leaves {names.n_series - len(rows)}."
        )
    return ~np.isin(np.arange(names.n_series), rows)


def hypothesis_of(
    names: Names,
    sizes: Array,
    rank: int,
    relations: list[Relation],
    what: str,
    zero: Sequence[Term] = (),
    exogenous: Sequence[Any] = (),
) -> Hypothesis:
    """Check that restrictions agree and identify the listed ``relations``, and return them.

    ``sizes`` are the scales of the rows of beta, and ``what`` names the relations' argument.
    """
    if len(relations) > rank:
        raise InputError(f"{what} lists {len(relations)} relations, but the rank is {rank}.")
    common, zeros = _common(list(zero), names, rank)
    found = [_space(relation, names, zeros, what) for relation in relations]
    hypothesis = Hypothesis(
        tuple(space for space, _ in found),
        tuple(pivot for _, pivot in found),
        common,
        rank - len(relations),
        _may_adjust(list(exogenous), names, rank),
    )
    typical = (hypothesis.random(np.random.default_rng(0), sizes) * sizes[:, None])[
        : names.n_series
    ]
    if np.linalg.matrix_rank(typical / np.linalg.norm(typical, axis=0), 1e-10) < rank:
        raise InputError(f"The relations in {what} are redundant: one is a combination of others.")
    if loose := [relation_in_words(relations[n]) for n in hypothesis.unidentified(sizes)]:
        raise InputError(
            f"Not identified in {what}: {listed(loose)}. "
            f"Adding some of the other relations would give one of the same form. At rank {rank} "
            f"each needs at least {rank - 1} restrictions that the others do not all obey."
        )
    return hypothesis
