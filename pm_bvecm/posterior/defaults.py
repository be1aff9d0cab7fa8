"""The posterior that a forecast or a response is drawn from, where the user gives none."""

from typing import Any

from map_em.errors import ModelWarning
from map_em.notes import collecting, note
from pm_bvecm.posterior.draws.draws import RANK_FIXED, Draws
from pm_bvecm.posterior.draws.reading import draw_count, read_draws
from pm_bvecm.posterior.joint.sampling import Unsuitable
from pm_bvecm.posterior.vecm import sample_joint, sample_relations
from pm_bvecm.record import Record
from pm_bvecm.support.compat import Inference

#: The draws of all chains, by default.
DEFAULT_COUNT = 4000
#: The draws of each chain behind a mean that stands for the point estimates.
MEAN_DRAWS = 250


def default_posterior(record: Record, *, fixed_rank: bool = False, **settings: Any) -> Inference:
    """Average over the rank, unless a ``fixed_rank`` is needed or the user has fixed it."""
    if not fixed_rank and not record.relations_given:
        try:
            return sample_joint(record, predictive=False, **settings)
        except Unsuitable as reason:
            note(f"{reason} {RANK_FIXED}", ModelWarning)
    return sample_relations(record, predictive=False, **settings)


def draws_for(
    record: Record, posterior: Any, random_seed: int | None, *, fixed_rank: bool = False
) -> Draws:
    """Return the draws of the user's ``posterior``, or else of the `default_posterior`."""
    if posterior is None:
        posterior = default_posterior(record, fixed_rank=fixed_rank, random_seed=random_seed)
    return read_draws(record, posterior)


def expected_count(posterior: Any) -> int:
    """Return how many draws `draws_for` will give, without sampling."""
    return draw_count(posterior, DEFAULT_COUNT)


def point_estimates(record: Record) -> Draws:
    """Return one draw that stands for the fit, on all of its rows.

    The fit's own estimates step from one complete row to the next. So with gaps, the mean of a
    short posterior serves instead. Its errors are normal, so it weighs the rows as the fit does.
    """
    if record.all_rows.is_complete:
        return Draws.at_estimates(record)
    with collecting(hold=True):  # a mean needs fewer draws than the warnings ask for
        posterior = default_posterior(record, fixed_rank=True, errors="normal", draws=MEAN_DRAWS)
    return read_draws(record, posterior).written_out(record.vecm).mean()
