"""Hyperparameters and halting controls, with one set of defaults for all data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.errors import InputError, check_choice, check_count, check_flags


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of the EM, of the paper's algorithms and of the calibrated search.

    T is the number of observations and p the number of series. A setting marked "by series"
    takes one number, or one for each series.

    Attributes
    ----------
    spike_rate
        lambda_0 (by series), where the path starts. Default 2T. The calibrated method uses it as
        it is, with default T (0.5 + sqrt(2 log pT)).
    slab_rate
        lambda_1.
    spike_step
        Delta_lambda, the rise of every spike rate at a step of the path. Default 0.1T.
    run_step
        delta_lambda, the rise for each active equation in a run of Algorithm 2. Default 0.05T.
    prior_a, prior_b
        a and b of theta's Beta prior (by series), both at least 1. The default of b is p.
    initial_coefficients, initial_theta, initial_variance
        beta(0) (a number, or a matrix shaped like R), theta(0) and sigma^2(0) (both by series).
    max_iterations, tolerance
        K and epsilon_cap, which halt the EM.
    patience
        n_r, the steps for which the rank must hold. Default 25, and 55 in Algorithm 2.
    max_steps
        A bound on the length of a path.
    threshold
        Algorithm 2's shared phase ends below this rank: "p/2", "sqrt(p)", "T/p" or a number.
    n_runs
        The runs of Algorithm 2.
    pivot
        Pivot the QR decomposition, so that the order of the series does not matter.
    simple
        Fit the simple model: theta stays at ``initial_theta``, and one variance is shared.
        It does not go with Algorithm 2.
    posterior_mode
        Divide the variance by T + 2, not T - 2, and let theta and the variance settle too.
        The EM then ends at a mode of the posterior density.
    max_basket
        The most series in a basket of the calibrated search.
    max_null_draws
        The most bootstrap panels behind one decision of the calibrated search.
    threads
        Default: all cores. The result does not depend on it.

    Examples
    --------
    >>> import map_em
    >>> map_em.Options(n_runs=20).slab_rate
    1.0
    """

    spike_rate: Any = None
    slab_rate: float = 1.0
    spike_step: float | None = None
    run_step: float | None = None
    prior_a: Any = 1.0
    prior_b: Any = None
    initial_coefficients: Any = 0.0
    initial_theta: Any = 0.5
    initial_variance: Any = 1.0
    max_iterations: int = 500
    tolerance: float = 1e-7
    patience: int | None = None
    max_steps: int = 20_000
    threshold: str | float = "p/2"
    n_runs: int = 100
    pivot: bool = True
    simple: bool = False
    posterior_mode: bool = False
    max_basket: int = 8
    max_null_draws: int = 256
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in ("slab_rate", "spike_step", "run_step", "tolerance"):
            self._check(name, "one positive number", lambda x: x.ndim == 0 and x > 0)
        self._check("initial_variance", "positive", lambda x: x > 0)
        self._check("spike_rate", "above slab_rate", lambda x: x > self.slab_rate)
        self._check("prior_a", "at least 1", lambda x: x >= 1)
        self._check("prior_b", "at least 1", lambda x: x >= 1)
        self._check("initial_theta", "strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
        self._check("initial_coefficients", "finite", np.isfinite)
        if isinstance(self.threshold, str):
            check_choice("threshold", self.threshold, ("p/2", "sqrt(p)", "T/p"))
        else:
            self._check("threshold", "one positive number", lambda x: x.ndim == 0 and x > 0)
        for name in ("max_iterations", "max_steps", "n_runs", "patience", "threads"):
            if not self._is_unset(name):
                check_count(name, getattr(self, name), 1)
        check_flags(pivot=self.pivot, simple=self.simple, posterior_mode=self.posterior_mode)
        check_count("max_basket", self.max_basket, 2, 50)
        check_count("max_null_draws", self.max_null_draws, 24)

    def _is_unset(self, name: str) -> bool:
        return getattr(self, name) is None and getattr(Options, name) is None

    def _check(self, name: str, wanted: str, holds: Any) -> None:
        if self._is_unset(name):
            return
        value = getattr(self, name)
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf" or not np.all(np.isfinite(numbers) & holds(numbers)):
            raise InputError(f"{name} must be {wanted}, not {value!r}.")

    def filled(self, name: str, shape: int | tuple[int, ...], default: float = np.nan) -> Array:
        """Return a setting spread over ``shape``."""
        value = getattr(self, name)
        try:
            return np.broadcast_to(default if value is None else value, shape).astype(float)
        except ValueError:
            raise InputError(
                f"{name} must be one number or have shape {shape}, not {np.shape(value)}."
            ) from None
