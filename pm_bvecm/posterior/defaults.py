"""The posterior that a forecast or a response is drawn from, where the user gives none."""

from typing import Any, NamedTuple

from map_em.errors import ConvergenceWarning, ModelWarning
from map_em.notes import Notes, collecting, note, release
from pm_bvecm.posterior.diagnostics import MAX_JOINT_R_HAT, MAX_R_HAT, Mixing
from pm_bvecm.posterior.draws.draws import RANK_FIXED, Draws
from pm_bvecm.posterior.draws.reading import draw_count, read_draws
from pm_bvecm.posterior.joint.sampling import Unsuitable
from pm_bvecm.posterior.vecm import sample_joint, sample_relations
from pm_bvecm.record import Record
from pm_bvecm.support.compat import Inference, groups_of
from pm_bvecm.support.progress import announcing

#: The draws of all chains, by default.
DEFAULT_COUNT = 4000
#: The draws of each chain behind a mean that stands for the point estimates.
MEAN_DRAWS = 250


class _Default(NamedTuple):
    """A default posterior as a fit keeps it, with its seed and all that was said of it."""

    draws: Draws
    mixing: Mixing
    random_seed: int | None
    notes: Notes


def default_posterior(record: Record, *, fixed_rank: bool = False, **settings: Any) -> Inference:
    """Average over the rank, unless a ``fixed_rank`` is needed or the user has fixed it.

    It is for the caller to say whether the chains have converged, in the terms of its own call.
    """
    with collecting(hold=True) as said:
        posterior = None
        if not fixed_rank and not record.relations_given:
            try:
                posterior = sample_joint(record, predictive=False, **settings)
            except Unsuitable as reason:
                note(f"{reason} {RANK_FIXED}", ModelWarning)
        if posterior is None:
            posterior = sample_relations(record, predictive=False, **settings)
    release({text: kind for text, kind in said.items() if kind is not ConvergenceWarning})
    return posterior


def _kept_default(
    record: Record, random_seed: int | None, call: str, *, fixed_rank: bool
) -> _Default:
    """Sample it, unless the fit has one from the same seed. A seed of None takes any."""
    name = "held posterior" if fixed_rank or record.relations_given else "joint posterior"
    kept: _Default | None = record.kept.get(name)
    if kept is None or random_seed not in (None, kept.random_seed):
        doing = f"{call}() is sampling the posterior, which the fit will keep for later calls."
        with collecting(hold=True) as said, announcing(doing):
            idata = default_posterior(record, fixed_rank=fixed_rank, random_seed=random_seed)
        mixing = Mixing.stated_by(groups_of(idata)["posterior"])
        record.kept[name] = kept = _Default(read_draws(record, idata), mixing, random_seed, said)
    release(kept.notes)
    return kept


def draws_for(
    record: Record,
    posterior: Any,
    random_seed: int | None,
    *,
    call: str,
    fixed_rank: bool = False,
    check: bool = True,
) -> Draws:
    """Return the draws of the user's ``posterior``, or else of the default one.

    ``call`` names the member of `Fit` that needs them. One that will judge the chains by its own
    result turns the ``check`` of their parameters off.
    """
    if posterior is not None:
        return read_draws(record, posterior)
    default = _kept_default(record, random_seed, call, fixed_rank=fixed_rank)
    if check:
        limit = MAX_R_HAT if default.draws.rank_is_fixed else MAX_JOINT_R_HAT
        default.mixing.warn(call, rerun=with_more_draws(default.draws), most_r_hat=limit)
    return default.draws


def with_more_draws(default: Draws) -> str:
    """Return the argument that replaces a default posterior by a longer run, for `Mixing.warn`."""
    sampler = "sample_relations" if default.rank_is_fixed else "sample_joint"
    return f"posterior=fit.{sampler}(draws={{}})"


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
    if "mean draw" not in record.kept:
        with collecting(hold=True), announcing("The point estimates need draws of the gaps."):
            idata = default_posterior(record, fixed_rank=True, errors="normal", draws=MEAN_DRAWS)
        record.kept["mean draw"] = read_draws(record, idata).written_out(record.vecm).mean()
    mean: Draws = record.kept["mean draw"]
    return mean
