"""The column-wise EM for the mode of the spike-and-slab lasso posterior.

It sees the data only through sufficient statistics, so a step does not depend on T.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from map_em.arrays import Array
from map_em.compiled import Kernel, loop, needed_by, pytensor_kernel
from map_em.errors import ConvergenceWarning, InputError
from map_em.notes import note
from map_em.options import Options
from map_em.parallel import thread_map
from map_em.spike_slab.design import Design
from map_em.spike_slab.lasso import move, solve_lasso
from map_em.spike_slab.prior import inclusion, penalty_rate

THETA_FLOOR = 1e-12
VARIANCE_FLOOR = 1e-8
LASSO_TOLERANCE = 1e-10
#: Equations in one compiled call: few enough that an interrupt is seen soon.
BATCH = 8

# Columns of the table that holds one row for each equation.
TOTAL, SPIKE_RATE, PRIOR_A, PRIOR_B, THETA, VARIANCE = range(6)
# Entries of the vector that all equations share.
SLAB_RATE, DIVISOR, EXTRA_SQUARES, ITERATIONS, TOLERANCE, SETTLE_ALL = range(6)


@dataclass(frozen=True)
class Mode:
    """Where the EM ended. ``coefficients`` is R, with one column for each equation."""

    coefficients: Array
    theta: Array
    variance: Array
    spike_rate: Array
    converged: Array

    @property
    def active(self) -> Array:
        """The equations that have a non-zero coefficient."""
        return np.flatnonzero(self.coefficients.any(axis=0))


@loop
def _weigh(
    values: Array, theta: float, spike_rate: float, slab_rate: float, probabilities: Array
) -> float:
    """Fill in each coefficient's p* and return their sum."""
    at_zero = inclusion(0.0, theta, spike_rate, slab_rate)
    total = 0.0
    for index, value in enumerate(values):
        probabilities[index] = (
            at_zero if value == 0.0 else inclusion(value, theta, spike_rate, slab_rate)
        )
        total += probabilities[index]
    return total


@loop
def fit_equation(
    gram: Array, cross: Array, start: Array, row: Array, shared: Array
) -> tuple[Array, float, float, bool]:
    """Run one equation's EM. Return its coefficients, theta, variance and whether it converged."""
    size = len(cross)
    spike_rate, slab_rate = row[SPIKE_RATE], shared[SLAB_RATE]
    theta, variance = row[THETA], row[VARIANCE]
    values, gradient = np.zeros(size), cross.copy()
    for index in range(size):
        move(gram, values, gradient, index, start[index])
    probabilities, penalty = np.empty(size), np.empty(size)
    accuracy = LASSO_TOLERANCE * np.sqrt(gram[0, 0] * row[TOTAL])
    for _ in range(int(shared[ITERATIONS])):
        before, theta_before, variance_before = values.copy(), theta, variance
        _weigh(values, theta, spike_rate, slab_rate, probabilities)
        for index in range(size):
            penalty[index] = variance * penalty_rate(probabilities[index], spike_rate, slab_rate)
        solved = solve_lasso(gram, penalty, values, gradient, accuracy)
        included = _weigh(values, theta, spike_rate, slab_rate, probabilities)
        theta = (row[PRIOR_A] - 1.0 + included) / (row[PRIOR_A] + row[PRIOR_B] + size - 2.0)
        theta = min(max(theta, THETA_FLOOR), 1.0 - THETA_FLOOR)
        squares, moved = row[TOTAL], 0.0
        for index in range(size):
            squares -= values[index] * (cross[index] + gradient[index])
            moved += (values[index] - before[index]) ** 2
        variance = max((squares + shared[EXTRA_SQUARES]) / shared[DIVISOR], VARIANCE_FLOOR)
        if shared[SETTLE_ALL]:
            moved += np.log(theta / theta_before) ** 2 + np.log(variance / variance_before) ** 2
        if np.sqrt(moved) < shared[TOLERANCE]:
            return values, theta, variance, solved
    return values, theta, variance, False


