"""Where the sampler starts: all rows as one regression, with a first guess in any gaps.

The guess is private to the sampler, which draws each cell as a shift from it.
"""

from dataclasses import dataclass, replace

from map_em.arrays import Array
from map_em.vecm.loadings import Vecm
from map_em.vecm.system import Lags, System
from pm_bvecm.record import Record


@dataclass(frozen=True, eq=False)
class Start:
    """A fit's ``record``, the ``system`` of all its rows, and estimates ``vecm`` that suit that."""

    record: Record
    system: System
    vecm: Vecm

    @classmethod
    def observed(cls, record: Record) -> "Start":
        """Return the start of the complete rows alone, which needs no guess."""
        return cls(record, record.system, record.vecm)

    @classmethod
    def guessed(cls, record: Record, panel: Array) -> "Start":
        """Return the start from a ``panel`` of all rows, with the short run estimated anew."""
        sample, vecm = record.all_rows, record.vecm
        system = System(panel, sample.terms, record.estimate.lags, sample.drift)
        outside, gamma, _ = system.given_relations(vecm.alpha, vecm.beta, vecm.inside)
        return cls(record, system, replace(vecm, outside=outside, gamma=gamma))

    def with_lags(self, lags: Lags) -> System:
        """Return the system laid out for other lags."""
        return replace(self.system, lags=lags)
