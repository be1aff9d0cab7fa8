"""What the user asked of the reader, and what the reader has to say in return."""

from dataclasses import dataclass, field
from typing import NamedTuple

#: The ``field`` that takes every column as a series.
ALL = "all"


class Note(NamedTuple):
    """Something that was skipped or assumed. It is ``loud`` if it may not be what was meant."""

    text: str
    loud: bool


@dataclass(frozen=True)
class Request:
    """The options of `read_panel`, the notes on one file, and the fields ``taken`` from all."""

    notes: list[Note] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)
    field: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    sep: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()
    duplicates: str = "error"
    table: int | None = None
    header_line: int | None = None
    date_column: str | int | None = None

    def note(self, text: str) -> None:
        """Record something for ``pm-bvecm read`` to show."""
        self.notes.append(Note(text, loud=False))

    def warn(self, text: str) -> None:
        """Record something that becomes a warning too."""
        self.notes.append(Note(text, loud=True))
