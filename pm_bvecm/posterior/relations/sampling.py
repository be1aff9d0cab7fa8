"""`Fit.sample_relations`: the posterior given the relations, in the data's units."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from map_em.arrays import Array
from map_em.checks import listed
from map_em.errors import InputError, ModelWarning, check_choice, check_share
from map_em.parallel import single_threaded_blas
from map_em.vecm.half_life import half_lives, typical_deviation
from map_em.vecm.loadings import are_identities
from pm_bvecm.posterior.diagnostics import MORE_DRAWS, check_run_length, diagnose
from pm_bvecm.posterior.relations.conjugate import Chain
from pm_bvecm.posterior.relations.specification import Specification, specify
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates, dataset, fingerprints
from pm_bvecm.support import dims, memory
from pm_bvecm.support.compat import container, groups_of
from pm_bvecm.support.progress import reporting

MONITORED = 200
#: A half-life this many times the posterior's median, and beyond its 95% interval, contradicts it.
SLOWER = 1.5


def _shapes(spec: Specification) -> dict[str, tuple[int, ...]]:
    n_series, core = spec.changes.shape[1], len(spec.core)
    return {
        "weights": (int(spec.free.sum()),),
        "core_alpha": (core, spec.beta.shape[1]),
        "shared": (spec.shared.shape[1], n_series),
        "own_lags": (int(spec.own.sum()),),
        "core_cov": (core, core),
        "outer_variance": (n_series - core,),
        "factor_loadings": (n_series, spec.n_factors),
    }


def sample_relations(
    record: Record,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 4,
    sampler: str = "gibbs",
    random_seed: int | None = 0,
    progressbar: bool = False,
) -> Any:
    """See `Fit.sample_relations`."""
    started = time.perf_counter()
    check_choice("sampler", sampler, ("gibbs", "nuts"))
    check_run_length(draws, tune, chains, random_seed)
    spec = specify(record)
    shapes = _shapes(spec)
    values = (
        sum(int(np.prod(shape)) for shape in shapes.values()) + 2 * spec.beta.size + spec.own.size
    )
    memory.require(
        16.0 * chains * draws * values, "This posterior", "Ask for fewer draws or chains."
    )
    raw = {name: np.empty((chains, draws, *shape)) for name, shape in shapes.items()}
    extra = {}
    if sampler == "nuts":
        extra["sample_stats"] = _run_nuts(spec, raw, tune, random_seed, progressbar)
    else:
        _run_gibbs(spec, raw, tune, random_seed, progressbar)
    watched = [raw[name] for name in ("weights", "core_alpha", "own_lags", "outer_variance")]
    watched.append(
        np.einsum("cdii->cdi", raw["core_cov"])
        + (raw["factor_loadings"][:, :, spec.core] ** 2).sum(-1)
    )
    divergences = int(extra["sample_stats"]["diverging"].sum()) if extra else 0
    attrs = diagnose(
        [x.reshape(chains, draws, -1)[..., :MONITORED] for x in watched],
        1.0,
        divergences,
        _advice(record),
    )
    posterior = _in_data_units(record, spec, raw).assign_attrs(
        attrs,
        sampler=sampler,
        tune=tune,
        note="The posterior is conditional on the rank and on each relation's series.",
        seconds=time.perf_counter() - started,
        **fingerprints(record),
    )
    if record.rank:
        _warn_of_slow_spreads(record, posterior["half_life"].to_numpy())
    return container({"posterior": posterior, **extra})


def _advice(record: Record) -> str:
    if not are_identities(record.system, record.vecm.beta).any():
        return MORE_DRAWS
    return "An identity or a near copy can stall them: drop one series of each, and fit again."


def _warn_of_slow_spreads(record: Record, draws: Array) -> None:
    """Warn when a spread's own autoregression closes far more slowly than the model lets it."""
    median, high = np.quantile(draws, [0.5, 0.975], axis=(0, 1), method="nearest")
    slow = record.vecm.half_life > np.maximum(np.maximum(high, SLOWER * median), 1)
    if slow.any():
        warnings.warn(
            f"The spreads of {listed(list(record.relation_names[slow]))} close more slowly than "
            "this posterior says, since its lags do not capture them. Trust the half-lives in "
            "fit.relations, or raise k_ar_diff.",
            ModelWarning,
            stacklevel=4,
        )


def _run_gibbs(
    spec: Specification,
    raw: dict[str, Array],
    tune: int,
    random_seed: int | None,
    progressbar: bool,
) -> None:
    chains, draws = raw["weights"].shape[:2]
    with reporting(progressbar, "Sampling", chains * draws) as progress, single_threaded_blas():
        for chain, rng in enumerate(np.random.default_rng(random_seed).spawn(chains)):
            for number, draw in enumerate(Chain(spec, rng).draws(tune, draws)):
                for name, value in draw.items():
                    raw[name][chain, number] = value
                progress("draws")


