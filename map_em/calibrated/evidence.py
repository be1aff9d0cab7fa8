"""The record of a search."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array

#: Every search settles the rank at these levels too, so that it can say when they disagree.
USUAL_LEVELS = (0.01, 0.05, 0.1)


@dataclass(frozen=True)
class Evidence:
    """What the search saw. Step k asks whether there are more than k relations.

    The steps go on past the last relation, until one fails at all of `USUAL_LEVELS`.

    Attributes
    ----------
    p_values
        For each relation, the chance that a search of noise finds a candidate as strong.
    step_score, step_critical, step_p_value, step_kind, step_accepted
        For each step: its candidate's strength, the strength needed, its p-value and kind, and
        whether it became a relation.
    step_q_value
        The lowest false discovery rate at which each step is accepted, among the steps taken.
    step_null
        The greatest strength in each bootstrap panel, by step and draw; padded with NaN.
    near_weights, near_p_values
        The best candidates that were not accepted, as columns of weights, and their p-values.
    """

    p_values: Array
    step_score: Array
    step_critical: Array
    step_p_value: Array
    step_q_value: Array
    step_kind: Array
    step_accepted: Array
    step_null: Array
    near_weights: Array
    near_p_values: Array

    def rank_at(self, level: float) -> int:
        """Count the steps before the first that fails at ``level``."""
        return int(np.cumprod(self.step_p_value <= level).sum())
