"""Everything that defines the spike-and-slab posterior: a design and its hyperparameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.checks import check_panel
from map_em.errors import InputError, ModelWarning
from map_em.notes import note
from map_em.options import Options
from map_em.spike_slab.design import Design, paper_design
from pm_bvecm.data.cleaning import prepare
from pm_bvecm.posterior.draws.fingerprints import fit_id
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import coordinates
from pm_bvecm.support import labels
from pm_bvecm.support.dims import BASIS, EQUATION, SERIES, TIME

JEFFREYS = (0.0, 0.0)
#: An inverse gamma with mean 1, the variance of the scaled series, and infinite variance.
PROPER = (2.0, 1.0)


@dataclass(frozen=True)
class Problem:
    """A design with the prior on it. ``variance_prior`` is an inverse gamma's shape and scale.

    ``changes`` are in the data's units. What terms and lags add to them is held at its estimate.
    """

    design: Design
    options: Options
    variance_prior: tuple[float, float]
    coords: dict[str, Any]
    changes: Array
    fit_id: float = 0.0

    @classmethod
    def of(cls, source: Any, variance_prior: Any, **overrides: Any) -> "Problem":
        """Set up the posterior of a `Fit`, or of data on the paper's basis."""
        overrides = {name: value for name, value in overrides.items() if value is not None}
        if isinstance(getattr(source, "record", None), Record):
            source = source.record
        if isinstance(source, Record):
            design = source.design
            coords = coordinates(source)
            changes = source.system.changes
            overrides.setdefault("spike_rate", source.mode.spike_rate)
            options = replace(source.settings.options, **overrides)
        elif "spike_rate" in overrides:
            design, coords, changes = _from_data(source)
            options = Options(**overrides)
        else:
            raise InputError("A model built from data needs spike_rate; try 5 times the row count.")
        coords = {dim: coords[dim] for dim in (TIME, SERIES, EQUATION, BASIS)}
        prior = _variance_prior(variance_prior, design)
        identity = fit_id(source) if isinstance(source, Record) else 0.0
        return cls(design, options, prior, coords, changes, identity)

    def in_data_units(self, scaled: Any) -> Any:
        """Turn values of the design's response into changes."""
        return self.changes + (scaled - self.design.response) * self.design.scale

    @property
    def spike_rate(self) -> Array:
        """Each equation's lambda_0."""
        return self.options.filled("spike_rate", self.design.n_series)

    @property
    def theta_prior(self) -> tuple[Array, Array]:
        """Each equation's a and b."""
        size = self.design.n_series
        return self.options.filled("prior_a", size), self.options.filled("prior_b", size, size)

    @property
    def fixed_theta(self) -> Array:
        """Each equation's theta in the simple model."""
        return self.options.filled("initial_theta", self.design.n_series)


def _from_data(data: Any) -> tuple[Design, dict[str, Any], Array]:
    panel = prepare(data, None)
    values = panel.to_numpy()
    check_panel(values, list(panel.columns))
    design = paper_design(*(x - x.mean(axis=0) for x in (np.diff(values, axis=0), values[:-1])))
    series = labels.storable(panel.columns)
    basis = [f"s{number + 1}" for number in range(design.basis.shape[1])]
    time = labels.storable(panel.index[1:])
    return (
        design,
        {TIME: time, SERIES: series, EQUATION: series, BASIS: basis},
        np.diff(values, axis=0),
    )


def _fits_exactly(design: Design) -> bool:
    if design.n_series >= design.n_obs - 1 or design.basis.shape[1] < design.n_series:
        return True
    if 2 * design.n_series < design.n_obs:
        return False
    squares = np.linalg.lstsq(design.regressors, design.response)[1]
    return not len(squares) or bool((squares < 1e-10 * design.totals).any())


def _variance_prior(choice: Any, design: Design) -> tuple[float, float]:
    if not isinstance(choice, str):
        if np.shape(choice) == (2,) and all(0 < value < np.inf for value in choice):
            return float(choice[0]), float(choice[1])
    elif choice == "proper":
        return PROPER
    elif choice in ("auto", "jeffreys"):
        if not _fits_exactly(design):
            return JEFFREYS
        reason = "The regression can fit exactly, so Jeffreys' prior gives an improper posterior"
        if choice == "jeffreys":
            raise InputError(f"{reason}. Use variance_prior='proper'.")
        note(f"{reason}. Using InverseGamma{PROPER} variances.", ModelWarning)
        return PROPER
    raise InputError(
        "variance_prior must be 'auto', 'jeffreys', 'proper' or a positive (shape, scale), "
        f"not {choice!r}."
    )
