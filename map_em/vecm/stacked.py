"""A base for records whose arrays all start with one axis of draws."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Stacked:
    """Indexing takes the same draws of every array, and of every field that is `Stacked` itself."""

    #: The arrays that all draws have in common, and that so have no axis for them.
    common: ClassVar[tuple[str, ...]] = ()

    def __getitem__(self, draws: Any) -> Self:
        return replace(self, **{name: x[draws] for name, x in self._drawn_fields().items()})

    def _drawn_fields(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: value
            for name, value in values.items()
            if isinstance(value, np.ndarray | Stacked) and name not in self.common
        }

    def followed_by(self, others: Sequence[Self]) -> Self:
        """Return these draws and then those of the ``others``."""
        joined: dict[str, Any] = {}
        for name, value in self._drawn_fields().items():
            later = [getattr(other, name) for other in others]
            is_array = isinstance(value, np.ndarray)
            joined[name] = np.concatenate([value, *later]) if is_array else value.followed_by(later)
        return replace(self, **joined)
