"""`Fit.identify`, and the `Shocks` that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from map_em.arrays import Array
from map_em.errors import InputError, ModelWarning, check_choice, check_count, check_seed
from map_em.notes import collecting, note
from map_em.vecm.structural import TINY, independent_zeros, misfit
from pm_bvecm.data.panel import positions
from pm_bvecm.dynamics.bands import METHODS, banded
from pm_bvecm.dynamics.filtering import carried_to
from pm_bvecm.posterior.defaults import draws_for, point_estimates
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.draws.reading import read_draws
from pm_bvecm.record import Record
from pm_bvecm.structural import impacts, restrictions
from pm_bvecm.structural.history import contributions
from pm_bvecm.support import dims, labels, memory
from pm_bvecm.support.text import printable, table
from pm_bvecm.views.layout import small_share

MOST_SERIES = 40
#: The part of a historical decomposition that no shock explains, and the draws that it averages.
BASELINE, HISTORY_DRAWS = "baseline", 400
_SPLIT = (
    "The shocks are split into permanent and transitory ones, which takes them to be uncorrelated. "
    "Several of one kind are only its principal components, with each series in units of its "
    "errors: the first permanent one has the largest long-run effects, and the first transitory "
    "one the largest impact. To give them an economic meaning, add restrictions."
)


class LikelihoodRatio(NamedTuple):
    """The asymptotic chi-square test of the zeros beyond those that identify the shocks."""

    statistic: float
    df: int
    p_value: float


class _Identified(NamedTuple):
    """Posterior draws, an impact matrix for each, and the share of rotations that was accepted."""

    draws: Draws
    impact: Array
    accepted: float


@dataclass(frozen=True, eq=False, repr=False)
class Shocks:
    """Uncorrelated shocks of variance 1, as `Fit.identify` finds them.

    The posterior is drawn when a result first needs it, and is then kept.

    Attributes
    ----------
    test
        With more zeros than needed, the likelihood ratio's ``statistic``, ``df`` and ``p_value``.
        Otherwise None.
    notes
        What the identification assumes, as sentences.
    """

    test: LikelihoodRatio | None
    notes: tuple[str, ...]
    _record: Record
    _wanted: restrictions.Restrictions
    _point: impacts.Reduced
    _estimate: Array | None
    _posterior: Any
    _random_seed: int | None

    @property
    def impact(self) -> pd.DataFrame:
        """The estimated effect of each shock in its own period, series by shock."""
        return self._effects(0)

    @property
    def long_run(self) -> pd.DataFrame:
        """Its estimated effect on the levels in the long run, series by shock."""
        return self._effects(1)

    @property
    def accepted(self) -> float:
        """The share of rotations that met the signs, over the posterior. It is 1 without signs."""
        return self._identified.accepted if self._wanted.signs.any() else 1.0

    def _effects(self, part: int) -> pd.DataFrame:
        if self._estimate is None:
            raise InputError(
                "Signs identify only a set, so there is no point estimate. irf() has draws from "
                "the set, with the impact at step 0."
            )
        effects = np.split(self._point.effects[0] @ self._estimate, 2)[part]
        effects = np.where(np.abs(effects) < TINY, 0, effects * self._point.unit[:, None])
        return pd.DataFrame(effects, self._wanted.series, self._wanted.shocks)

    @cached_property
    def _identified(self) -> _Identified:
        wanted, seed, unit = self._wanted, self._random_seed, self._point.unit
        draws = draws_for(
            self._record, self._posterior, seed, call="identify", fixed_rank=wanted.need_a_rank
        )
        draws = draws.written_out(self._record.vecm)
        reduced = impacts.Reduced.of(draws, unit, long_run=wanted.need_a_rank)
        counts = [independent_zeros(x.effects, wanted.zeros) for x in (reduced, self._point)]
        if (counts[0] != counts[1]).any():
            raise InputError(
                "Some zeros follow from others only because the fit set loadings to zero. Leave "
                "those out, or fit with sparse=False."
            )
        rows, impact, share = impacts.draw(
            reduced, wanted, self._estimate, np.random.default_rng(seed)
        )
        if (lost := (rows != np.arange(len(rows))).mean()) > 0.1:
            note(
                f"In {lost:.0%} of the posterior draws no rotation that was tried met the signs, "
                "so others take their places. The data may speak against the signs.",
                ModelWarning,
            )
        return _Identified(draws[rows], self._in_data_units(impact), share)

    def irf(
        self,
        steps: int = 20,
        *,
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
        method: str = "posterior",
        prob: float = 0.9,
    ) -> Any:
        """Draw the levels' responses, with dims (chain, draw, step, response, shock), from step 0.

        ``shocks`` and ``responses`` name those to keep. ``method="ml"`` gives those of the
        estimates, with a bootstrap band of the probability ``prob``. All are as in `Fit.irf`.
        """
        check_count("steps", steps, 1)
        if check_choice("method", method, METHODS) == "ml":
            return self._banded(np.arange(steps + 1), shocks, responses, prob)
        return self._responses("irf", np.arange(steps + 1), shocks, responses)

    def fevd(
        self,
        steps: int = 20,
        *,
        shocks: Sequence[Any] | None = None,
        responses: Sequence[Any] | None = None,
    ) -> xr.DataArray:
        """Draw each shock's share of the forecast error variance, as in `irf` but from step 1."""
        check_count("steps", steps, 1)
        return self._responses("fevd", np.arange(1, steps + 1), shocks, responses)

    def _coordinates(self, steps: Array, shocks: Array, responses: Array) -> dict[str, Any]:
        return {
            dims.STEP: steps,
            dims.RESPONSE: labels.storable(self._wanted.series)[responses],
            dims.SHOCK: labels.storable(self._wanted.shocks)[shocks],
        }

    def _banded(self, steps: Array, shocks: Any, responses: Any, prob: float) -> xr.Dataset:
        """Identify the shocks anew in each bootstrap fit, each pointing the way of its estimate."""
        wanted = self._wanted
        unit = self._point.unit
        estimate = self.impact.to_numpy()
        shocks = positions(shocks, wanted.shocks, "shocks")
        responses = positions(responses, wanted.series, "responses")
        rng = np.random.default_rng(self._random_seed)

        def paths(draws: Draws, impact: Array) -> Array:
            found = draws.dynamics.responses(impact[..., shocks], len(steps))
            return np.stack([levels[:, responses] for levels in found], axis=1)

        def in_bootstrap(draws: Draws) -> Array:
            reduced = impacts.Reduced.of(draws, unit, long_run=wanted.need_a_rank)
            rows, impact, _ = impacts.draw(reduced, wanted, self._estimate, rng)
            return paths(draws[rows], self._in_data_units(impact))

        return banded(
            self._record,
            lambda point: paths(point, estimate[None]),
            in_bootstrap,
            self._coordinates(steps, shocks, responses),
            kind="structural",
            prob=prob,
            random_seed=self._random_seed,
        )

    def _in_data_units(self, impact: Array) -> Array:
        unit = self._point.unit
        return np.where(self._wanted.zeros[: len(unit)], 0, impact * unit[:, None])

    def _responses(self, name: str, steps: Array, shocks: Any, responses: Any) -> xr.DataArray:
        shocks = positions(shocks, self._wanted.shocks, "shocks")
        responses = positions(responses, self._wanted.series, "responses")
        draws, impact, _ = self._identified
        needed = 32.0 * impact[:, responses].size * len(steps)
        memory.require(needed, "Drawing the responses", "Name fewer series in responses=.")
        paths = draws.dynamics.responses(impact, len(steps))
        values = np.stack([levels[:, responses] for levels in paths], axis=1)
        if name == "fevd":
            values = (values**2).cumsum(axis=1)
            values /= values.sum(axis=3, keepdims=True)
        coords = draws.labels | self._coordinates(steps, shocks, responses)
        values = values[..., shocks].reshape(*map(len, coords.values()))
        return xr.DataArray(
            values,
            coords,
            list(coords),
            name,
            {"kind": "structural", "note": draws.conditioning_note},
        )

    def historical_decomposition(self) -> xr.DataArray:
        """Split the levels into what each shock has added since the first row.

        The dims are (time, series, shock). The last "shock" is the "baseline": the path from the
        first rows with no shocks at all. So the sum over shocks is the fit's `data`. It is at the
        estimates, or where signs identify only a set, a mean over the posterior. An
        unobserved cell is the mean of its draws.
        """
        record = self._record
        if self._estimate is None:
            some = slice(None, None, max(len(self._identified.impact) // HISTORY_DRAWS, 1))
            draws, impact = self._identified.draws[some], self._identified.impact[some]
        else:
            draws = self._point.draws
            impact = self.impact.to_numpy()[None]
        if record.applied is not None:
            draws = carried_to(draws, record.applied, np.random.default_rng(0), at_means=True)
        time = draws.sample.levels.index[draws.explained_rows]
        coords = {
            dims.TIME: labels.for_xarray(time),
            dims.SERIES: labels.storable(record.series),
            dims.SHOCK: [*map(str, self._wanted.shocks), BASELINE],
        }
        values = contributions(draws, impact)
        return xr.DataArray(values, coords, list(coords), "contribution")

    def __repr__(self) -> str:
        if self._estimate is None:
            blocks = [f"Of the rotations that were tried, {self.accepted:.2%} met the signs."]
        else:
            blocks = [f"Impact\n{table(self.impact, 4)}", f"Long run\n{table(self.long_run, 4)}"]
        return "\n\n".join([*blocks, *map(printable, self.notes)])


def identify(
    record: Record, horizon: int, posterior: Any, random_seed: int | None, **given: Any
) -> Shocks:
    """See `Fit.identify`."""
    check_count("horizon", horizon, 0)
    check_seed(random_seed)
    if record.n_series > MOST_SERIES or record.n_obs < 3 * record.n_series:
        raise InputError(
            f"Shocks can be identified among up to {MOST_SERIES} series, with 3 rows for each. Fit "
            "the series that matter on their own."
        )
    wanted = restrictions.read(record.series, record.rank, horizon, **given)
    is_given = posterior is not None
    if is_given and not read_draws(record, posterior).rank_is_fixed and wanted.need_a_rank:
        raise InputError("Long-run zeros need a fixed rank. Pass a result of sample_relations.")
    try:
        point = impacts.Reduced.at(point_estimates(record))
    except np.linalg.LinAlgError:
        raise InputError("Some series follows exactly from the others. Leave it out.") from None
    spare = 0 if wanted.are_absent else restrictions.spare_zeros(wanted, point.effects, record.rank)
    estimate = test = None
    with collecting() as said:
        if spare is None:
            impacts.draw(point, wanted, None, np.random.default_rng(random_seed))  # can any do?
            note(
                "Signs identify only a set. The draws take its rotations as equally likely, which "
                "no amount of data can check, so read their range and not their median."
            )
        else:
            estimate = impacts.estimate(point, wanted)
            test = _tested(record.n_obs * float(misfit(estimate[None], point.root)[0]), spare)
        if wanted.are_absent:
            note(_SPLIT)
        if wanted.need_a_rank:
            note(f"The rank is taken as known to be {record.rank}.")
    return Shocks(test, tuple(said), record, wanted, point, estimate, posterior, random_seed)


def _tested(statistic: float, spare: int) -> LikelihoodRatio | None:
    if not spare:
        if statistic > 1e-5:
            raise InputError("No shocks with these zeros can give the errors' covariance.")
        return None
    test = LikelihoodRatio(statistic, spare, float(stats.chi2.sf(statistic, spare)))
    note(
        f"There are more zeros than needed. Their likelihood ratio is {statistic:.4f}, chi-square("
        f"{spare}), with a p-value of {small_share(test.p_value)}."
        + (" The data speak against them." if test.p_value < 0.05 else "")
    )
    return test
