"""The record of a search."""

from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array

#: Every search settles the rank at these levels too, so that it can say when they disagree.
USUAL_LEVELS = (0.01, 0.05, 0.1)
#: The search goes on past a step that fails, as long as its p-value is at most this.
LOOK_AHEAD = 0.25
#: Smaller p-values are far extrapolations, and carry no more weight than this one.
SMALLEST_POOLED = 1e-4


def pooled(p_values: Array) -> Array:
    """Return the level at which each step passes, alone or carried by the steps after it.

    That is the least geometric mean of the p-values from that step to any later one. Noise offers
    its candidates in order of strength, so a false step is hardly ever followed by a clearer one.
    Even if two p-values were independent, the second would raise a level of 5% only to 5.4%.
    """
    logs = np.log(np.maximum(p_values, SMALLEST_POOLED))
    runs = (logs[step:].cumsum() / np.arange(1, len(logs) - step + 1) for step in range(len(logs)))
    carried = np.exp([means[1:].min(initial=0) for means in runs])
    return np.minimum(p_values, carried)


def leading(passes: Array) -> int:
    """Count the steps before the first that fails."""
    return int(np.cumprod(passes).sum())


@dataclass(frozen=True)
class Evidence:
    """What the search saw. Step k asks whether there are more than k relations.

    The steps go on past the last relation, until one has a p-value above `LOOK_AHEAD`.

    Attributes
    ----------
    p_values
        For each relation, the chance that a search of noise finds a candidate as strong.
    step_score, step_critical, step_p_value, step_kind, step_accepted
        For each step: its candidate's strength, the strength needed, its p-value and kind, and
        whether it became a relation.
    step_pooled_p_value
        The level at which each step passes, with the help of later ones. See `pooled`.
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
    step_pooled_p_value: Array
    step_q_value: Array
    step_kind: Array
    step_accepted: Array
    step_null: Array
    near_weights: Array
    near_p_values: Array

    def rank_at(self, level: float) -> int:
        """Count the steps before the first that fails at ``level``."""
        return leading(self.step_pooled_p_value <= level)