@needed_by("estimates", "d2 d2 d2 d2 d1")
@pytensor_kernel(("float64", 2), ("float64", 1), ("float64", 1), ("bool", 1))
def fit_equations(
    gram: Array, cross: Array, start: Array, table: Array, shared: Array
) -> tuple[Array, Array, Array, Array]:
    count = len(cross)
    coefficients, theta, variance = np.empty(cross.shape), np.empty(count), np.empty(count)
    converged = np.empty(count, np.bool_)
    for equation in range(count):
        values, theta[equation], variance[equation], converged[equation] = fit_equation(
            gram, cross[equation], start[equation], table[equation], shared
        )
        for index, value in enumerate(values):
            coefficients[equation, index] = value
    return coefficients, theta, variance, converged


@loop
def ends_active(
    gram: Array, cross: Array, start: Array, row: Array, shared: Array
) -> tuple[bool, bool]:
    """Say whether `fit_equation` ends at a non-zero column, and whether it converged.

    Two exact tests spare nearly every fit of a rank path. The lasso's solution is zero just when no
    cross product exceeds its penalty. So a column is never zero if one exceeds the largest penalty
    that can occur, and it never leaves a zero start if none exceeds the first penalty.
    """
    largest = np.abs(cross).max()
    spike_rate, slab_rate = row[SPIKE_RATE], shared[SLAB_RATE]
    widest = max(row[VARIANCE], (row[TOTAL] + shared[EXTRA_SQUARES]) / shared[DIVISOR])
    if largest > widest * spike_rate:
        return True, True
    at_zero = inclusion(0.0, row[THETA], spike_rate, slab_rate)
    stays = largest <= row[VARIANCE] * penalty_rate(at_zero, spike_rate, slab_rate)
    if stays and not start.any() and not shared[SETTLE_ALL]:
        return False, True
    values, _, _, converged = fit_equation(gram, cross, start, row, shared)
    return values.any(), converged


@pytensor_kernel(("int64", 1))
def _count_active(gram: Array, cross: Array, start: Array, table: Array, shared: Array) -> Array:
    counts = np.zeros(2, np.int64)
    for equation in range(len(cross)):
        active, converged = ends_active(
            gram, cross[equation], start[equation], table[equation], shared
        )
        counts[0] += active
        counts[1] += not converged
    return counts


def count_active(design: Design, spike_rate: Array, options: Options) -> tuple[int, int]:
    """Count the non-zero columns that `run_em` would give, and the fits that did not converge."""
    if options.simple:
        mode = run_em(design, spike_rate, options, warn=False)
        return len(mode.active), int((~mode.converged).sum())
    inputs = kernel_inputs(design, spike_rate, options)
    counts = _in_batches(_count_active, design, *inputs, options.threads, 8 * BATCH)
    active, failures = np.sum(list(counts), axis=0)
    return int(active), int(failures)


def kernel_inputs(
    design: Design,
    spike_rate: Array | float,
    options: Options,
    variance_prior: tuple[float, float] = (0.0, 0.0),
) -> tuple[Array, Array, Array]:
    """Lay the settings out as `fit_equation` reads them: starts, table and shared vector."""
    n_series = design.n_series
    if np.any(spike_rate <= np.asarray(options.slab_rate)):
        raise InputError(
            f"slab_rate ({options.slab_rate:g}) must be below spike_rate ({np.min(spike_rate):g})."
        )
    table = np.column_stack(
        [
            design.totals,
            np.broadcast_to(spike_rate, n_series),
            options.filled("prior_a", n_series),
            options.filled("prior_b", n_series, n_series),
            options.filled("initial_theta", n_series),
            options.filled("initial_variance", n_series),
        ]
    )
    shape, scale = variance_prior
    divisor = design.n_obs + (2 if options.posterior_mode else -2) + 2 * shape
    shared = [options.slab_rate, divisor, 2 * scale, options.max_iterations, options.tolerance]
    start = options.filled("initial_coefficients", design.cross.T.shape).T
    return start, table, np.array([*shared, options.posterior_mode], dtype=float)


