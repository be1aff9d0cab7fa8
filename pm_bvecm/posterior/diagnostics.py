"""Judge whether chains have converged."""

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.errors import ConvergenceWarning, check_count, check_seed
from map_em.notes import note
from pm_bvecm.support.compat import arviz
from pm_bvecm.support.dims import CHAIN, DRAW

MAX_R_HAT = 1.01
MIN_ESS_A_CHAIN = 100
MORE_DRAWS = (
    "Take more draws, as in fit.forecast(steps, posterior=fit.sample_joint(draws=4000)). If R-hat "
    "stays high, the posterior has several modes."
)


def check_run_length(draws: int, tune: int, chains: int, random_seed: int | None) -> None:
    """Refuse impossible sampling settings."""
    check_count("draws", draws, 4)
    check_count("tune", tune, 0)
    check_count("chains", chains, 1)
    check_seed(random_seed)


def diagnose(
    monitored: list[Array],
    other_r_hat: float = 1.0,
    divergences: int = 0,
    advice: str = MORE_DRAWS,
    most_r_hat: float = MAX_R_HAT,
    other_ess: float = np.inf,
) -> dict[str, float]:
    """Return the worst R-hat and bulk ESS of arrays shaped (chain, draw, ...), and warn if bad."""
    values = np.concatenate([part.reshape(*part.shape[:2], -1) for part in monitored], axis=2)
    values = values[:, :, np.ptp(values, axis=(0, 1)) > 0]
    chains = len(values)
    if chains == 1:  # compare the halves of a lone chain
        values = values[0, values.shape[1] % 2 :].reshape(2, -1, values.shape[2])
    draws = xr.Dataset({"x": ((CHAIN, DRAW, "entry"), values)})
    with np.errstate(divide="ignore", invalid="ignore"):  # a rank can be constant in every chain
        r_hat = float(np.max([arviz().rhat(draws)["x"].max(), other_r_hat]))
    ess = float(np.min([arviz().ess(draws, method="bulk")["x"].min(), other_ess]))
    problems = [f"the largest R-hat is {r_hat:.3f}"] if not r_hat <= most_r_hat else []
    problems += (
        [f"the smallest bulk ESS is {ess:.0f}"] if not ess >= MIN_ESS_A_CHAIN * chains else []
    )
    problems += [f"{divergences} transitions diverged"] if divergences else []
    if problems:
        note(
            f"The chains may not have converged: {', and '.join(problems)}. {advice}",
            ConvergenceWarning,
        )
    return {"max_r_hat": r_hat, "min_ess_bulk": ess}
