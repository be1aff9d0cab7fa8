"""`Fit.sample_joint` and `Fit.sample_relations`, where many series follow a few factors."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from map_em.arrays import Array
from map_em.methods import Estimate
from map_em.notes import collecting
from map_em.parallel import single_threaded_blas
from map_em.vecm.dynamics import Dynamics, LagOperator
from map_em.vecm.half_life import typical_deviation
from map_em.vecm.system import Lags, System
from pm_bvecm.posterior.diagnostics import MAX_JOINT_R_HAT, Mixing, watched
from pm_bvecm.posterior.draws import followers as layout
from pm_bvecm.posterior.draws.draws import Draws
from pm_bvecm.posterior.draws.fingerprints import fingerprints
from pm_bvecm.posterior.draws.groups import VECM, Model, Posterior, posterior_in, with_prefix
from pm_bvecm.posterior.draws.reading import draws_from, read_draws
from pm_bvecm.posterior.draws.slots import member_label
from pm_bvecm.posterior.draws.variables import CELLS, LATENT, MEAN_DRIFT, SHOCK_ORDER
from pm_bvecm.posterior.draws.writing import labelled, latent_levels, predictive_groups
from pm_bvecm.posterior.errors.laws import LAWS
from pm_bvecm.posterior.followers.chains import states
from pm_bvecm.posterior.followers.specification import (
    FollowerModel,
    coordinates,
    core_priors,
    in_data_units,
    specify_followers,
)
from pm_bvecm.posterior.gibbs.keeping import Kept
from pm_bvecm.posterior.joint import sampling as joint
from pm_bvecm.posterior.joint.shortlist import CONFIRMED
from pm_bvecm.posterior.normals import Rng
from pm_bvecm.posterior.predictive import BUDGET, thinning
from pm_bvecm.posterior.relations import sampling as held
from pm_bvecm.posterior.run import Run
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import dataset
from pm_bvecm.support import dims, memory
from pm_bvecm.support.compat import Inference, container, groups_of
from pm_bvecm.support.progress import reporting

#: The own volatilities keep to this share of the budget for arrays with a value in every cell.
CELLS_SHARE = 0.25
#: The variables of the whole VECM are worked out for this many draws at a time.
DRAWS_A_PART = 200
#: The results whose convergence is checked.
MONITORED = ("rank", "speed", "trend_loadings", "impact", "gap_gamma", "gap_sigma")


class _Core(NamedTuple):
    """The core's ``posterior`` with its latent variables, its ``cells``, and its ``draws``."""

    posterior: Posterior
    cells: xr.Dataset
    draws: Draws


def conditioning_note(model: FollowerModel) -> str:
    """Say what the joint posterior is conditional on."""
    factors = model.factors
    return (
        f"It is conditional on {len(factors.names)} factor(s), and on the {factors.follows.sum()} "
        "series that the search confirms as following them. Any other series may follow too. "
        "Among those others it has only the relations that the search confirms, so the true rank "
        "may be higher."
    )


def sample_joint(record: Record, found: Estimate, run: Run) -> Inference:
    """Draw which series follow the factors of ``found``, and the core's rank."""
    started = time.perf_counter()
    rng = np.random.default_rng(run.random_seed)
    model = specify_followers(record, found, run.errors, run.priors, held=False)
    _require_memory(model, run)
    assert found.evidence is not None
    least_rank = int((found.evidence.p_values[~model.factors.is_gap] <= CONFIRMED).sum())
    core = _core(model, partial(joint.sample_joint, least_rank=least_rank), run, rng)
    values = _run_gibbs(model, core, run, rng, only_stable=True)

    included = (values["speed"] > 0).astype(np.int8)
    of_core = core.posterior.variables["rank"].to_numpy()
    values |= {
        "rank": included.sum(axis=-1, dtype=int) - len(model.factors.names) + of_core,
        "included": included,
        "weight": included,
        "loading": -values["speed"],
    }
    attrs = {"note": conditioning_note(model)}
    attrs["stable_share"] = core.posterior.variables.attrs["stable_share"]
    return _Results(model, Model.FOLLOWERS, core, values, run).finished(attrs, started, rng)