def run_em(
    design: Design,
    spike_rate: Array | float,
    options: Options | None = None,
    *,
    variance_prior: tuple[float, float] = (0.0, 0.0),
    warn: bool = True,
) -> Mode:
    """Find the mode of R, theta and the variances at a given spike rate.

    Parameters
    ----------
    design
        As from `paper_design`.
    spike_rate
        lambda_0: one number, or one for each equation.
    options
        The `Options`.
    variance_prior
        The shape and scale of an inverse gamma; zeros give Jeffreys' prior.
    warn
        Raise a `ConvergenceWarning` for equations that do not converge.

    Returns
    -------
    Mode
        ``coefficients`` is R, shaped (basis, equation), in the design's units. ``active`` lists its
        non-zero columns.

    References
    ----------
    Yang and Shestopaloff, arXiv:2312.17061.

    Examples
    --------
    >>> import numpy as np
    >>> import map_em
    >>> noise = np.random.default_rng(0).normal(size=(300, 6))
    >>> levels = np.c_[noise[:, :5].cumsum(axis=0), noise[:, 5]]  # the last is stationary
    >>> changes, lagged = np.diff(levels, axis=0), levels[:-1]
    >>> design = map_em.paper_design(changes - changes.mean(0), lagged - lagged.mean(0))
    >>> map_em.run_em(design, 2000.0).active.tolist()
    [5]
    """
    options = options or Options()
    start, table, shared = kernel_inputs(design, spike_rate, options, variance_prior)
    if options.simple:
        mode = _run_simple(design, start, table, shared, options)
    else:
        mode = _run_batches(design, start, table, shared, options.threads)
    if warn:
        warn_unconverged(int((~mode.converged).sum()), options)
    return mode


def warn_unconverged(failures: int, options: Options) -> None:
    """Warn when any of the EM's fits ran out of iterations."""
    if failures:
        note(
            f"The EM did not converge within max_iterations={options.max_iterations} in "
            f"{failures} fit(s) of an equation. Raise max_iterations or spike_rate.",
            ConvergenceWarning,
        )


def _in_batches(
    function: Kernel,
    design: Design,
    start: Array,
    table: Array,
    shared: Array,
    threads: int | None,
    size: int,
) -> Iterator[Any]:
    gram, cross = design.gram, design.cross
    size = design.n_series if design.n_series <= 128 else size  # threads would cost more there
    return thread_map(
        lambda rows: function(gram, cross[rows], start[rows], table[rows], shared),
        [slice(first, first + size) for first in range(0, design.n_series, size)],
        threads,
    )


def _run_batches(
    design: Design, start: Array, table: Array, shared: Array, threads: int | None
) -> Mode:
    parts = _in_batches(fit_equations, design, start, table, shared, threads, BATCH)
    values, theta, variance, converged = map(np.concatenate, zip(*parts, strict=True))
    return Mode(values.T, theta, variance, table[:, SPIKE_RATE].copy(), converged)


def _run_simple(
    design: Design, start: Array, table: Array, shared: Array, options: Options
) -> Mode:
    """Fit the simple model: single EM steps with theta held, pooling the variance in between."""
    extra, divisor = shared[EXTRA_SQUARES], shared[DIVISOR] + design.n_obs * (design.n_series - 1)
    shared[[ITERATIONS, DIVISOR, EXTRA_SQUARES]] = 1, 1, 0  # "variance" is now a sum of squares
    for _ in range(options.max_iterations):
        mode = _run_batches(design, start, table, shared, options.threads)
        pooled = max((mode.variance.sum() + extra) / divisor, VARIANCE_FLOOR)
        moved = np.linalg.norm(mode.coefficients.T - start, axis=1)
        if options.posterior_mode:
            moved += np.abs(np.log(pooled / table[:, VARIANCE]))
        start, table[:, VARIANCE] = mode.coefficients.T, pooled
        if moved.max() < options.tolerance:
            break
    return replace(
        mode,
        theta=table[:, THETA].copy(),
        variance=table[:, VARIANCE].copy(),
        converged=moved < options.tolerance,
    )
