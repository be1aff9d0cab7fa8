"""The two posteriors of the VECM, each by the model that suits a fit's panel."""

from typing import Any

from map_em.errors import InputError
from pm_bvecm.posterior.followers import sampling as followers
from pm_bvecm.posterior.followers.specification import followers_in
from pm_bvecm.posterior.joint import prior
from pm_bvecm.posterior.joint import sampling as joint
from pm_bvecm.posterior.relations import sampling as held
from pm_bvecm.posterior.run import Run
from pm_bvecm.record import Record
from pm_bvecm.support.compat import Inference


def sample_joint(record: Record, **settings: Any) -> Inference:
    """See `Fit.sample_joint`. The ``settings`` are those of a `Run`."""
    run = Run(**settings)
    if (found := followers_in(record)) is None:
        return joint.sample_joint(record, run)
    return followers.sample_joint(record, found, run)


def sample_prior(record: Record, **settings: Any) -> Inference:
    """See `Fit.sample_joint`, with ``prior_only``."""
    run = Run(**settings)
    if not record.all_rows.is_complete:
        raise InputError(
            "prior_only takes no fit with gaps. Fit its complete rows to see the prior."
        )
    if followers_in(record) is not None:
        raise InputError(
            "prior_only takes no panel whose series follow common factors. Pass the model of "
            "build_relations_model to pm.sample_prior_predictive."
        )
    return prior.sample_prior(record, run)


def sample_relations(record: Record, **settings: Any) -> Inference:
    """See `Fit.sample_relations`."""
    run = Run(**settings)
    if record.vecm.factors is None:
        return held.sample_relations(record, run)
    return followers.sample_relations(record, run)