def sample_relations(record: Record, run: Run) -> Inference:
    """Draw the fit's own followers, and the relations of its core."""
    started = time.perf_counter()
    rng = np.random.default_rng(run.random_seed)
    model = specify_followers(record, record.estimate, run.errors, run.priors, held=True)
    _require_memory(model, run)
    core = _core(model, held.sample_relations, run, rng)
    if run.sampler == "nuts":
        values = _run_nuts(model, run, rng)
    else:
        values = _run_gibbs(model, core, run, rng, only_stable=False)
    values["half_life"] = _half_lives(model, core, values)
    results = _Results(model, Model.HELD_FOLLOWERS, core, values, run)
    return results.finished({"note": held.CONDITIONAL}, started, rng)


def _require_memory(model: FollowerModel, run: Run) -> None:
    equations, n_series = model.equations, model.record.n_series
    columns = 16 + 5 * equations.n_factors + equations.order + 2 * equations.terms.shape[1]
    values = n_series * columns + len(equations.factors) * model.unobserved.any(axis=1).sum()
    advice = "Ask for fewer draws or chains."
    memory.require(8.0 * run.chains * run.draws * values, "This posterior", advice)


def _core(
    model: FollowerModel, sample: Callable[[Record, Run], Inference], run: Run, rng: Rng
) -> _Core:
    """Draw the core. Its warnings would name series that the user does not have."""
    own_run = replace(
        run,
        random_seed=int(rng.integers(2**31)),
        priors=core_priors(run.priors),
        predictive=False,
    )
    with collecting(hold=True):
        idata = sample(model.core, own_run)
    posterior = posterior_in(idata, VECM, model.core)
    cells = groups_of(idata).get(CELLS)
    return _Core(posterior, cells or xr.Dataset(), read_draws(model.core, idata))


def _stride(model: FollowerModel, core: _Core, run: Run) -> int:
    """Return the step between the draws that keep own volatilities: a multiple of the core's."""
    size = int(model.equations.gaps.size / CELLS_SHARE)
    is_small = run.chains * run.draws * size <= BUDGET
    own = 1 if is_small else thinning(size, run.chains, run.draws)
    kept = core.cells.indexes.get(dims.DRAW, [0, 1])
    of_core = int(kept[1]) if len(kept) > 1 else run.draws
    return math.ceil(own / of_core) * of_core


def _run_gibbs(
    model: FollowerModel, core: _Core, run: Run, rng: Rng, *, only_stable: bool
) -> dict[str, Array]:
    """Return the equations' draws in the data's units, each shaped (chain, draw, ...)."""
    kept = Kept(run.chains, run.draws, _stride(model, core, run), layout.CELL_VARIABLES)
    wanted = {*layout.RESULTS, *layout.CELL_VARIABLES, "gap_cells"}
    if not only_stable:
        wanted |= {*layout.FREE_VARIABLES}
    source = states(model, run.chains, rng, tune=run.tune, only_stable=only_stable)
    with reporting(run.progressbar, "Sampling", run.draws) as progress, single_threaded_blas():
        for state in itertools.islice(source, run.draws):
            state |= in_data_units(model, state["speed"], state["standardised"])
            state["speed_log_odds"] = state["speed_log_odds"][:, model.confirmed]
            variance = state["gap_variance"]
            if model.is_robust:
                state["own_nu_above_two"] = state["own_nu"] - 2
                variance = variance * state["own_nu"] / state["own_nu_above_two"]
            state["gap_sigma"] = np.sqrt(variance) * model.equations.units.gap_size
            kept.add({name: values for name, values in state.items() if name in wanted})
            progress("draws")
    return kept.raw