def _run_nuts(
    spec: Specification,
    raw: dict[str, Array],
    tune: int,
    random_seed: int | None,
    progressbar: bool,
) -> xr.Dataset:
    from pm_bvecm.posterior.nuts import run_nuts
    from pm_bvecm.posterior.relations.model import declare

    chains, draws = raw["weights"].shape[:2]
    groups = run_nuts(
        declare(spec),
        draws,
        tune=tune,
        chains=chains,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    for name, values in raw.items():
        if values.size:
            values[:] = groups["posterior"][name]
    return groups["sample_stats"]


def _in_data_units(record: Record, spec: Specification, raw: dict[str, Array]) -> xr.Dataset:
    system, scale, n_series = record.system, spec.scale, record.n_series
    lead = raw["weights"].shape[:2]
    raw = {
        name: values.reshape(lead[0] * lead[1], *values.shape[2:]) for name, values in raw.items()
    }
    beta = np.repeat(spec.beta[None], len(raw["weights"]), axis=0)
    beta[:, spec.free] = raw["weights"]
    beta /= spec.spread[:, None]
    beta[:, n_series : n_series + 1] -= (spec.centre @ beta)[:, None]
    pivot = beta[:, record.vecm.pivots, np.arange(record.rank)][:, None]
    beta /= pivot
    alpha = np.zeros((len(beta), n_series, record.rank))
    alpha[:, spec.core] = raw["core_alpha"] * pivot * scale[spec.core, None]
    shared, n_terms = raw["shared"] * scale, len(record.vecm.outside)
    if system.lags.full:
        gamma = shared[:, n_terms:].reshape(len(beta), -1, n_series, n_series).swapaxes(2, 3)
    else:
        gamma = np.zeros((len(beta), *spec.own.shape, 1))
        gamma[:, spec.own, 0] = raw["own_lags"]
    core_scale = scale[spec.core]
    variables = {
        "alpha": ((dims.SERIES, dims.RELATION), alpha),
        "beta": ((dims.SERIES, dims.RELATION), beta[:, :n_series]),
        "half_life": (
            (dims.RELATION,),
            _half_lives(record, spec.core, alpha, beta[:, :n_series], gamma),
        ),
        "inside": ((dims.INSIDE_TERM, dims.RELATION), beta[:, n_series:]),
        "outside": ((dims.TERM, dims.SERIES), shared[:, :n_terms]),
        "gamma": ((dims.LAG, dims.EQUATION, dims.SERIES), gamma)
        if system.lags.full
        else ((dims.LAG, dims.SERIES), gamma[..., 0]),
        "cov": ((dims.CORE, dims.CORE_BIS), raw["core_cov"] * np.outer(core_scale, core_scale)),
        "variance": ((dims.OUTER,), raw["outer_variance"] * scale[spec.outer] ** 2),
        "factor_loadings": ((dims.SERIES, dims.FACTOR), raw["factor_loadings"] * scale[:, None]),
    }
    coords = coordinates(record) | {dims.CHAIN: np.arange(lead[0]), dims.DRAW: np.arange(lead[1])}
    series = coords[dims.SERIES]
    coords |= {
        dims.CORE: series[spec.core],
        dims.CORE_BIS: series[spec.core],
        dims.OUTER: series[spec.outer],
    }
    present = {
        name: ((dims.CHAIN, dims.DRAW, *names), values.reshape(*lead, *values.shape[1:]))
        for name, (names, values) in variables.items()
        if values.size  # ArviZ cannot summarise an empty variable
    }
    return dataset(present, coords)


def _half_lives(record: Record, core: Array, alpha: Array, beta: Array, gamma: Array) -> Array:
    spreads, recent = typical_deviation(record.system, record.vecm.beta)
    moving = np.union1d(core, np.flatnonzero(record.vecm.beta.any(axis=1)))
    start = spreads, recent[:, moving]
    batches = np.array_split(
        np.arange(len(alpha)), 1 + len(alpha) * len(moving) * record.rank // 10**6
    )
    return np.concatenate(
        [
            half_lives(
                alpha[b][:, moving], beta[b][:, moving], gamma[b][:, :, moving], start, record.n_obs
            )
            for b in batches
        ]
    )


def summarize_relations(posterior: Any, *, prob: float = 0.9) -> pd.DataFrame:
    """Tabulate hedge ratios, loadings and half-lives with their posterior intervals.

    Parameters
    ----------
    posterior
        The result of `Fit.sample_relations`.
    prob
        The probability of the central intervals.

    Returns
    -------
    pandas.DataFrame
        ``median``, ``low`` and ``high`` by relation, quantity and series, in the data's units. A
        hedge ratio is minus a weight: the units of that series to sell against one of the series
        whose weight is 1. A half-life is in rows, and infinite if longer than the sample.

    Examples
    --------
    >>> import pm_bvecm as bv
    >>> fit = bv.fit(bv.simulate(n_series=4, rank=1).data)
    >>> table = bv.summarize_relations(fit.sample_relations())
    >>> table.index.unique("quantity").tolist()
    ['hedge ratio', 'loading', 'half-life']
    """
    check_share("prob", prob)
    draws = groups_of(posterior)["posterior"] if hasattr(posterior, "posterior") else xr.Dataset()
    if "cov" not in draws and "variance" not in draws:
        raise InputError("The posterior must be the result of fit.sample_relations().")
    levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
    rows = {}
    for relation in draws.indexes.get(dims.RELATION, []):
        one = draws.sel({dims.RELATION: relation})
        beta, alpha = one["beta"].to_numpy(), one["alpha"].to_numpy()
        for column in np.flatnonzero(beta[0, 0]):
            name = draws.indexes[dims.SERIES][column]
            if (beta[..., column] != 1).any():
                rows[relation, "hedge ratio", name] = np.quantile(-beta[..., column], levels)
            rows[relation, "loading", name] = np.quantile(alpha[..., column], levels)
        rows[relation, "half-life", ""] = np.quantile(
            one["half_life"].to_numpy(), levels, method="nearest"
        )
    order = sorted(rows, key=lambda key: (int(key[0][1:]), key[1] == "half-life", key[1]))
    index = pd.MultiIndex.from_tuples(order, names=[dims.RELATION, "quantity", dims.SERIES])
    return pd.DataFrame([rows[key] for key in order], index, ["median", "low", "high"])
