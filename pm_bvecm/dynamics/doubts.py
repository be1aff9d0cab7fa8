"""Warnings that a forecast starts from rows unlike those that its model knows."""

import numpy as np
import pandas as pd

from map_em.checks import listed
from map_em.errors import ModelWarning
from map_em.notes import note
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.errors.choice import is_often_unchanged
from pm_bvecm.sample import Sample

#: A series is misjudged when over this many last rows its errors were this many times too large or
#: too small for the model.
RECENT, MISJUDGED = 20, 2.2
#: A change in this many last rows is unprecedented at this multiple of the largest before them.
LATEST, UNPRECEDENTED = 3, 3.0


def warn_of_the_start(draws: Draws, rng: np.random.Generator) -> None:
    """Say what the last rows give reason to doubt."""
    if len(draws.dynamics.lags):
        _warn_of_extrapolation(draws.sample)
    if not draws.errors.by_series and not draws.is_prior:
        _warn_of_recent_moves(draws, rng)


def _warn_of_extrapolation(sample: Sample) -> None:
    """The lags carry on a move like that of April 2020 as they would an ordinary one."""
    changes = pd.DataFrame(np.diff(sample.panel, axis=0))
    sizes = (changes - changes.median()).abs()
    wild = (sizes.iloc[-LATEST:].max() > UNPRECEDENTED * sizes.iloc[:-LATEST].max()).to_numpy()
    if wild.any():
        note(
            f"The latest changes of {listed(list(sample.levels.columns[wild]))} are far larger "
            "than any before. The model carries them on like ordinary ones, so this forecast can "
            "be far off and its intervals far too narrow. A scenario can state how the move will "
            "unwind.",
            ModelWarning,
        )


def _warn_of_recent_moves(draws: Draws, rng: np.random.Generator) -> None:
    """Where series share their volatility, one in a crisis can distort all intervals."""
    some = draws[:: 1 + len(draws) // 20]
    count = min(RECENT, draws.n_obs)
    residuals = some.residuals(count)
    seen = np.abs(residuals - residuals.mean(axis=1, keepdims=True)).mean(axis=(0, 1))
    expected = np.abs(some.errors.replicate(rng, count)).mean(axis=(0, 1))
    jumpy = is_often_unchanged(np.diff(draws.sample.panel, axis=0))  # a few rows say little of it
    misjudged = {
        "wide": ~jumpy & (seen < expected / MISJUDGED),
        "narrow": ~jumpy & (seen > expected * MISJUDGED),
    }
    said = [
        f"too {how} for {listed(list(draws.sample.levels.columns[flags]))}"
        for how, flags in misjudged.items()
        if flags.any()
    ]
    if not said:
        return
    found = f"By the last {count} rows, the intervals are far {', and '.join(said)}."
    remedy = (
        "Draw the posterior with errors='separate', which gives each series its own volatility."
    )
    note(found if jumpy.any() else f"{found} {remedy}", ModelWarning)  # it could erase a relation
