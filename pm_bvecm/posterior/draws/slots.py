"""The relations of a joint posterior, from the slots that hold them."""

from typing import NamedTuple

import numpy as np

from map_em.arrays import Array


class Members(NamedTuple):
    """For each member of a slot: the place of its series, and the number of the slot."""

    series: Array
    slots: Array


class Relations(NamedTuple):
    """Alpha and beta (..., series, relation), and the terms' weights (..., term, relation)."""

    alpha: Array
    beta: Array
    inside: Array


def filled_slots(
    members: Members, n_series: int, *, included: Array, loading: Array, weight: Array, terms: Array
) -> Relations:
    """Return each draw's filled slots as columns, and then zeros up to the highest rank.

    ``included`` is (..., slot), ``loading`` and ``weight`` are (..., member), and ``terms`` is
    (..., term, slot).
    """
    highest_rank = included.sum(axis=-1).max()
    columns = included.cumsum(axis=-1) - 1
    *draw, member = np.nonzero(included[..., members.slots])
    entries = *draw, members.series[member], columns[*draw, members.slots[member]]
    alpha, beta = np.zeros((2, *included.shape[:-1], n_series, highest_rank))
    alpha[entries] = loading[*draw, member]
    beta[entries] = weight[*draw, member]
    filled_first = np.argsort(~included, axis=-1, kind="stable")[..., None, :highest_rank]
    return Relations(alpha, beta, np.take_along_axis(terms, filled_first, axis=-1))


def one_for_each_column(pi: Array, pi_inside: Array) -> Relations:
    """Let each series and each term stand for a relation, whose loadings are its column of Pi."""
    alpha = np.concatenate([pi, pi_inside], axis=2)
    count, n_series, width = alpha.shape
    identity = np.broadcast_to(np.eye(width), (count, width, width))
    return Relations(alpha, identity[:, :n_series], identity[:, n_series:])


def member_label(series: object, candidate: str) -> str:
    """Name a series as a member of a candidate."""
    return f"{series} in {candidate}"
