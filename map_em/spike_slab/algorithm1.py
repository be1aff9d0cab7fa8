"""The paper's Algorithm 1: raise one spike rate for all equations until the rank holds still."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from map_em.arrays import Array, matrix_rank
from map_em.errors import ConvergenceWarning, InputError
from map_em.notes import note
from map_em.options import Options
from map_em.parallel import Progress, silent
from map_em.spike_slab.design import Design
from map_em.spike_slab.em import Mode, count_active, run_em, warn_unconverged

PATIENCE = 25
BISECTIONS = 40


@dataclass(frozen=True)
class RankPath:
    """The mean spike rate at each step, and the number of non-zero columns of R there."""

    spike_rates: Array
    counts: Array


class Walk:
    """The steps of a rising spike rate, each fitted from the same cold start."""

    def __init__(self, design: Design, options: Options, progress: Progress) -> None:
        self.design, self.options, self.progress = design, options, progress
        self.start = options.filled("spike_rate", design.n_series, 2.0 * design.n_obs)
        self.step = options.spike_step or 0.1 * design.n_obs
        self.positions: list[float] = []
        self.counts: list[int] = []
        self.failures = 0

    def __iter__(self) -> Iterator[int]:
        for position in range(1, self.options.max_steps + 1):
            count, failures = count_active(self.design, self._rate(position), self.options)
            self.positions.append(position)
            self.counts.append(count)
            self.failures += failures
            self.progress("rank path")
            yield count
        note(
            f"The rank path had not ended after max_steps={self.options.max_steps}.",
            ConvergenceWarning,
        )

    def _rate(self, position: float) -> Array:
        return self.start + position * self.step

    def mode(self, position: float | None = None) -> Mode:
        """Fit all equations at a position of the path; by default, the last."""
        position = self.positions[-1] if position is None else position
        mode = run_em(self.design, self._rate(position), self.options, warn=False)
        self.failures += int((~mode.converged).sum())
        return mode

    def back_to(self, rank: int, *, exactly: bool) -> Mode:
        """Retreat to the last point that has at least, or exactly, ``rank`` relations."""
        mode = self.mode()
        found = matrix_rank(mode.coefficients)
        high = low = self.positions[-1]
        while found < rank and len(self.positions) > 1:
            high, low = self.positions.pop(), self.positions[-1]
            self.counts.pop()
            mode = self.mode()
            found = matrix_rank(mode.coefficients)
        for _ in range(BISECTIONS if exactly else 0):  # one step may drop several relations
            if found <= rank:
                break
            middle = (low + high) / 2
            trial = self.mode(middle)
            if matrix_rank(trial.coefficients) < rank:
                high = middle
            else:
                low, mode, found = middle, trial, matrix_rank(trial.coefficients)
                self.positions.append(middle)
                self.counts.append(len(mode.active))
        if found < rank or (exactly and found > rank):
            raise InputError(
                f"The path never has rank={rank}; the nearest is {found}. Start from a lower "
                "spike_rate, allow more max_steps, or use the calibrated method."
            )
        return mode

    @property
    def path(self) -> RankPath:
        """The steps so far."""
        rates = self.start.mean() + self.step * np.array(self.positions)
        return RankPath(rates, np.array(self.counts))


def algorithm1(
    design: Design,
    options: Options | None = None,
    *,
    rank: int | None = None,
    progress: Progress = silent,
) -> tuple[Mode, RankPath]:
    """Raise the spike rate until the number of non-zero columns of R holds still.

    A plateau at p does not count, since the penalty has then not begun to bite.

    Parameters
    ----------
    design
        As from `paper_design`.
    options
        The `Options`.
    rank
        Run on until this many relations are left.
    progress
        Called with the name of each piece of work that is done.

    Returns
    -------
    Mode
        Where the path ended, as from `run_em`.
    RankPath
        The ``spike_rates`` and the ``counts`` of non-zero columns, by step.

    References
    ----------
    Algorithm 1 of Yang and Shestopaloff, arXiv:2312.17061.

    Examples
    --------
    >>> import numpy as np
    >>> import map_em
    >>> noise = np.random.default_rng(0).normal(size=(300, 6))
    >>> levels = np.c_[noise[:, :5].cumsum(axis=0), noise[:, 5]]  # the last is stationary
    >>> changes, lagged = np.diff(levels, axis=0), levels[:-1]
    >>> design = map_em.paper_design(changes - changes.mean(0), lagged - lagged.mean(0))
    >>> map_em.algorithm1(design)[0].active.tolist()
    [5]
    """
    options = options or Options()
    patience = options.patience or PATIENCE
    walk = Walk(design, options, progress)
    for count in walk:
        if rank is not None:
            if count <= rank:
                break
        elif count < design.n_series and walk.counts[-patience:] == [count] * patience:
            break
    mode = walk.mode() if rank is None else walk.back_to(rank, exactly=True)
    warn_unconverged(walk.failures, options)
    return mode, walk.path
