"""Judge whether chains have converged, and say how many draws would do."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import ConvergenceWarning, check_count, check_seed
from map_em.notes import note
from pm_bvecm.support.compat import arviz
from pm_bvecm.support.dims import CHAIN, DRAW

MAX_R_HAT = 1.01
#: R-hat may be higher where the rank is free, since a rare rank makes for long tails in Pi.
MAX_JOINT_R_HAT = 1.02
#: Beyond this, R-hat says only that each chain keeps to a value of its own.
FAR_APART = 10
MIN_ESS_A_CHAIN = 100
#: The entries of each variable, at most, whose convergence is checked.
MONITORED = 200
#: ArviZ is given about twice this many entries, chosen by their means in so many parts of a chain.
SUSPECTS, STRETCHES = 20, 4
#: The advice asks for this many times the draws that the diagnostics imply, since those are noisy.
#: Beyond so many draws a chain it is of no use.
MARGIN, MOST_DRAWS = 2, 30_000
#: Shorter chains than this may not have settled, and say little of how well they would mix.
FEWEST_TO_JUDGE = 200


def check_run_length(draws: int, tune: int, chains: int, random_seed: int | None) -> None:
    """Refuse impossible sampling settings."""
    check_count("draws", draws, 4)
    check_count("tune", tune, 0)
    check_count("chains", chains, 1)
    check_seed(random_seed)


def watched(values: Array) -> Array:
    """Return some of the entries of a variable that move, as (chain, draw, entry)."""
    values = values.reshape(*values.shape[:2], values[0, 0].size)
    moving = np.flatnonzero((values != values[:1, :1]).any(axis=(0, 1)))
    return values[..., moving[:: 1 + len(moving) // MONITORED]].astype(float)


def _slowest(values: Array) -> Array:
    """Return the entries of ``values`` (chain, draw, entry) that are likely to have mixed worst.

    Those are the ones whose level, or else whose scatter, differs most between stretches of draws.
    """
    if values.shape[2] <= 2 * SUSPECTS:
        return np.arange(values.shape[2])
    length = max(values.shape[1] // STRETCHES, 2)
    values = values[:, : length * (values.shape[1] // length)]
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98], axis=(0, 1))
    away = np.clip(values, low, high) - middle
    chosen = []
    for measure in (away, abs(away)):
        between = measure.reshape(-1, length, values.shape[2]).mean(axis=1).var(axis=0)
        chosen += list(np.argsort(between / (measure.var(axis=(0, 1)) + 1e-300))[-SUSPECTS:])
    return np.unique(chosen)


class Mixing(NamedTuple):
    """The worst R-hat and bulk ESS of so many ``chains`` of so many ``draws``."""

    r_hat: float
    ess: float
    chains: int
    draws: int

    @classmethod
    def of(cls, monitored: list[Array]) -> "Mixing":
        """Take arrays shaped (chain, draw, ...)."""
        values = np.concatenate([part.reshape(*part.shape[:2], -1) for part in monitored], axis=2)
        values = values[:, :, np.ptp(values, axis=(0, 1)) > 0]
        chains, draws, n_entries = values.shape
        if not n_entries:
            return cls(1.0, chains * draws, chains, draws)
        if chains == 1:  # compare the halves of a lone chain
            values = values[0, draws % 2 :].reshape(2, -1, n_entries)
        suspects = xr.Dataset({"x": ((CHAIN, DRAW, "entry"), values[:, :, _slowest(values)])})
        with np.errstate(divide="ignore", invalid="ignore"):  # a rank can be constant in each chain
            r_hat = float(arviz().rhat(suspects)["x"].max())
        return cls(r_hat, float(arviz().ess(suspects, method="bulk")["x"].min()), chains, draws)

    @classmethod
    def stated_by(cls, posterior: xr.Dataset) -> "Mixing":
        """Read it from the `attrs` of a group."""
        attrs, sizes = posterior.attrs, posterior.sizes
        return cls(attrs["max_r_hat"], attrs["min_ess_bulk"], sizes[CHAIN], sizes[DRAW])

    @property
    def attrs(self) -> dict[str, float]:
        """The attributes that a posterior has for it."""
        return {"max_r_hat": self.r_hat, "min_ess_bulk": self.ess}

    def no_better_than(self, r_hat: float, ess: float = np.inf) -> "Mixing":
        """Return it with the diagnostics of further variables."""
        return self._replace(
            r_hat=float(np.max([self.r_hat, r_hat])), ess=float(np.min([self.ess, ess]))
        )

    def _remedy(self, rerun: str, most_r_hat: float) -> str:
        """The ESS grows with the draws, and R-hat squared less 1 falls with them."""
        of_ess = MIN_ESS_A_CHAIN * self.chains / self.ess
        of_r_hat = (min(self.r_hat, FAR_APART) ** 2 - 1) / (most_r_hat**2 - 1)
        needed = MARGIN * self.draws * np.fmax(np.fmax(of_ess, of_r_hat), 1)
        if self.draws < FEWEST_TO_JUDGE:
            needed = min(needed, MOST_DRAWS / 10)
        if needed > MOST_DRAWS:
            return (
                "They are too far apart for more draws to help soon. Fit fewer series, or sample "
                "with errors='normal', which mixes fastest."
            )
        return f"Take more draws, with {rerun.format(1000 * math.ceil(needed / 1000))}."

    def warn(
        self,
        call: str,
        *,
        rerun: str = "draws={}",
        most_r_hat: float = MAX_R_HAT,
        divergences: int = 0,
        cause: str = "",
    ) -> None:
        """Warn if the chains of a ``call`` have not converged, perhaps of a likely ``cause``.

        ``rerun`` has the argument that gives that call more draws, with braces for their number.
        """
        problems = []
        if not self.r_hat <= most_r_hat:
            shown = f"above {FAR_APART}" if self.r_hat > FAR_APART else f"{self.r_hat:.3f}"
            problems.append(f"the largest R-hat is {shown}")
        if not self.ess >= MIN_ESS_A_CHAIN * self.chains:
            problems.append(f"the smallest bulk ESS is {self.ess:.0f}")
        advice = [self._remedy(rerun, most_r_hat)] if problems else []
        if divergences:
            problems.append(f"{divergences} transitions diverged")
            advice.append("The default sampler, Gibbs, cannot diverge.")
        if problems:
            found = f"The chains may not have converged in {call}(): {', and '.join(problems)}."
            note(" ".join([found, *advice, cause]).strip(), ConvergenceWarning)