def _run_nuts(model: FollowerModel, run: Run, rng: Rng) -> dict[str, Array]:
    """Return the same from the PyMC model."""
    from pm_bvecm.posterior.followers.model import declare
    from pm_bvecm.posterior.nuts import run_nuts

    seed = int(rng.integers(2**31))
    settings = {"tune": run.tune, "chains": run.chains}
    groups = run_nuts(
        declare(model, None), run.draws, random_seed=seed, progressbar=run.progressbar, **settings
    )
    values = {str(name): drawn.to_numpy() for name, drawn in groups["posterior"].items()}
    return values | {"diverging": groups["sample_stats"]["diverging"].to_numpy()}


def _half_lives(model: FollowerModel, core: _Core, values: dict[str, Array]) -> Array:
    """Return those of the fit's relations, (chain, draw, relation), cut off at the rows."""
    is_gap, equations = model.factors.is_gap, model.equations
    lives = np.empty((*values["speed"].shape[:2], len(is_gap)))
    if not is_gap.all():
        lives[..., ~is_gap] = core.posterior.variables["half_life"]

    fitted = model.record.fitted
    gaps = fitted.panel @ model.found.vecm.beta
    count, one = lives[..., 0].size, np.ones((1, 1))
    for relation in np.flatnonzero(is_gap):
        equation = np.searchsorted(model.series, model.found.vecm.pivots[relation])
        alone = System(gaps[:, [relation]], fitted.terms, Lags.uniform(equations.order, 1))
        alpha = -values["speed"][..., equation].reshape(count, 1, 1)
        gamma = np.empty((count, 0, 1, 1))
        if equations.order:
            gamma = values["gap_gamma"][..., equation].reshape(count, -1, 1, 1)
        dynamics = Dynamics(alpha, np.ones(alpha.shape), LagOperator.of(gamma))
        found = dynamics.half_lives(typical_deviation(alone, one), equations.n_obs)
        lives[..., relation] = found.reshape(lives.shape[:2])
    return np.minimum(lives, equations.n_obs)


def _in_parts(record: Record, posterior: Posterior) -> Iterator[Draws]:
    """Yield all draws in their order, a few at a time, which takes far less memory."""
    sizes = posterior.variables.sizes
    for chain in range(sizes[dims.CHAIN]):
        for first in range(0, sizes[dims.DRAW], DRAWS_A_PART):
            some = {dims.CHAIN: [chain], dims.DRAW: slice(first, first + DRAWS_A_PART)}
            yield draws_from(record, posterior._replace(variables=posterior.variables.isel(some)))


@dataclass(frozen=True, eq=False)
class _Results:
    """The draws of both parts, on their way to ArviZ data."""

    model: FollowerModel
    kind: Model
    core: _Core
    values: dict[str, Array]
    run: Run

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of all dimensions but the core's."""
        coords = coordinates(self.model)
        members = [member_label(name, name) for name in coords[dims.CANDIDATE]]
        return coords | self.run.labels | {dims.MEMBER: np.array(members, str)}

    def finished(self, attrs: dict[str, Any], started: float, rng: Rng) -> Inference:
        """Check the chains, and return all groups. The posterior gets these ``attrs`` too."""
        record = self.model.record
        errors = "separate" if self.model.is_robust else "normal"
        groups = self._groups()
        groups["posterior"].attrs = {"model": self.kind.value, "errors": errors}
        groups["posterior"].attrs |= fingerprints(record)
        idata = container(groups)
        in_parts = _in_parts(record, posterior_in(idata, VECM, record))
        posterior = groups["posterior"].assign(self._of_the_whole_vecm(in_parts))
        posterior.attrs |= attrs | self._diagnostics()
        if self.run.predictive and record.all_rows.is_complete:
            with_cells = draws_from(record, posterior_in(idata, VECM, record, cells=True))
            groups |= predictive_groups(record, with_cells, self.coords, rng)
        posterior.attrs |= {
            "sampler": self.run.sampler,
            "tune": self.run.tune,
            "priors": repr(self.run.priors),
            MEAN_DRIFT: self.run.priors.mean_drift,
            "seconds": time.perf_counter() - started,
        }
        return container(groups | {"posterior": posterior}, {"errors": errors})

    def _groups(self) -> dict[str, xr.Dataset]:
        """Return all but the predictive groups. The core's variables get a prefix."""
        model, coords, of_core = self.model, self.coords, self.core.posterior.variables
        paths = list(LAWS[self.core.posterior.errors].paths)
        variables = {**layout.RESULTS, **layout.FREE_VARIABLES}
        posterior = labelled(self.values, variables, coords)
        if "half_life" in posterior:
            posterior["half_life"].attrs["longest"] = model.equations.n_obs
        core_posterior = of_core[
            [name for name in of_core.data_vars if name not in (*paths, "levels")]
        ]

        known = layout.constants(model.factors, model.series)
        constants = dataset({x: (layout.CONSTANTS[x], known[x]) for x in known}, coords)
        if SHOCK_ORDER in of_core.attrs:
            order = xr.Dataset({SHOCK_ORDER: (dims.SERIES, of_core.attrs[SHOCK_ORDER])})
            constants = constants.assign(with_prefix(order, layout.CORE))
        groups = {
            "posterior": posterior.assign(with_prefix(core_posterior, layout.CORE)),
            "constant_data": constants,
            LATENT: self._latent_levels().assign(with_prefix(of_core[paths], layout.CORE)),
            CELLS: self._cells(),
        }
        return {name: group for name, group in groups.items() if group.data_vars}

    def _latent_levels(self) -> xr.Dataset:
        sample, lead = self.model.record.all_rows, (self.run.chains, self.run.draws)
        if sample.is_complete:
            return xr.Dataset()
        numbers = np.cumsum(sample.unobserved).reshape(sample.unobserved.shape) - 1
        cells = np.empty((*lead, sample.unobserved.sum()))
        linked = self.model.factors.linked
        of_core = numbers[:, linked][sample.unobserved[:, linked]]
        cells[..., of_core] = self.core.draws.latent.reshape(*lead, len(of_core))
        equations, rows = np.nonzero(self.model.unobserved)
        if len(rows):
            levels = self.model.levels_of(self.values["gap_cells"], equations, rows)
            cells[..., numbers[rows, self.model.series[equations]]] = levels
        return latent_levels(sample, cells, self.coords)

    def _cells(self) -> xr.Dataset:
        of_core = with_prefix(self.core.cells, layout.CORE)
        if not self.model.is_robust:
            return of_core
        coords = self.coords
        if self.values["own_volatility"].shape[1] < self.run.draws:
            coords[dims.DRAW] = coords[dims.DRAW][:: _stride(self.model, self.core, self.run)]
        own = labelled(self.values, layout.CELL_VARIABLES, coords)
        return xr.merge([own, of_core], join="inner") if of_core.data_vars else own

    def _of_the_whole_vecm(self, in_parts: Iterable[Draws]) -> xr.Dataset:
        """Return the variables that every posterior of the VECM has, where there is room."""
        vecm, parts = self.model.record.vecm, []
        has_room = self.run.chains * self.run.draws * vecm.beta.size <= BUDGET
        for draws in in_parts:
            part = {"sigma": np.sqrt(draws.errors.covariance.variances()), "outside": draws.outside}
            if draws.rank_is_fixed and has_room:
                part |= draws.relations(vecm)._asdict()
            parts.append(part)
        values = {}
        for name in parts[0]:
            joined = np.concatenate([part[name] for part in parts])
            values[name] = joined.reshape(self.run.chains, self.run.draws, *joined.shape[1:])
        return labelled(values, layout.OF_THE_WHOLE_VECM, self.coords)

    def _diagnostics(self) -> dict[str, float]:
        of_core = Mixing.stated_by(self.core.posterior.variables)
        mixing = Mixing.of(
            [watched(self.values[name]) for name in MONITORED if name in self.values]
        )
        mixing = mixing.no_better_than(of_core.r_hat, of_core.ess)
        mixing.warn(
            "sample_joint" if self.kind is Model.FOLLOWERS else "sample_relations",
            most_r_hat=MAX_JOINT_R_HAT,
            divergences=int(np.sum(self.values.get("diverging", 0))),
        )
        return mixing.attrs
